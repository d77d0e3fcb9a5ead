"""The errors of the smooth kernels at every ε, against `rj.reference`: docs/accuracy.md's tables.

Run `python benchmarks/flat_kernels.py`.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import rbfjax as rj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from families import CLOUDS  # noqa: E402
from reference import error, halton_ball, scattered  # noqa: E402


def rational(q):
    return (1 + q) ** -1.5


KERNELS = {
    "Gaussian": rj.Gaussian,
    "Multiquadric": rj.Multiquadric,
    "Inverse multiquadric": rj.InverseMultiquadric,
    "Inverse quadratic": rj.InverseQuadratic,
    "Bessel": rj.Bessel,
    "Custom, (1 + ρ²)^−1.5": lambda eps: rj.CustomKernel(rational, eps),
}
REACHES = np.r_[0, 1e-6, 1e-3, np.arange(0.1, 1, 0.1), 1, 1.3, 1.7, 2.2, 3, 5, 10]
OP = rj.Laplacian()


def row(*cells):
    print(
        "| " + " | ".join(c if isinstance(c, str) else f"{c:.0e}" for c in cells) + " |", flush=True
    )


def stencils(dim, n):
    """Two of Halton nodes, and beyond 1-D two of uniformly random ones. Each has R = 1."""
    cloud = CLOUDS[f"Scattered, {dim}-D"]
    for center in cloud.coordinates[cloud.centers[: 2 * (dim > 1)]]:
        offsets = cloud.coordinates - center
        x = offsets[np.argsort(np.linalg.norm(offsets, axis=1))[:n]]
        yield x / np.linalg.norm(x[-1])
    yield from (scattered(dim, n, seed) for seed in range(2))


def worst_weights(make, dim, n):
    errors = []
    for x in stencils(dim, n):
        each = rj.nearest(x, n, at=x[[0] * len(REACHES)])
        for degree in (-1, 2):
            found = rj.discretize(OP, each, make(REACHES), degree=degree, throw=False).weights
            exact = (rj.reference.weights(OP, x[0], x, make(e), degree=degree) for e in REACHES)
            errors += map(error, np.asarray(found), exact)
    return np.max(errors)


def worst_fit(dim, n, reaches):
    """The multiquadric's, on Halton nodes in the unit ball, all over it. NaN if it warns."""
    x, points = np.split(halton_ball(dim, n + 100), [n])
    u, errors = np.cos(x[:, 0] + 0.3) * np.exp(x[:, -1] / 2), []
    for kernel in map(rj.Multiquadric, reaches):
        found = rj.interpolate(x, u, kernel, degree=0, throw=False)(points)
        errors.append(error(found, rj.reference.interpolate(x, u, kernel, degree=0)(points)))
    return np.max(errors)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sizes = [(1, 9), (2, 31), (2, 56), (3, 56)]
    row("Kernel", *(f"{dim}-D, {n}" for dim, n in sizes))
    for name, make in KERNELS.items():
        row(name, *(worst_weights(make, *size) for size in sizes))
        jax.clear_caches()
    sizes = [(1, 15), (1, 22), (2, 100), (2, 200), (2, 300), (3, 300)]
    row("εR", *(f"{dim}-D, {n}" for dim, n in sizes))
    row("0.001 to 0.1", *(worst_fit(*size, [1e-3, 0.1]) for size in sizes))
    row("0.3 to 2", *(worst_fit(*size, [0.3, 0.5, 0.7, 1, 1.4, 2]) for size in sizes))
