"""An assembled linear weak form: its loads, its energy, its reactions and its stress."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int

from ....runtime.arrays import AnyArray, Input, detached, namespace, on_host, summed
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Equations, RightHandSide, SparseRows
from ...solvers.elimination import Elimination
from ...terms.data import Datum, values_at
from .fields import GalerkinField, GalerkinFields, kind_of
from .recovery import Recovery
from .sampling import CellSampler
from .sources import SourceKind, source_at_nodes


class Rim(NamedTuple):
    """The blocks of each facet's cell, whose sites are the `columns`: the `loads` from the facet's
    data, and its `fluxes` from the columns and then the data of the cell's `outer` facets."""

    columns: Int[AnyArray, "facets columns"]
    outer: Int[AnyArray, "facets corners"]
    loads: Inexact[AnyArray, "facets fields columns fields points"]
    fluxes: Inexact[AnyArray, "facets fields values"]


class GalerkinEquations(GalerkinFields, Equations):
    """`masses` has a row for each site, whose columns are the nodes `by_node`. `held` are the rows
    of the nodes with a known Dirichlet value."""

    rim: Rim
    masses: Float[AnyArray, "sites loaded_or_1 width"]
    by_node: Int[AnyArray, "sites width"]
    held: SparseRows

    def _integrated(self, sources: list[Datum]) -> tuple[Any, Any]:
        """∫ f v at the sites for sources that are known between the nodes, and the largest |f|."""
        f = self._at_points(sources)
        return self.form.loads(f), namespace(f).stack([abs(x).max() for x in f]).max()

    @numpy_or_jit
    def _loads(
        self,
        read: list,
        kinds: tuple[SourceKind, ...],
        integrated: tuple,
        data: AnyArray,
        given: AnyArray,
    ) -> tuple[Any, Any]:
        """The loads on all entries of z, and the sizes of f and g."""
        xp, sites = namespace(self, read, integrated, data), len(self.masses)
        filled = [
            source_at_nodes(field.fill, field.reaction, own, given, kind)
            for field, own, kind in zip(self.fields, read, kinds, strict=True)
        ]
        inside = (self.masses.swapaxes(0, 1) * xp.stack(filled)[:, self.by_node]).sum(axis=2)
        outside = xp.einsum("fiujq,fqj->ifu", self.rim.loads, data[:-1])
        outside = xp.stack([summed(x, self.rim.columns, sites + 1)[:-1] for x in outside])
        largest = xp.maximum(abs(xp.concatenate(read)).max(initial=0), integrated[1])
        loads = self.unknowns.gathered(inside + integrated[0]) + self.unknowns.gathered(outside)
        return loads, xp.stack([largest, abs(data).max()])

    def _all_loads(self, f: Datum, data: AnyArray, given: AnyArray) -> tuple[Any, Any]:
        sources, integrated = self._sources(f, len(self.fields)), (np.zeros((1, 1)), np.zeros(()))
        kinds = tuple(map(kind_of, sources))
        if "function" in kinds:
            pairs = zip(sources, kinds, strict=True)
            integrated = self._integrated([own if k == "function" else 0.0 for own, k in pairs])
        read = [*map(self._read, sources, self.fields)]
        return self._loads(read, kinds, integrated, data, given)

    def _read(self, source: Datum, field: GalerkinField) -> AnyArray:
        """At the nodes without a Dirichlet value. Only a reaction needs a function there."""
        x, nodes = self._positions, on_host(field.fill.read)
        if kind_of(source) != "function":
            return values_at("f", source, x, nodes)
        if field.reaction is None:
            return np.zeros(len(nodes))
        layout, unread = self.form.space.layout, np.zeros(len(x), bool)
        sample = CellSampler.at_sites(self.node_set, layout, unread, x, nodes)
        values = sample("f", source, material=False).ravel()
        return namespace(values).broadcast_to(values, len(nodes))

    def placed(self, f: Datum, g: Input) -> RightHandSide:
        (data, given), unknowns = self._data(g), self.unknowns
        (loads, sizes), known = self._all_loads(f, data, given), self._known(given)
        return RightHandSide(
            loads[~unknowns.known, None], known[unknowns.known, None], sizes, given
        )

    def all_masses(self) -> SparseRows:
        return self.unknowns.mass_rows(on_host(self.masses))

    def mass(self) -> SparseRows:
        return SparseRows(*(x[~self.unknowns.known] for x in self.all_masses()))

    def energy(self, z: AnyArray, f: Datum, g: Input) -> Any:
        u = namespace(z).pad(z[self.unknowns.numbers].T, ((0, 1), (0, 0)))
        sources = self._at_points(self._sources(f, len(self.fields)))
        jacobians = on_host(detached(self.form.coefficients[0].jacobians))
        sign = namespace(jacobians).sign(jacobians[..., 0, 1, 0, 1].real.sum())
        return sign * self.form.energy(u, self._data(g)[0], sources)

    def _state(self, elimination: Elimination, u: AnyArray, g: Input) -> tuple[Any, Any, Any]:
        """All of z for a solution, the residuals of the held rows, and the data at the facets."""
        data, given = self._data(g)
        z, loads = (
            self.checked(u, given, elimination.matrix.throw),
            self._all_loads(0.0, data, given),
        )
        recovery, held = Recovery.of(self.unknowns, np.size(self.shown), True), on_host(self.held)
        return *recovery.of_linear(elimination, held, self.all_masses(), z, loads[0]), data

    def reaction(self, elimination: Elimination, u: Input, part: Input, g: Input) -> AnyArray:
        names, (z, residuals, data) = self.names_of(part), self._state(elimination, u, g)
        rim, numbers = on_host(self.rim), self.unknowns.numbers
        xp, count = namespace(z, data, rim), len(rim.outer)
        by_site = xp.pad(z[numbers], ((0, 0), (0, 1)))[:, rim.columns].swapaxes(0, 1)
        by_point = xp.moveaxis(xp.asarray(data)[rim.outer], 3, 1)
        values = xp.concatenate([x.reshape(count, -1) for x in (by_site, by_point)], axis=1)
        return self.through(tuple(names), (rim.fluxes * values[:, None]).sum(axis=2), residuals)

    def stress(self, elimination: Elimination, u: Input, g: Input, region: str | None) -> Any:
        self.require_material()
        return self.stress_of(self._state(elimination, u, g)[0], region)
