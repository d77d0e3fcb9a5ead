"""Derivatives of the polar-Chebyshev functions by the formulas of Larsson et al. (2013), A.1.

An independent check on autodiff: NumPy and SciPy in polar coordinates, sharing no code with the
rest of the package. Each function takes one point and the indices (j, m, ν), where ν < 0 marks a
sine. Equation numbers are the paper's; (A.41) is corrected to have -ν² under both roots.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Legendre


def _chebyshev(order: int, r: float) -> tuple[float, float, float]:
    series = Chebyshev.basis(order)
    return series(r), series.deriv()(r), series.deriv(2)(r)


def _radial(j: int, m: int, r: float, eps: float) -> dict[str, float]:
    """f, and the functions F, G, Q, R, S of (A.16) to (A.20)."""
    s, p, mu = eps**2, j % 2, 2 * m + j % 2
    t, t1, t2 = _chebyshev(j - 2 * m, r)
    g = 2 * (m * r ** max(2 * m - 1, 0) - s * r ** (2 * m + 1)) * t + r ** (2 * m) * t1
    q = 2 * s * (2 * s * r * r - 1 - 4 * m) * r ** (2 * m) * t + r ** (2 * m) * t2
    q -= 4 * s * r ** (2 * m + 1) * t1
    if m > 0:  # (A.21) to (A.25)
        low, high = r ** (2 * m - 2), r ** (2 * m - 1)
        q += 2 * m * (2 * m - 1) * low * t + 4 * m * high * t1
        big_f = mu * high * t
        big_r = mu * (((1 - 2 * m) * low + 2 * s * r ** (2 * m)) * t - high * t1)
        big_s = ((2 * m - mu**2) * low - 2 * s * r ** (2 * m)) * t + high * t1
    elif p == 0:  # (A.26) to (A.30)
        big_f = big_r = 0.0
        big_s = -2 * s * t + t1 / r if r else (2 * s + j * j) * (-1) ** (j // 2 - 1)
    else:  # (A.31) to (A.35)
        big_f = t / r if r else j * (-1) ** ((j - 1) // 2)
        big_r = 2 * s * t + t / r**2 - t1 / r if r else 0.0
        big_s = -big_r
    parts = {"f": r ** (2 * m) * t, "F": big_f, "G": g, "Q": q, "R": big_r, "S": big_s}
    return {name: math.exp(-s * r * r) * value for name, value in parts.items()}


def derivatives_1d(x: np.ndarray, eps: float, j: int) -> dict[str, float]:
    """The value and the derivatives "x", "xx" and "laplacian" of exp(-ε²x²) T_j(x)."""
    part = _radial(j, 0, x[0], eps)
    return {"value": part["f"], "x": part["G"], "xx": part["Q"], "laplacian": part["Q"]}


def derivatives_2d(x: np.ndarray, eps: float, j: int, m: int, nu: int) -> dict[str, float]:
    """The value and "x", "y", "xx", "xy", "yy", "laplacian": (A.11) to (A.15) and (A.53)."""
    theta = math.atan2(x[1], x[0])
    part = _radial(j, m, math.hypot(*x), eps)
    cos, sin, angle = math.cos(theta), math.sin(theta), abs(nu) * theta
    g, h = (math.cos(angle), -math.sin(angle)) if nu >= 0 else (math.sin(angle), math.cos(angle))
    q, r, s = part["Q"] * g, part["R"] * h, part["S"] * g
    return {
        "value": part["f"] * g,
        "x": part["G"] * g * cos - part["F"] * h * sin,
        "y": part["G"] * g * sin + part["F"] * h * cos,
        "xx": q * cos**2 + 2 * r * sin * cos + s * sin**2,
        "yy": q * sin**2 - 2 * r * sin * cos + s * cos**2,
        "xy": (q - s) * sin * cos - r * (cos**2 - sin**2),
        "laplacian": q + s,
    }


def _legendre(mu: int, nu: int, theta: float, divide: int = 0) -> float:
    """The normalised P_μ^ν(cos θ) / sin^divide θ: (A.42) and (A.46) to (A.48)."""
    if nu < 0:
        return -_legendre(mu, -nu, theta)
    if nu > mu:
        return 0.0
    norm = math.sqrt((mu + 0.5) * math.factorial(mu - nu) / math.factorial(mu + nu))
    polynomial = (-1) ** nu * Legendre.basis(mu).deriv(nu)(math.cos(theta))
    return norm * math.sin(theta) ** (nu - divide) * polynomial


def derivatives_3d(x: np.ndarray, eps: float, j: int, m: int, nu: int) -> dict[str, float]:
    """The value and "x", "y", "z", "laplacian": (A.39) to (A.45) and (A.53)."""
    mu, k, r = 2 * m + j % 2, abs(nu), math.hypot(*x)
    theta, phi = math.atan2(math.hypot(x[0], x[1]), x[2]), math.atan2(x[1], x[0])
    angle = k * phi
    g, h = (math.cos(angle), -math.sin(angle)) if nu >= 0 else (math.sin(angle), math.cos(angle))
    harmonic = _legendre(mu, k, theta) * g
    by_phi = k * _legendre(mu, k, theta, divide=1) * h if k else 0.0
    up, down = (math.sqrt(mu * mu + mu - k * k + sign * k) for sign in (-1, 1))
    by_theta = g / 2 * (up * _legendre(mu, k + 1, theta) - down * _legendre(mu, k - 1, theta))

    part = _radial(j, m, r, eps)
    slope, over_r = part["G"] * harmonic, part["F"] / max(mu, 1)
    outward = slope * math.sin(theta) + over_r * math.cos(theta) * by_theta
    # f'' + 2f'/r - μ(μ + 1) f/r² is Q + S + (f'/r - μ f/r²), and the bracket is a combination of
    # R and S that is regular at r = 0.
    bracket = part["S"] if mu <= 1 else (part["S"] - part["R"]) / (mu + 1)
    return {
        "value": part["f"] * harmonic,
        "x": outward * math.cos(phi) - over_r * math.sin(phi) * by_phi,
        "y": outward * math.sin(phi) + over_r * math.cos(phi) * by_phi,
        "z": slope * math.cos(theta) - over_r * math.sin(theta) * by_theta,
        "laplacian": (part["Q"] + part["S"] + bracket) * harmonic,
    }


def laplacian_power_at_origin(dim: int, k: int, eps: float, j: int) -> float:
    """Δ^k of exp(-ε²r²) T_j(r) at r = 0, for even j: (A.66), in any dimension.

    The sign (-1)^(j/2) stands outside the product. Functions with m > 0 or odd j give 0.
    """
    total = sum(
        eps ** (2 * (k - i))
        * math.prod(j * j - 4 * h * h for h in range(i))
        / (math.factorial(2 * i) * math.factorial(k - i))
        for i in range(k + 1)
    )
    return (-1) ** (k + j // 2) * math.prod(2 * (h + 1) * (2 * h + dim) for h in range(k)) * total
