"""A problem's weak form on all cells, and the sums over them."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact

from ....runtime.arrays import AnyArray, summed
from ....runtime.programs import Static
from .boundary import Facets
from .form import Form, Jacobians, Kind
from .rim import RimForm
from .space import CellFunctions, Space


class Coefficients(NamedTuple):
    """The coefficients of one group of cells, as `Form` and `RimForm` take them."""

    jacobians: Jacobians
    mixing: Float[AnyArray, "chunks cells corners"] | None = None
    given: Inexact[AnyArray, "chunks cells f i j b"] | None = None


def _form(kind: Kind, functions: CellFunctions, facets: Facets, own: Coefficients) -> Form:
    if functions.chunk.outer is None:
        return Form(kind, functions, own.jacobians)
    return RimForm(kind, functions, own.jacobians, facets, own.mixing, own.given)


def _matrices(kind: Kind, functions: CellFunctions, shared: tuple, own: Coefficients) -> dict:
    facets, pattern = shared
    return _form(kind, functions, facets, own).matrices(pattern)


def _loads(kind: Kind, functions: CellFunctions, _: None, own: tuple) -> dict:
    (jacobians, f), xp, chunk = own, functions.xp, functions.chunk
    if kind.convects:
        tests = Form(kind, functions, jacobians).tests()
    else:
        values = functions.values[:, : functions.rule.inner, None]
        tests = values * functions.measure[..., None, None]
    places = xp.searchsorted(chunk.nodes, chunk.columns)
    by_field = (tests * f[..., None]).sum(axis=1).swapaxes(0, 1)
    loads = xp.stack([summed(x, places, len(chunk.nodes)) for x in by_field], axis=1)
    return {"loads": (chunk.nodes, loads)}


def _energy(kind: Kind, functions: CellFunctions, shared: tuple, own: tuple) -> dict:
    (facets, u, data), (coefficients, f) = shared, own
    form = _form(kind, functions, facets, coefficients)
    energy = form.energy(u[functions.chunk.columns], data, f)
    return {"energy": (np.zeros(1, int), energy[None])}


class WeakForm(eqx.Module):
    """Each list has an entry for each group of cells. `f` has its fields on a last axis."""

    kind: Kind = eqx.field(static=True)
    space: Space
    facets: Facets
    coefficients: list[Coefficients]

    @property
    def has_pressure(self) -> bool:
        return len(self.kind.conormal) > self.kind.loaded

    def matrices(self) -> dict[str, Any]:
        """The blocks of `RimForm.matrices`, for each site or facet."""
        layout = self.space.layout
        sites, facets = layout.count + 1, len(self.facets.natural)
        pattern = np.pad(layout.pattern, ((0, 1), (0, 0)), constant_values=layout.count)
        lengths = {"matrix": sites, "mass": sites, "loads": facets, "fluxes": facets}
        function, shared = Static(_matrices, self.kind), (self.facets, pattern)
        sums = self.space.summed(
            function, lengths, shared, self.coefficients, self.kind.has_rough_part
        )
        return {name: values[:-1] for name, values in sums.items()}

    def loads(self, f: list) -> Inexact[AnyArray, "loaded sites"]:
        """∫ f v."""
        jacobians = [own.jacobians if self.kind.convects else None for own in self.coefficients]
        lengths, by_group = (
            {"loads": self.space.layout.count + 1},
            [*zip(jacobians, f, strict=True)],
        )
        return self.space.summed(Static(_loads, self.kind), lengths, None, by_group)["loads"][:-1].T

    def energy(self, u: Inexact[AnyArray, "sites+1 fields"], data: AnyArray, f: list) -> Any:
        """½ a(u, u) − ∫ f u − ∮ g u."""
        function, shared = Static(_energy, self.kind), (self.facets, u, data)
        by_group = [*zip(self.coefficients, f, strict=True)]
        sums = self.space.summed(
            function, {"energy": 1}, shared, by_group, self.kind.has_rough_part
        )
        return sums["energy"][0]
