"""Runge–Kutta methods of order 4 whose first stage is explicit and whose last is the result.

So each stage is one implicit solve, and each result obeys the constraints.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A stage's slope is guessed from so many earlier ones.
_PREDICTORS = 3


class Tableau(NamedTuple):
    """Stage i is u + step Σ_j a[i, j] slope[j]. With `error` in place of a row, the sum is the
    difference from a method of order 3."""

    a: Float[np.ndarray, "stages stages"]
    error: Float[np.ndarray, " stages"]

    @property
    def c(self) -> Float[np.ndarray, " stages"]:
        return self.a.sum(axis=1)

    @property
    def predictors(self) -> Float[np.ndarray, "stages stages"]:
        """Row i interpolates the slope at c[i] from the nearest earlier stages."""
        found = np.zeros(self.a.shape)
        for i in range(1, len(found)):
            near = np.argsort(abs(self.c[:i] - self.c[i]))[:_PREDICTORS]
            powers = np.vander(self.c[near] - self.c[i], increasing=True)
            found[i, near] = np.linalg.inv(powers)[0]
        return found

    @property
    def switches(self) -> np.ndarray:
        """Whether each implicit stage has another matrix than the one before."""
        diagonal = self.a.diagonal()[1:]
        return diagonal != np.roll(diagonal, 1)


def _damping() -> Tableau:
    """The implicit part of ARK4(3)6L[2]SA (Kennedy and Carpenter 2003), which is L-stable."""
    rows = [
        [0],
        [1 / 4, 1 / 4],
        [8611 / 62500, -1743 / 31250, 1 / 4],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
        [
            15267082809 / 155376265600,
            -71443401 / 120774400,
            730878875 / 902184768,
            2285395 / 8070912,
            1 / 4,
        ],
        [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ]
    lower = [
        4586570599 / 29645900160,
        0,
        178811875 / 945068544,
        814220225 / 1159782912,
        -3700637 / 11593932,
        61727 / 225920,
    ]
    a = np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])
    return Tableau(a, a[-1] - lower)


def _conserving() -> Tableau:
    """Five steps of the trapezoidal rule, of which the third goes back (Suzuki 1990).

    Each keeps a linear wave's energy exactly. The estimate is step⁴ u⁗ / 100, with which a wave's
    phase errs by about the tolerance in each period.
    """
    forward = 1 / (4 - 4 ** (1 / 3))
    halves = np.diag([forward, forward, 1 - 4 * forward, forward, forward]) / 2
    steps = np.pad(halves, ((1, 0), (0, 1))) + np.pad(halves, ((1, 0), (1, 0)))
    a = steps.cumsum(axis=0)
    powers = np.vander(a.sum(axis=1), 4, increasing=True)
    return Tableau(a, np.linalg.pinv(powers)[3] * 6 / 100)


# By the order of the derivative in time.
TABLEAUS = {1: _damping(), 2: _conserving()}
