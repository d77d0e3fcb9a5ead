"""An assembled weak form: its loads, its energy, its reactions and its stress."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact, Int

from ....domains.nodeset import NodeSet
from ....runtime.alarms import raise_if
from ....runtime.arrays import AnyArray, Input, detached, namespace, on_host, summed, updated
from ....runtime.inputs import as_array
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Equations, RightHandSide, SparseRows
from ...solvers.elimination import Elimination
from ...terms.data import Datum, is_constant, values_at
from ...terms.parts import BoundaryData
from ...terms.physics import Stress
from .boundary import Spread
from .extrapolation import Extrapolation
from .recovery import recovered
from .sampling import CellSampler
from .sources import ReactionTerm, SourceKind, source_at_nodes
from .stress import stress_at_nodes
from .unknowns import Unknowns
from .weak_form import WeakForm

# As a program, it works under `vmap` over an explicit mesh axis too.
_updated = numpy_or_jit(updated)


class GalerkinField(NamedTuple):
    """One loaded field's boundary `data`. `given` is the place in them of each node's Dirichlet
    value, or −1, and `shares` has a row for each of their parts."""

    data: BoundaryData
    spread: Spread
    given: Int[AnyArray, " n"]
    shares: Float[AnyArray, "parts facets"]
    fill: Extrapolation
    reaction: ReactionTerm | None


class Rim(NamedTuple):
    """The blocks of each facet's cell, whose sites are the `columns`: the `loads` from the facet's
    data, and its `fluxes` from the columns and then the data of the cell's `outer` facets."""

    columns: Int[AnyArray, "facets columns"]
    outer: Int[AnyArray, "facets corners"]
    loads: Inexact[AnyArray, "facets fields columns fields points"]
    fluxes: Inexact[AnyArray, "facets fields values"]


def _kind_of(source: Datum) -> SourceKind:
    if callable(source) or isinstance(source, Mapping):
        return "function"
    return "number" if is_constant(source) else "array"


@numpy_or_jit
def _boundary_values(fields: tuple[GalerkinField, ...], rim: Rim, joined: list) -> tuple[Any, Any]:
    """The data at the (facets + 1, points, fields), and the (loaded, n) Dirichlet values."""
    xp, count = namespace(fields, rim, joined), len(rim.columns) + 1
    data = xp.stack(
        [field.spread(own, count) for field, own in zip(fields, joined, strict=True)], 2
    )
    given = xp.stack([own[field.given] for field, own in zip(fields, joined, strict=True)])
    return xp.pad(data, ((0, 0), (0, 0), (0, rim.loads.shape[1] - len(fields)))), given


class GalerkinEquations(Equations):
    """`masses` has a row for each site, whose columns are the nodes `by_node`."""

    shown: Int[AnyArray, " n *components"]
    node_set: NodeSet = eqx.field(static=True)
    unknowns: Unknowns = eqx.field(static=True)
    form: WeakForm
    fields: tuple[GalerkinField, ...]
    rim: Rim
    masses: Float[AnyArray, "sites loaded_or_1 width"]
    by_node: Int[AnyArray, "sites width"]
    # The rows of the nodes with a known Dirichlet value, and the material at each site.
    held: SparseRows
    material: Stress | None

    @property
    def _positions(self) -> AnyArray:
        moved = self.form.space.moved
        return self.node_set.nodes if moved is None else on_host(moved)

    def _data(self, g: Input) -> tuple[Any, Any]:
        count = self._count(len(self.fields))
        joined = [
            own.data.joined(self._positions, g, c, count) for c, own in enumerate(self.fields)
        ]
        return _boundary_values(self.fields, self.rim, joined)

    def _at_points(self, sources: list[Datum]) -> list:
        """For each group of cells, the sources on a last axis."""
        layout, places, by_field = self.form.space.layout, self.form.space.places(), []
        for own, given in zip(sources, self.unknowns.given, strict=True):
            unread = given & (not self.form.kind.continuum)
            samplers = CellSampler.by_group(
                self.node_set, layout, unread, self._positions, places, rim=False
            )
            by_field.append([sample("f", own, material=False) for sample in samplers])
        xp = namespace(by_field)
        return [xp.stack(xp.broadcast_arrays(*f), -1) for f in zip(*by_field, strict=True)]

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
        kinds = tuple(map(_kind_of, sources))
        if "function" in kinds:
            pairs = zip(sources, kinds, strict=True)
            integrated = self._integrated([own if k == "function" else 0.0 for own, k in pairs])
        read = [*map(self._read, sources, self.fields)]
        return self._loads(read, kinds, integrated, data, given)

    def _read(self, source: Datum, field: GalerkinField) -> AnyArray:
        """At the nodes without a Dirichlet value. Only a reaction needs a function there."""
        x, nodes = self._positions, on_host(field.fill.read)
        if _kind_of(source) != "function":
            return values_at("f", source, x, nodes)
        if field.reaction is None:
            return np.zeros(len(nodes))
        layout, unread = self.form.space.layout, np.zeros(len(x), bool)
        sample = CellSampler.at_sites(self.node_set, layout, unread, x, nodes)
        values = sample("f", source, material=False).ravel()
        return namespace(values).broadcast_to(values, len(nodes))

    def placed(self, f: Datum, g: Input) -> RightHandSide:
        (data, given), unknowns = self._data(g), self.unknowns
        (loads, sizes), held = self._all_loads(f, data, given), unknowns.given & ~unknowns.loose
        zeros = np.zeros(len(loads), given.dtype)
        known = _updated(zeros, unknowns.at_nodes[: len(held)][held], given[held])
        return RightHandSide(
            loads[~unknowns.known, None], known[unknowns.known, None], sizes, given
        )

    def solution(self, z: Any, given: Any = None) -> Any:
        z, loose = namespace(z, self.shown).asarray(z), self.unknowns.loose
        if loose.any():
            values = 0.0 if given is None else given[loose]
            z = _updated(z, self.unknowns.at_nodes[: len(loose)][loose], values)
        return z[on_host(self.shown)]

    def all_masses(self) -> SparseRows:
        fields, masses = len(self.unknowns.numbers), on_host(self.masses)
        xp, (sites, _, width), loaded = namespace(masses), masses.shape, len(self.fields)
        by_field = xp.broadcast_to(masses, (sites, loaded, width))
        padded = xp.pad(by_field, ((0, 0), (0, fields - loaded), (0, 0)))
        return self.unknowns.rows(padded[:, :, None] * np.eye(fields)[..., None])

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
        values, unknowns = as_array("u", u, complex_ok=True), self.unknowns
        if values.shape != np.shape(self.shown):
            raise ValueError(f"`u` has shape {values.shape}. Pass a solution of this system.")
        (data, given), columns = self._data(g), values.reshape(len(values), -1).T
        gaps = abs(detached(columns[: len(given)] - given))[unknowns.given]
        values = raise_if(
            values,
            ~(gaps <= 1e-9 * abs(detached(columns[: len(given)])).max()).all(),
            "`u` does not have the system's Dirichlet values. Pass the `g` that `solve` got.",
            throw=elimination.matrix.throw,
        )
        loads, masses = self._all_loads(0.0, data, given)[0], self.all_masses()
        return *recovered(unknowns, elimination, on_host(self.held), masses, values, loads), data

    def reaction(self, elimination: Elimination, u: Input, part: Input, g: Input) -> AnyArray:
        names, known = [part] if isinstance(part, str) else list(part), self.fields[0].data.names
        if not names or any(name not in known for name in names):
            raise ValueError(f"`part` is {part!r}, but those with a condition are {list(known)}.")
        z, residuals, data = self._state(elimination, u, g)
        rim, unknowns = on_host(self.rim), self.unknowns
        xp, simplices, count = namespace(z, data, rim), unknowns.layout.simplices, len(rim.outer)
        by_site = xp.pad(z[unknowns.numbers], ((0, 0), (0, 1)))[:, rim.columns].swapaxes(0, 1)
        by_point = xp.moveaxis(xp.asarray(data)[rim.outer], 3, 1)
        values = xp.concatenate([x.reshape(count, -1) for x in (by_site, by_point)], axis=1)
        fluxes = (rim.fluxes * values[:, None]).sum(axis=2)
        # Each side of a periodic facet has its share of the flux.
        twins = simplices.outer.flat[simplices.twins.flat[simplices.faces]]
        fluxes = fluxes - fluxes[twins] * (twins != np.arange(count))[:, None]
        found = []
        for c, field in enumerate(on_host(self.fields)):
            chosen = np.isin(field.data.names, names)
            by_datum = np.repeat(np.r_[chosen, False], [*map(len, field.data.nodes), 1])
            at_nodes = xp.asarray(by_datum)[field.given] * residuals[unknowns.at_nodes[c]]
            found.append(1.0 * chosen @ field.shares @ fluxes[:, c] + at_nodes.sum())
        return xp.stack(found) if np.ndim(self.shown) > 1 else found[0]

    def stress(self, elimination: Elimination, u: Input, g: Input, region: str | None) -> Any:
        if self.material is None:
            raise ValueError("`stress` needs a solid or a flow: rj.Elasticity or rj.Stokes.")
        by_site = self._state(elimination, u, g)[0][self.unknowns.numbers]
        return stress_at_nodes(self.node_set, self.form.space, self.material, by_site, region)
