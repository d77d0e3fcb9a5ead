"""Pictures. Each function takes and returns matplotlib axes."""

from typing import Any

import numpy as np

from .evolution.eigenvalues import Spectrum, amplification
from .numerics.optional import require

__all__ = ["spectrum"]


def spectrum(
    values: Spectrum,
    *,
    step: float | None = None,
    method: str = "rk4",
    order: int = 1,
    ax: Any = None,
) -> Any:
    """The eigenvalues times `step` over the stability region of "rk4" or "leapfrog".

    The default step is the largest stable one, or 1 over the spectral radius if none is stable.
    """
    ax = require("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax
    rates = values.rates(order)
    if step is None:
        step = values.max_step(method, order=order)
        step = step if 0 < step < np.inf else 1 / (abs(rates).max() or 1)
    x, y = np.mgrid[-3:1:200j, -3.2:3.2:200j]
    if method == "leapfrog":
        ax.plot([0, 0], [-order, order], color="0.75", linewidth=5, solid_capstyle="butt")
    else:
        ax.contourf(x, y, amplification(method, x + 1j * y), [0, 1], colors=["0.9"])
    ax.axvline(0, color="0.5", linewidth=0.6)
    growing = np.real(rates) > 1e-8 * abs(rates).max()
    for shown, color in ((~growing, "C0"), (growing, "C3")):
        ax.plot(
            step * np.real(rates[shown]),
            step * np.imag(rates[shown]),
            ".",
            color=color,
            markersize=4,
        )
    ax.set(xlabel="Re λ Δt", ylabel="Im λ Δt", title=f"{method}, Δt = {step:.3g}")
    return ax
