"""The source of c u − κ Δu = f at the Dirichlet nodes, where it is not read.

The test functions of their neighbours need values there, and extrapolation gives them. But f − c g
is −κ Δu, and where c is large it must be chosen with care.

An implicit time step, with an array f = c u_old, must get f = c g: any other value would spoil its
symmetry, and let a mode grow. So c g is taken, unless the array clearly tends to something else, as
it does with a source or moving data.

And in a layer that is thinner than the spacing, Δu is far larger than the nodes can show, so that
their values would overshoot. It is limited to what they can show.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ....runtime.arrays import AnyArray, detached, namespace, updated
from .extrapolation import Extrapolation

SourceKind = Literal["function", "array", "number"]

# A time step reaches no further than this many spacings.
_LONGEST_STEP = 7.0
# An extrapolation is clear if it exceeds so many times its differences from cruder ones.
_CLEAR = 2.0
# Nodes at a spacing h show a second derivative of up to this times the range of u over h².
_SHARPEST = 4.0
# Any room from 1 on changes no value, but at 1 itself the limit's kink would enter derivatives.
_NO_LIMIT = 2.0


class ReactionTerm(NamedTuple):
    """At one field's Dirichlet nodes, the `factors` of all fields' values in its equation.

    It `may_be_step` if they are as strong as a time step's. `room` is the largest |f − c g| that
    the nodes can show, over the range of f.
    """

    factors: Inexact[AnyArray, "nodes fields"]
    may_be_step: Any
    room: Float[AnyArray, " nodes"]

    @staticmethod
    def of(
        jacobians: Inexact[AnyArray, "nodes a j b"], field: int, spacings: Any, depth: float
    ) -> "ReactionTerm":
        """From the equation's Jacobians, and the least and the largest spacing at each node.

        A step reaches √(κ / c), and one that reaches beyond the `depth` of the domain leaves
        nothing to grow.
        """
        spacing, widest = spacings
        xp, axes = namespace(jacobians), np.arange(1, jacobians.shape[1])
        c, kappa = jacobians[:, 0, field, 0], jacobians[:, axes, field, axes].mean(axis=1)
        # A wave's term in u has the opposite sign, and one of Schrödinger's is turned by 90°.
        damps = xp.real(c * kappa.conj()) >= -1e-9 * abs(c * kappa)
        is_strong = abs(c) * np.minimum(_LONGEST_STEP * widest, depth) ** 2 > abs(kappa)
        others = abs(jacobians[:, 1:]).sum(axis=(1, 2, 3)) / len(axes) / spacing**2
        others = _SHARPEST * (others + abs(jacobians[:, 0, :, 1:]).sum(axis=(1, 2)) / spacing)
        # The ranges of other fields are not known, so a system is never limited.
        limited = damps & (others < abs(c)) & (jacobians.shape[2] == 1)
        room = xp.where(limited, others / xp.where(limited, abs(c), 1), _NO_LIMIT)
        return ReactionTerm(jacobians[:, 0, :, 0], (is_strong & damps).any(), room)

    def excess(
        self, estimates: AnyArray, read: AnyArray, given: AnyArray, is_array: bool
    ) -> AnyArray:
        """How far the first of the `estimates` of f lies above the value to take.

        `given` are the (fields, nodes) Dirichlet values, and `read` those of f at other nodes.
        """
        xp = namespace(self, estimates, read, given)
        gaps = estimates[0] - (self.factors * given.T).sum(axis=1)
        sizes = xp.maximum(abs(gaps), 1e-100)
        largest = self.room * xp.maximum(sizes.max(), abs(read - read[:1]).max(initial=0))
        gap, doubt = (xp.linalg.norm(x) for x in detached((gaps, estimates[0] - estimates[1:])))
        is_step = is_array & self.may_be_step & (gap <= _CLEAR * doubt)
        return gaps * xp.where(is_step, 1, 1 - xp.minimum(largest / sizes, 1))


def source_at_nodes(
    fill: Extrapolation,
    reaction: ReactionTerm | None,
    read: AnyArray,
    given: AnyArray,
    kind: SourceKind,
) -> AnyArray:
    """What the mass matrix must integrate, for the values of f where it is `read`.

    `given` are the (fields, n) Dirichlet values. Of the `kind` "function", which is integrated
    by itself, only the change at the Dirichlet nodes remains.
    """
    values = fill.filled(read) * (kind != "function")
    if reaction is None:
        return values
    estimates, g = fill.estimates(fill.scattered(read)), namespace(fill, given).asarray(given)
    excess = reaction.excess(estimates, read, g[:, fill.nodes], kind == "array")
    return values - updated(np.zeros(len(values), excess.dtype), fill.nodes, excess)
