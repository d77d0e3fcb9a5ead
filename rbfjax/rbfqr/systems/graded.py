"""The change of basis of RBF-QR, in which every power of ε is cancelled by hand.

docs/method.md derives the formulas.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...expansions.series.powers import power, signed_power
from ...linalg import dense_lu
from ...runtime.arrays import EPSILON, Matrix, Nodes, detached, module_of, updated
from ...runtime.batching import at_each, scan
from ..features.base import Frame
from ..features.expansion import Expansion, ExpansionFeatures
from .basis import Basis, normalise
from .reduction import Reduction


def _take(table: Array | np.ndarray, index: Array | np.ndarray) -> Array | np.ndarray:
    """table[index], which stays a NumPy constant if both are."""
    return table[index] if isinstance(index, np.ndarray) else jnp.asarray(table)[index]


def _corrections(expansion: Expansion, reduction: Reduction, row_powers: Array | np.ndarray):
    """What the terms and the tail add to each row's own column, and the rounding error in that.

    Row i is divided by d̂ of its leading column and by s ** row_powers[i].
    """
    xp = module_of(reduction.correction)
    degrees = np.r_[expansion.degrees, expansion.degree + 1]
    skipped = len(expansion.degrees) - len(reduction.correction)
    logs = expansion.log_scales()
    ratios = xp.exp(logs[skipped:, None] - _take(logs, reduction.lead)) * signed_power(
        expansion.s, degrees[skipped:, None] - row_powers, expansion.degree + 1
    )
    corrections = xp.concatenate(
        [ratios[:-1] * reduction.correction, ratios[-1] * reduction.inverse]
    )
    n = len(reduction.lead)
    return (
        xp.pad(corrections, ((skipped, 0), (0, 0))),
        xp.pad(ratios[:-1] * reduction.correction_error, ((skipped, n), (0, 0))),
    )


def _added_polynomials(features: ExpansionFeatures, reduction: Reduction):
    """The q further basis functions, their rounding errors, and the side conditions.

    A polynomial is nearly in the span of the Gaussians, so its leading terms are subtracted
    analytically; `top` is the highest leading degree, and `matched` that degree rounded up to
    the parity of each polynomial.
    """
    xp = module_of(reduction.correction)
    expansion, added, centers = features.expansion, features.added, features.centers
    s, degrees, largest = expansion.s, expansion.degrees[:, None], 2 * expansion.degree + 2
    series = expansion.polynomials(added)
    beta = expansion.degrees[: series.shape[1]]
    lead = _take(expansion.degrees, reduction.lead)
    top = lead.max()
    matched = top + (top - beta) % 2
    omitted = beta + 2 * ((expansion.degree - beta) // 2 + 1)

    def half_power(exponent: Array | np.ndarray, where: Array | np.ndarray | bool = True) -> Array:
        return signed_power(s, exponent * where // 2, largest)

    owned = xp.any(reduction.unit, axis=1, keepdims=True)
    inside = reduction.unit.T @ series
    outside = xp.where(owned, 0, series) * half_power(degrees - matched, ~owned & (series != 0))
    remainders = xp.diag(half_power(omitted - matched))
    has_term = inside != 0
    subtracted = inside * half_power(2 * top - lead[:, None] - matched, has_term)
    corrections, rounding = _corrections(expansion, reduction, top)
    functions = xp.pad(outside, ((0, len(centers)), (0, 0))) - corrections @ subtracted

    # X times what the subtraction leaves of the polynomials, in units of s^top d̂.
    tails = at_each(lambda y: expansion.polynomial_remainders(y, added), centers)
    skipped = len(degrees) - len(reduction.correction)
    excess = reduction.correction.T @ outside[skipped:] + reduction.inverse.T @ tails @ remainders
    scales = xp.exp(-_take(expansion.log_scales(), reduction.lead))[:, None]
    excess = excess * scales * half_power(2 * (matched - top))
    on_rows = excess * power(s, top - lead[:, None], largest)
    on_rows = on_rows + inside * scales * half_power(matched - lead[:, None], has_term)
    on_polynomials = -subtracted.T @ excess - inside.T @ (inside * scales)
    side = xp.concatenate([on_rows, on_polynomials]).T
    side = side / detached(abs(side).max(axis=1, keepdims=True))
    rounding = (rounding + EPSILON * abs(corrections)) @ abs(subtracted)
    return (
        xp.concatenate([functions, remainders]),
        xp.pad(rounding, ((0, len(beta)), (0, 0))),
        side,
    )


def _convert(conversion: tuple[np.ndarray, np.ndarray], mixing: Matrix) -> Matrix:
    terms = conversion[0].shape[1]

    def add(total: Matrix, step: tuple) -> tuple[Matrix, None]:
        return total + step[1][:, None] * mixing[step[0]], None

    xp = module_of(mixing)
    return updated(
        mixing, np.s_[:terms], scan(xp, add, xp.zeros_like(mixing[:terms]), conversion)[0]
    )


def _in_converted_features(
    expansion: Expansion, reduction: Reduction, mixing: Matrix, rounding: Matrix, side: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """The basis in the expansion's own functions, the first n each led by one of them."""
    conversion = expansion.conversion()
    if conversion is None:
        return mixing, rounding, side
    xp = module_of(mixing)
    n, lead, degrees = len(reduction.lead), reduction.lead, expansion.degrees
    rounding = _convert(conversion, rounding + EPSILON * abs(mixing))
    mixing = _convert(conversion, mixing)
    if isinstance(lead, np.ndarray):
        low = int(lead[-1])
        block = mixing[low : np.sum(degrees <= degrees[low]), low:n]
        lead = xp.concatenate([lead[:low], low + dense_lu.factor(block).rows[: n - low]])
    stacked, more_rounding = normalise(
        xp.concatenate([mixing, side])[:, :n],
        xp.concatenate([rounding, EPSILON * abs(side)])[:, :n],
        lead,
        xp.asarray(degrees)[lead],
    )
    rows = len(mixing)
    return (
        updated(mixing, np.s_[:, :n], stacked[:rows]),
        updated(rounding, np.s_[:, :n], more_rounding[:rows]),
        updated(side, np.s_[:, :n], stacked[rows:]),
    )


def graded_basis(
    frame: Frame, centers: Nodes, expansion: Expansion, reduction: Reduction, added: int
) -> Basis:
    """A basis for the span of the kernel's translates to `centers` (given in the frame)."""
    xp = module_of(reduction.correction)
    n = len(centers)
    features = ExpansionFeatures(expansion, centers, added)
    mixing, rounding = _corrections(expansion, reduction, _take(expansion.degrees, reduction.lead))
    unit = xp.pad(reduction.unit, ((0, n), (0, 0)))
    mixing, rounding = mixing + unit, rounding + unit * reduction.unit_error
    side = xp.zeros((0, n))
    if added >= 0:
        functions, more_rounding, side = _added_polynomials(features, reduction)
        below = ((0, len(side)), (0, 0))
        mixing = xp.concatenate([xp.pad(mixing, below), functions], axis=1)
        rounding = xp.concatenate([xp.pad(rounding, below), more_rounding], axis=1)
    return Basis(
        frame, features, *_in_converted_features(expansion, reduction, mixing, rounding, side)
    )
