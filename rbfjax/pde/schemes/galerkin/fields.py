"""The fields of a weak form: their boundary data, their sources, and what a solution shows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ....domains.nodeset import NodeSet
from ....runtime.alarms import raise_if
from ....runtime.arrays import AnyArray, Input, detached, namespace, on_host, updated
from ....runtime.inputs import as_array
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Fields
from ...terms.data import Datum, is_constant
from ...terms.parts import BoundaryData
from ...terms.physics import Stress
from .boundary import Spread
from .extrapolation import Extrapolation
from .sampling import CellSampler
from .sources import ReactionTerm, SourceKind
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


def kind_of(source: Datum) -> SourceKind:
    if callable(source) or isinstance(source, Mapping):
        return "function"
    return "number" if is_constant(source) else "array"


@numpy_or_jit
def _boundary_values(fields: tuple[GalerkinField, ...], facets: Any, joined: list) -> tuple:
    """The data at the (facets + 1, points, fields), and the (loaded, n) Dirichlet values."""
    xp, (count, width) = namespace(fields, facets, joined), facets.shape
    data = xp.stack(
        [field.spread(own, count) for field, own in zip(fields, joined, strict=True)], 2
    )
    given = xp.stack([own[field.given] for field, own in zip(fields, joined, strict=True)])
    return xp.pad(data, ((0, 0), (0, 0), (0, width - len(fields)))), given


class GalerkinFields(Fields):
    """`material` is a solid's or a flow's at each site."""

    shown: Int[AnyArray, " n *components"]
    node_set: NodeSet = eqx.field(static=True)
    unknowns: Unknowns = eqx.field(static=True)
    form: WeakForm
    fields: tuple[GalerkinField, ...]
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
        return _boundary_values(self.fields, self.form.facets.natural, joined)

    def _at_points(self, sources: list[Datum]) -> list:
        """For each group of cells, the sources on a last axis."""
        layout, places, by_field = self.form.space.layout, self.form.space.places(), []
        for own, given in zip(sources, self.unknowns.given, strict=True):
            unread = given & (not self.form.kind.vector)
            samplers = CellSampler.by_group(
                self.node_set, layout, unread, self._positions, places, rim=False
            )
            by_field.append([sample("f", own, material=False) for sample in samplers])
        xp = namespace(by_field)
        return [xp.stack(xp.broadcast_arrays(*f), -1) for f in zip(*by_field, strict=True)]

    def _known(self, given: AnyArray) -> AnyArray:
        """All of z, with the values of the entries that are known."""
        unknowns = self.unknowns
        held, zeros = unknowns.given & ~unknowns.loose, np.zeros(len(unknowns.known), given.dtype)
        return _updated(zeros, unknowns.at_nodes[: len(held)][held], given[held])

    def solution(self, z: Any, given: Any = None) -> Any:
        z, loose = namespace(z, self.shown).asarray(z), self.unknowns.loose
        if loose.any():
            values = 0.0 if given is None else given[loose]
            z = _updated(z, self.unknowns.at_nodes[: len(loose)][loose], values)
        return z[on_host(self.shown)]

    def checked(self, u: Input, given: AnyArray, throw: bool) -> AnyArray:
        """z for a user's solution, with 0 in the entries that it does not show."""
        values, unknowns = as_array("u", u, complex_ok=True), self.unknowns
        if values.shape != np.shape(self.shown):
            raise ValueError(f"`u` has shape {values.shape}. Pass a solution of this system.")
        z = _updated(np.zeros(len(unknowns.known), values.dtype), on_host(self.shown), values)
        loaded = detached(z)[unknowns.at_nodes[: len(given)]]
        gaps = abs(loaded - detached(given))[unknowns.given]
        return raise_if(
            z,
            ~(gaps <= 1e-9 * abs(loaded).max()).all(),
            "`u` does not have the system's Dirichlet values. Pass the `g` that `solve` got.",
            throw=throw,
        )

    def names_of(self, part: Input) -> list[str]:
        names, known = [part] if isinstance(part, str) else list(part), self.fields[0].data.names
        if not names or any(name not in known for name in names):
            raise ValueError(f"`part` is {part!r}, but those with a condition are {list(known)}.")
        return names

    @numpy_or_jit
    def through(self, names: tuple[str, ...], fluxes: AnyArray, residuals: AnyArray) -> AnyArray:
        """∮ flux·n over some parts, from that on each facet and the residuals of the held rows."""
        xp, simplices = namespace(self, fluxes, residuals), self.unknowns.layout.simplices
        # Each side of a periodic facet has its share of the flux.
        twins = simplices.outer.flat[simplices.twins.flat[simplices.faces]]
        fluxes = fluxes - fluxes[twins] * (twins != np.arange(len(twins)))[:, None]
        found = []
        for c, field in enumerate(self.fields):
            chosen = np.isin(field.data.names, names)
            by_datum = np.repeat(np.r_[chosen, False], [*map(len, field.data.nodes), 1])
            at_nodes = xp.asarray(by_datum)[field.given] * residuals[self.unknowns.at_nodes[c]]
            found.append(1.0 * chosen @ field.shares @ fluxes[:, c] + at_nodes.sum())
        return xp.stack(found) if np.ndim(self.shown) > 1 else found[0]

    def require_material(self) -> Stress:
        if self.material is None:
            raise ValueError("`stress` needs a solid or a flow: rj.Elasticity or rj.Stokes.")
        return self.material

    def stress_of(self, z: AnyArray, region: str | None) -> Any:
        kind, numbers = self.form.kind, self.unknowns.numbers
        by_site = z[np.r_[numbers[: kind.vector], numbers[kind.loaded :]]]
        material = self.require_material()
        return stress_at_nodes(self.node_set, self.form.space, material, by_site, region)
