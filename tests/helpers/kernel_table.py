"""Every kernel, beside its formula."""

from flint import arb

import rbfjax as rj


def bessel(d):
    return lambda r: (-r * r / 4).hypgeom_0f1(arb(d) / 2)


def cauchy(q):
    return (1 + q) ** -2


# Each entry: the kernel for an ε, and the same function of εr in ball arithmetic.
KERNELS = {
    "gaussian": (rj.Gaussian, lambda r: (-r * r).exp()),
    "multiquadric": (rj.Multiquadric, lambda r: (1 + r * r).sqrt()),
    "inverse multiquadric": (rj.InverseMultiquadric, lambda r: 1 / (1 + r * r).sqrt()),
    "inverse quadratic": (rj.InverseQuadratic, lambda r: 1 / (1 + r * r)),
    "r^5": (lambda eps: rj.Polyharmonic(5, eps=eps), lambda r: r**5),
    "r^6 log r": (
        lambda eps: rj.Polyharmonic(6, eps=eps),
        lambda r: r if r == 0 else r**6 * r.log(),
    ),
    "matern": (rj.Matern, lambda r: (1 + r + r * r / 3) * (-r).exp()),
    "wendland": (rj.Wendland, lambda r: (1 - r) ** 6 * (3 + 18 * r + 35 * r * r) / 3 * int(r < 1)),
    "bessel": (rj.Bessel, bessel(4)),
    "custom": (lambda eps: rj.CustomKernel(cauchy, eps), lambda r: cauchy(r * r)),
}
