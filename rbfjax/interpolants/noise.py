"""How far a fit amplifies the noise in its own data.

A leave-one-out residual, divided by its size for unit noise, measures the noise σ at a node. The
fit to noise of that size shows what it does elsewhere. Data that are too rough for their nodes
count as noisy, since a fit treats both alike.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..rbfqr.systems.factorised import FactorisedBasis
from ..runtime.alarms import warn_above
from ..runtime.arrays import AnyArray, detached, namespace, pseudo_random

# The effect of the noise may be this share of the data's range, or so many times the noise.
_SHARE, AMPLIFICATION = 5e-3, 10
# Random data that give the size of each residual for unit noise.
_DRAWS = 8


def ranges(data: Inexact[AnyArray, "n k"]) -> Float[AnyArray, " k"]:
    """The range of each column. A constant one has rounding for noise, and counts as wider."""
    spread = 2 * abs(data - data.mean(axis=0, keepdims=True)).max(axis=0)
    return spread + 1e-9 * abs(data).max(axis=0) + 1e-300


def tolerated(noise: AnyArray) -> Any:
    """The largest effect that this much noise may have. Both are shares of the data's range."""
    return namespace(noise).maximum(_SHARE, AMPLIFICATION * noise)


def fit_to_noise(
    system: FactorisedBasis, data: Float[Array, "n k"], coefficients: Float[Array, "features k"]
) -> Float[Array, " features"]:
    """The coefficients of the fit to noise like that in the data, in units of what is tolerated.

    By Rippa's formula the coefficient of node k's translate is a multiple of its residual.
    """
    system, data, coefficients = detached((system, data, coefficients))
    xp, basis, n = namespace(system, data), system.basis, len(data)

    def fitted(values: Any) -> Any:
        if system.least_squares is not None:
            values = system.least_squares.projector @ values
        return basis.unmix(system.solve(xp.pad(values, ((0, len(basis.side)), (0, 0)))))

    draws = xp.sign(pseudo_random((n, _DRAWS + 1), xp))
    own = basis.features.translates or slice(len(coefficients))
    for_unit_noise = 1.25 * abs(fitted(draws[:, 1:])[: own.stop]).mean(axis=1)
    known = for_unit_noise > 1e-280
    noise = (abs(coefficients[: own.stop]) / ranges(data)).max(axis=1)
    noise = noise / xp.where(known, for_unit_noise, np.inf)
    # In the flat limit the translates have no coefficients, and the last term is the roughest.
    roughest = noise[xp.argmax(known * np.arange(len(known)))]
    noise = xp.where(known, noise, roughest)[own]
    if basis.features.translates is None or len(noise) != n:
        noise = roughest[None] if basis.features.translates is None else noise.mean(keepdims=True)
    return fitted(noise[:, None] * draws[:, :1])[:, 0] / tolerated(noise.max())


def noise_of(
    weights: Float[AnyArray, "fits components held size"],
    data: Inexact[AnyArray, "fits size k"],
    others: Inexact[AnyArray, "fits components held k"],
    widths: Float[AnyArray, " k"],
) -> Float[AnyArray, " fits"]:
    """The noise in local fits' data, from their weights at nodes that they do not use.

    The data there are `others`, and `widths` are the data's `ranges`.
    """
    residuals = abs(weights @ data[:, None] - others) / widths[None, None, None]
    return (residuals.max(axis=-1) / (1 + (weights**2).sum(axis=-1)) ** 0.5).mean(axis=(1, 2))


def _message(excess: float) -> str:
    return (
        "The fit amplifies noise, rounding or roughness in the values: at some `points` it may be "
        f'off by {excess * _SHARE:.0e} of their range, or more. Pass smoothing="auto" to '
        "rj.interpolate, or use a rougher kernel such as rj.Polyharmonic(3), and keep the points "
        "among the nodes."
    )


def warn_of_noise(excess: Float[AnyArray, " m"]) -> None:
    """Warn where the effect is more than is tolerated. The fit is still the one asked for."""
    warn_above(namespace(excess).where(excess > 1, excess, 0), 1, _message)
