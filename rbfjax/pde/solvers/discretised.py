"""What a scheme hands to the solvers: sparse rows, and the ways from data and to the solution."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact, Int

from ...geometry.selection.search import Flags
from ...runtime.arrays import AnyArray, Input, namespace, on_host, updated
from ..terms.data import Datum, component_of, components_in, values_at


class SparseRows(NamedTuple):
    """The sparse matrix with (A z)[i] = Σ_j weights[i, j] z[indices[i, j]]."""

    weights: Inexact[AnyArray, "rows width"]
    indices: Int[AnyArray, "rows width"]

    def times(self, z: AnyArray) -> AnyArray:
        xp = namespace(self, z)
        return xp.einsum("rs,rs->r", self.weights, xp.take(xp.asarray(z), self.indices))

    def take(self, rows: Any) -> "SparseRows":
        return SparseRows(*(namespace(x, rows).asarray(x)[rows] for x in self))

    @staticmethod
    def sum_of(*terms: "SparseRows") -> "SparseRows":
        return SparseRows(*(namespace(x).concatenate(x, axis=1) for x in zip(*terms, strict=True)))


class RightHandSide(NamedTuple):
    """The right-hand side and the known values, as columns, and the largest |f| and |g|.

    `given` are Dirichlet values that the solution shows although they are not among the known.
    """

    rhs: Inexact[AnyArray, "rows 1"]
    known: Inexact[AnyArray, "known 1"]
    sizes: Float[AnyArray, " 2"]
    given: Inexact[AnyArray, "fields n"] | None = None


class Fields(eqx.Module):
    """The values z of all fields are those at the nodes, and any that only the scheme knows of.

    `shown` gives the place in z of each entry of the solution.
    """

    shown: eqx.AbstractVar[Int[AnyArray, " n *components"]]

    def solution(self, z: Any, given: Any = None) -> Any:
        return z[self.shown]

    def entries(self, name: str, datum: Datum, x: AnyArray, loaded: Any, count: int) -> AnyArray:
        """All `count` entries of z, for a datum with the solution's columns or the `loaded`."""
        shown = on_host(self.shown).reshape(len(x), -1)
        if components_in(datum, x) != shown.shape[1]:
            shown = shown[:, on_host(loaded)[shown[0]]]
        data = [datum]
        if np.ndim(self.shown) > 1:
            data = [component_of(name, datum, c, shown.shape[1]) for c in range(shown.shape[1])]
        values = [values_at(name, own, x, np.arange(len(x))) for own in data]
        values = namespace(values).stack(values, axis=1)
        return updated(np.zeros(count, values.dtype), shown, values)

    def _count(self, loaded: int) -> int | None:
        """The components that data must have, or None for those of a scalar equation."""
        return loaded if np.ndim(self.shown) > 1 else None

    def _sources(self, f: Datum, loaded: int) -> list[Datum]:
        if self._count(loaded) is None:
            return [f]
        return [component_of("f", f, field, loaded) for field in range(loaded)]


class Equations(Fields):
    """Those of a linear problem, but for their matrix."""

    @abc.abstractmethod
    def placed(self, f: Datum, g: Input) -> RightHandSide: ...

    @abc.abstractmethod
    def mass(self) -> SparseRows:
        """From z to the right-hand sides, as if z were f."""


class Gauge(NamedTuple):
    """For a field that is fixed only up to a constant: the entry of z to `pin`; the right-hand side
    of a unit `source` in its equation; and weights on z for its mean.

    A flux g acts like a source of `flux_scale` g, and f like one of f / `unit`.
    """

    pin: int
    source: Any
    averaging: np.ndarray
    flux_scale: Any
    unit: Any = 1.0
    is_pressure: bool = False


class Discretised(NamedTuple):
    """One row for each entry of z that is not `known`, in their order, and perhaps further rows.

    Rows count in least squares by their `emphasis`, and `units` are the typical sizes of z. If the
    rows are traced, `model` may give concrete ones like them, for a preconditioner.
    """

    equations: Equations
    rows: SparseRows
    known: Flags
    gauge: Gauge | None = None
    emphasis: Any = 1.0
    units: Any = None
    ghosts: int = 0
    model: Callable[[], SparseRows] | None = None
