"""What the equations and schemes need of a term −div σ. `pde/continua.py` has the materials."""

from collections.abc import Callable, Sequence
from typing import Any

from ...runtime.arrays import AnyArray
from .base import Term
from .data import Datum
from .physics import Stress

# From a datum's name and the datum to its values wherever they are wanted.
Evaluate = Callable[[str, Datum], Any]

# From this Poisson's ratio on, a solid's pressure is an unknown of its own, so that it cannot lock.
NEARLY_INCOMPRESSIBLE = 0.45


class Continuum(Term):
    # Whether the term includes (u·∇) u.
    has_inertia = False

    def materials(self) -> dict[str, Datum]:
        raise NotImplementedError

    def components(self, dim: int) -> int:
        return dim

    def needs_pressure(self, evaluate: Sequence[Evaluate], dim: int) -> bool:
        raise NotImplementedError

    def at_points(
        self,
        factor: AnyArray,
        evaluate: Evaluate,
        dim: int,
        with_pressure: bool,
        throw: bool = True,
    ) -> Stress:
        raise NotImplementedError
