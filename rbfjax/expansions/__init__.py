"""Expansion functions: pure, jittable functions of one Cartesian point.

`degree` is static. Apply an operator by calling it: `rj.Laplacian()(lambda x: taylor(x, 0.5, 4))`.
"""

from .chebyshev import (
    polar_chebyshev,
    polar_chebyshev_coefficients,
    polar_chebyshev_indices,
    polar_chebyshev_scales,
)
from .harmonics import spherical_harmonics
from .monomials import taylor, taylor_exponents, taylor_scales, taylor_tail

__all__ = [
    "polar_chebyshev",
    "polar_chebyshev_coefficients",
    "polar_chebyshev_indices",
    "polar_chebyshev_scales",
    "spherical_harmonics",
    "taylor",
    "taylor_exponents",
    "taylor_scales",
    "taylor_tail",
]
