"""A source that is given as an array, at the Dirichlet nodes, where it is not read.

The test functions of their neighbours need values there, and extrapolation gives them. But an
implicit time step, c u − dt Δu = f with f = c u_old, must get f = c g: any other value would spoil
its symmetry, and let a mode grow. So where the term in u is as strong as a time step's, c g is
taken, unless the array clearly tends to something else, as it does with a source or moving data.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ...arrays import AnyArray, detached, namespace, updated
from .extrapolation import Extrapolation

# A time step reaches no further than this many spacings.
_LONGEST_STEP = 7.0
# An extrapolation is clear if it exceeds so many times its differences from cruder ones.
_CLEAR = 2.0


class Step(NamedTuple):
    """At one field's Dirichlet nodes, the `factors` of all fields' values in its equation; and
    whether they are `strong` enough for a time step."""

    factors: Inexact[AnyArray, "nodes fields"]
    strong: Any

    @staticmethod
    def of(
        jacobians: Inexact[AnyArray, "nodes a j b"], field: int, spacing: Any, depth: float
    ) -> "Step":
        """From the equation's Jacobians. A step of c u − κ Δu reaches √(κ / c), and one that
        reaches beyond the `depth` of the domain leaves nothing to grow."""
        own, axes = detached(jacobians[:, :, field]), np.arange(1, jacobians.shape[1])
        reaction = own[:, 0, 0] * np.minimum(_LONGEST_STEP * spacing, depth) ** 2
        diffusion = own[:, axes, axes].mean(axis=1)
        # A wave's term in u has the opposite sign, and one of Schrödinger's is turned by 90°.
        opposed = (reaction * diffusion.conj()).real < -1e-9 * abs(reaction * diffusion)
        return Step(jacobians[:, 0, :, 0], ((abs(reaction) > abs(diffusion)) & ~opposed).any())


def filled_source(fill: Extrapolation, step: Step | None, read: Any, given: Any) -> Any:
    """f at all nodes, from its values where it is read and the (fields, n) Dirichlet values."""
    if step is None:
        return fill.filled(read)
    xp, values = namespace(fill, step, read, given), fill.scattered(read)
    estimates = fill.estimates(values)
    steady = (step.factors * xp.asarray(given)[:, fill.nodes].T).sum(axis=1)
    gap, doubt = (xp.linalg.norm(detached(estimates[0] - x)) for x in (steady, estimates[1:]))
    found = xp.where(step.strong & (gap <= _CLEAR * doubt), steady, estimates[0])
    return updated(values.astype(found.dtype), fill.nodes, found)
