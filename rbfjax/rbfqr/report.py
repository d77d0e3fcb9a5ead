"""How a solve went, and the errors and warnings that follow from that."""

import enum
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..kernels.base import NEGATIVE_REMEDY
from ..runtime.alarms import raise_coded, raise_if, warn_above
from ..runtime.arrays import ArrayLike, Scalar, detached, is_traced, namespace, on_host
from ..runtime.masking import nan_where

T = TypeVar("T")

# A larger estimated relative error comes with a warning.
WEIGHTS_LIMIT, FIT_LIMIT = 1e-6, 1e-4
# So does a derivative in nodes that amplify a change in their positions by more than this.
_SENSITIVITY_LIMIT = 1e11
# The `choice` of a row that no path has solved.
UNSOLVED = -1


class Fault(enum.IntEnum):
    """In order of precedence: a later cause explains the earlier ones."""

    NONE = 0
    SINGULAR = enum.auto()
    UNREACHABLE = enum.auto()
    DEGREE = enum.auto()
    NO_LIMIT = enum.auto()
    NOT_SMOOTH = enum.auto()
    LATTICE = enum.auto()
    POLYNOMIALS = enum.auto()
    DUPLICATES = enum.auto()
    OFF_SPHERE = enum.auto()
    NEGATIVE = enum.auto()
    NOT_FINITE = enum.auto()


# Outside `jit` these raise a LinAlgError, which is a ValueError as the others' are.
_SINGULAR_SYSTEMS = Fault.SINGULAR, Fault.NO_LIMIT, Fault.POLYNOMIALS, Fault.DUPLICATES

MESSAGES = {
    Fault.SINGULAR: "The kernel matrix is singular, or a derivative of the kernel is not finite. "
    "On a lattice, a line or a plane, smooth kernels other than the Gaussian may have no limit as "
    "`eps` goes to 0. Use a larger `eps`, fewer nodes or a smoother kernel, or rj.Gaussian with "
    "the default `method`, which is stable down to eps = 0.",
    Fault.DEGREE: "The nodes lie on or near a line, curve or surface, or nearly coincide, and need "
    "a higher degree of expansion than was compiled. Raise `max_degree`: n nodes on a line need "
    "method=rj.Taylor(max_degree=n - 1). If that does not help, use fewer nodes. On a stretched "
    "grid, take `node_set.stencils` in place of rj.nearest.",
    Fault.NO_LIMIT: "With added polynomials the result on these non-unisolvent nodes grows without "
    "bound as `eps` goes to 0. Use a larger `eps`, or leave `degree` out.",
    Fault.POLYNOMIALS: "The nodes cannot carry polynomials of this `degree`: one of them vanishes "
    "on all nodes, as on a line, a plane or too few rows of a grid. Lower `degree` or add nodes.",
    Fault.DUPLICATES: "`nodes` holds duplicate nodes: two are equal to rounding, or a stencil "
    "lists one twice. Keep one of each.",
    Fault.LATTICE: "`method` is rj.Scattered(), but the nodes lie on or near a lattice, a line or "
    "a plane, or two nearly coincide, or the stencil is too large. Leave `method` out.",
    Fault.UNREACHABLE: "The result is not finite: the values hold NaN, the kernel lacks this "
    "derivative, or `points` lie too far out for the expansion. Try method=rj.Direct().",
    Fault.NOT_SMOOTH: "`op` asks for a derivative that `kernel` does not have at its centre, and a "
    "point lies on a node. Choose a smoother kernel, such as a higher polyharmonic power.",
    Fault.OFF_SPHERE: "The problem is posed on the unit sphere, but nodes or points lie off it. "
    "Divide them by their length, or interpolate in space with method=rj.Direct(). For another "
    "surface take the stencils of an rj.NodeSet with surface=True.",
    Fault.NEGATIVE: f"`eps` is negative. {NEGATIVE_REMEDY}",
    Fault.NOT_FINITE: "The nodes, points, data or `eps` hold NaN or infinite values, or a "
    "traced `period` or `indices` is out of range. Remove or replace them.",
}


class Report(NamedTuple):
    """The place in the plan of the path chosen, the estimated relative error, and any fault.

    `sensitivity` is the factor by which non-unisolvent nodes amplify a change in their positions.
    """

    choice: Int[Array, "*stencils"]
    error: Float[Array, "*stencils"]
    fault: Int[Array, "*stencils"]
    sensitivity: Float[Array, "*stencils"]

    @staticmethod
    def of(error: Scalar, fault: ArrayLike = Fault.NONE, gain: ArrayLike = 1.0) -> "Report":
        """A path's own report. The driver fills in the choice."""
        xp, error = namespace(error), detached(error)
        return Report(xp.int32(UNSOLVED), xp.float64(error), xp.int32(fault), xp.float64(gain))

    @staticmethod
    def unsolved(*shape: int) -> "Report":
        values = np.int32(UNSOLVED), np.inf, np.int32(Fault.NONE), 1.0
        return Report(*(np.full(shape, value) for value in values))  # pyright: ignore

    def worst(self) -> "Report":
        """One report for all rows."""
        return Report(*(field.max() for field in self))

    def without_failures(self) -> "Report":
        """With no choice for the rows whose derivatives may not be finite."""
        failed = (self.fault != Fault.NONE) | ~(self.error < 1)
        return self._replace(choice=namespace(self).where(failed, np.int32(UNSOLVED), self.choice))

    def _raise_faults(self, result: T) -> T:
        if is_traced(self.fault):
            messages = [MESSAGES[Fault(code)] for code in range(1, len(Fault))]
            return raise_coded(result, jnp.max(self.fault, initial=0), messages)
        if code := int(self.fault.max(initial=0)):
            rows = np.flatnonzero(self.fault == code)
            where = f" Stencils affected: {len(rows)}, first {rows[:5].tolist()}."
            error = np.linalg.LinAlgError if code in _SINGULAR_SYSTEMS else ValueError
            raise error(MESSAGES[Fault(code)] + (where if self.fault.size > 1 else ""))
        return result

    def enforce(self, result: T, limit: float, throw: bool = True) -> T:
        """The result, after an error for any fault and a warning of an error above the limit.

        Without `throw`, the rows that they concern are NaN instead.
        """
        report = on_host(self)
        if not throw:
            return nan_where(result, (report.fault != Fault.NONE) | ~(report.error <= limit))
        result = report._raise_faults(result)
        warn_above(report.error * (report.fault == Fault.NONE), limit, _ill_conditioned)
        return result

    def enforce_smoothness(self, result: T, throw: bool) -> T:
        """`enforce` for derivatives in the positions of the nodes."""
        gain = on_host(self.sensitivity)
        if not throw:
            return nan_where(result, gain > _SENSITIVITY_LIMIT)
        warn_above(namespace(gain).where(gain < np.inf, gain, 0), _SENSITIVITY_LIMIT, _sensitive)
        return raise_if(
            result,
            gain == np.inf,
            "On non-unisolvent `nodes`, such as a grid, the result has no derivative in the node "
            "positions at or next to `eps` = 0. Use a larger `eps`, or hold the nodes fixed.",
        )


def _ill_conditioned(error: float) -> str:
    return (
        f"The problem is ill-conditioned: rounding may leave a relative error of {error:.0e}. "
        "Use fewer or better separated nodes, or another `eps` (larger, for a direct solve). "
        "On a lattice only rj.Gaussian is stable as `eps` goes to 0. On a stretched grid, take "
        "`node_set.stencils` in place of rj.nearest. A lattice in a text file may need more digits."
    )


def _sensitive(factor: float) -> str:
    return (
        f"These non-unisolvent `nodes` amplify a change in their positions by {factor:.0e}, so "
        "derivatives in directions that keep their pattern may be noise. Use a larger `eps`."
    )
