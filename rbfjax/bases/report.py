"""How a solve went, and the errors and warnings that follow from that."""

import enum
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics.alarms import raise_if, warn_above
from ..numerics.arrays import is_traced

T = TypeVar("T")


class Choice(enum.IntEnum):
    NONE = -1
    DIRECT = 0
    QUICK = 1
    CAREFUL = 2
    MULTIPLIERS = 3


class Fault(enum.IntEnum):
    """In order of precedence: a later cause explains the earlier ones."""

    NONE = 0
    SINGULAR = enum.auto()
    UNREACHABLE = enum.auto()
    DEGREE = enum.auto()
    NO_LIMIT = enum.auto()
    NOT_SMOOTH = enum.auto()
    POLYNOMIALS = enum.auto()
    DUPLICATES = enum.auto()
    OFF_SPHERE = enum.auto()
    NEGATIVE = enum.auto()
    NOT_FINITE = enum.auto()


_MESSAGES = {
    Fault.SINGULAR: "The kernel matrix is singular, or a derivative of the kernel is not finite. "
    "Use a larger `eps`, fewer nodes or a smoother kernel, or rj.Gaussian with the default "
    "`method`, which is stable down to eps = 0.",
    Fault.DEGREE: "The nodes lie on or near a line, curve or surface, or nearly coincide, and need "
    "a higher degree of expansion than was compiled. Raise `max_degree`: n nodes on a line need "
    "method=rj.Taylor(max_degree=n - 1). If that does not help, use fewer nodes.",
    Fault.NO_LIMIT: "With added polynomials the result on these non-unisolvent nodes grows without "
    "bound as `eps` goes to 0. Use a larger `eps`, or leave `degree` out.",
    Fault.POLYNOMIALS: "The nodes cannot carry polynomials of this `degree`: one of them vanishes "
    "on all nodes, as on a line, a plane or too few rows of a grid. Lower `degree` or add nodes.",
    Fault.DUPLICATES: "`nodes` holds duplicate nodes: two are equal to rounding. Keep one of each.",
    Fault.UNREACHABLE: "The result is not finite: the values hold NaN, the kernel lacks this "
    "derivative, or `points` lie too far out for the expansion. Try method=rj.Direct().",
    Fault.NOT_SMOOTH: "`op` asks for a derivative that `kernel` does not have at its centre, and a "
    "point lies on a node. Choose a smoother kernel, such as a higher polyharmonic power.",
    Fault.OFF_SPHERE: "The problem is posed on the unit sphere, but nodes or points lie off it. "
    "Divide them by their length, or interpolate in space with method=rj.Direct().",
    Fault.NEGATIVE: "`eps` is negative. Pass a value of 0 or more.",
    Fault.NOT_FINITE: "The nodes, points, data or `eps` hold NaN or infinite values. "
    "Remove or replace them.",
}


class Report(eqx.Module):
    """The basis chosen, the estimated relative error, and any fault.

    `sensitivity` is the factor by which non-unisolvent nodes amplify a change in their positions.
    """

    choice: Int[Array, "*stencils"]
    error: Float[Array, "*stencils"]
    fault: Int[Array, "*stencils"]
    sensitivity: Float[Array, "*stencils"]

    def with_fault(self, fault: Array) -> "Report":
        return Report(self.choice, self.error, fault, self.sensitivity)

    def raise_faults(self, result: T) -> T:
        """The result, unless there is a fault."""
        if is_traced(self.fault):
            worst = jnp.max(self.fault, initial=0)
            messages = [_MESSAGES[Fault(code)] for code in range(1, len(Fault))]
            result = eqx.branched_error_if(result, worst > 0, jnp.maximum(worst - 1, 0), messages)
        elif code := int(self.fault.max(initial=0)):
            rows = np.flatnonzero(np.asarray(self.fault) == code)
            where = f" Stencils affected: {len(rows)}, first {rows[:5].tolist()}."
            raise ValueError(_MESSAGES[Fault(code)] + (where if self.fault.ndim else ""))
        return result

    def enforce(self, result: T, limit: float) -> T:
        """`raise_faults`, and a warning of an error above the limit."""
        result = self.raise_faults(result)
        warn_above(self.error * (self.fault == 0), limit, _ill_conditioned)
        return result

    def enforce_smoothness(self, result: T) -> T:
        """`enforce` for derivatives in the positions of the nodes."""
        warn_above(jnp.where(self.sensitivity < np.inf, self.sensitivity, 0), 1e11, _sensitive)
        return raise_if(
            result,
            self.sensitivity == np.inf,
            "On non-unisolvent `nodes`, such as a grid, the result has no derivative in the node "
            "positions at or next to `eps` = 0. Use a larger `eps`, or hold the nodes fixed.",
        )


def _ill_conditioned(error: float) -> str:
    return (
        f"The problem is ill-conditioned: rounding may leave a relative error of {error:.0e}. "
        "Use fewer or better separated nodes, or another `eps` (larger, for a direct solve)."
    )


def _sensitive(factor: float) -> str:
    return (
        f"These non-unisolvent `nodes` amplify a change in their positions by {factor:.0e}, so "
        "derivatives in directions that keep their pattern may be noise. Use a larger `eps`."
    )
