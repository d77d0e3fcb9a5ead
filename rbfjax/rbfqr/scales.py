"""Measures of a problem that decide, beside the error so far, whether a path is worth trying."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..geometry.decimals import lattice_rounding
from ..geometry.unisolvence import ROUNDING_MARGIN, independence
from ..runtime.arrays import EPSILON, AnyArray, Flags, namespace
from .problem import HIDDEN_ROUNDING, FramedProblem, Problem
from .report import WEIGHTS_LIMIT, Report

ByStencil = Float[AnyArray, "*stencils"]

# If the rounding of the coordinates can move the result by this much, they may be a lattice.
LATTICE_SUSPICION = 1e-3
# The pivoted path decides whether decimals matter, by a measure that may be so much larger.
_DECIMAL_CAUTION = 1e4
# Up to this error the estimates hold without a margin, and scattered nodes look no further.
ACCEPTED_ERROR = 2e-8


def tolerance_for(size: int) -> float:
    """The error that is as good as this many nodes allow. It grows with the degree beyond 9."""
    return min(1e-12 * max(size / 56, 1) ** 5, 1e-9)


class Scales(NamedTuple):
    """`eps_radius` is εR, and `tolerance` the error at which the search for a better path ends.

    `coarseness` is the rounding of the coordinates relative to their range, in units of float64's.
    """

    eps_radius: ByStencil
    coarseness: ByStencil
    tolerance: ByStencil

    @staticmethod
    def of(problem: Problem, decimals: bool = False) -> "Scales":
        """With `decimals`, their rounding counts too. The problem may hold a batch in NumPy."""
        nodes, eps, rounding = problem.nodes, problem.kernel.eps, problem.rounding
        xp = namespace(nodes, eps, rounding)
        tolerance = xp.full(np.shape(eps), tolerance_for(nodes.shape[-2]))
        if problem.sphere:
            return Scales(eps, xp.ones_like(eps), tolerance)
        if decimals:
            rounding = xp.maximum(rounding, _DECIMAL_CAUTION * problem.decimal_rounding)
        radius = problem.frame.radius
        least = EPSILON * radius[..., None]
        extent = xp.maximum(xp.ptp(nodes, axis=-2), least)
        coarseness = (xp.maximum(rounding, least) / extent).max(axis=-1) / EPSILON
        return Scales(eps * radius, coarseness, tolerance)

    def may_hide_lattice(self, best: Report) -> Flags:
        """Coarse coordinates can hide a lattice behind a merely sensitive system."""
        return best.error * self.coarseness > LATTICE_SUSPICION


def needs_pivoting(problem: Problem, best: Report) -> Flags:
    """Whether the result is useless, or the nodes are a lattice whose rounding may decide it."""
    given = problem.decimals if isinstance(problem, FramedProblem) else None
    rounding = lattice_rounding(problem.nodes, problem.rounding) if given is None else given
    hidden = (
        best.error * _DECIMAL_CAUTION * rounding.max() / problem.frame.radius / EPSILON
        > LATTICE_SUSPICION
    )
    return hidden | ~(best.error <= WEIGHTS_LIMIT)


def is_scattered(problem: Problem, least_independence: float = 0.0) -> Flags:
    """Whether the nodes are neither thin nor a lattice, to within any rounding.

    The problem may hold a batch in NumPy.
    """
    xp, frame = namespace(problem.nodes), problem.frame
    x = (problem.nodes - frame.center[..., None, :]) / frame.radius[..., None, None]
    rounding = problem.rounding.max(axis=-1) / frame.radius + HIDDEN_ROUNDING
    independent = independence(x) > xp.maximum(ROUNDING_MARGIN * rounding, least_independence)
    return independent & (problem.decimal_rounding == 0).all(axis=-1)
