"""A table of docs/benchmarks.md: the errors of both schemes on Poisson's equation."""

import sys
from pathlib import Path

import jax
import numpy as np

import rbfjax as rj

jax.config.update("jax_enable_x64", True)
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

from domains import nodes_in, poisson, random_square, rms  # noqa: E402

FLAT = rj.Gaussian(0.0)
SETS = {
    **{
        name: [(nodes_in, name, h) for h in (0.1, 0.05)]
        for name in ("plate", "L", "slot", "starfish")
    },
    "random": [(random_square, 661, 25), (random_square, 2800, 50)],
    "ball": [(nodes_in, "ball", h) for h in (0.25, 0.18)],
}


def smooth(x):
    """u = sin(k·x + 0.3) exp(a·x) + cos(l·x), its gradient and its Laplacian."""
    k, a, ell = np.array([[2, 1, 1.3], [0, 0.5, -0.3], [-1.1, 2.3, 0.7]])[:, : x.shape[1]]
    waves = np.c_[-1j * np.exp(x @ (a + 1j * k) + 0.3j), np.exp(1j * x @ ell)]
    rates = np.stack([a + 1j * k, 1j * ell])
    return waves.sum(axis=1).real, (waves @ rates).real, (waves @ (rates**2).sum(axis=1)).real


def errors(node_set, mixed):
    """Galerkin's with f as a function and as an array, collocation's, and the estimate's ratio."""
    (nodes, equation, f, conditions), u = poisson(node_set, mixed, smooth)
    exactly = rj.solve_bvp(nodes, equation, lambda x: smooth(x)[2], conditions, FLAT)
    found = rj.estimate_error(nodes, equation, f, conditions, FLAT)
    collocated = rj.solve_bvp(nodes, equation, f, conditions, FLAT, scheme=rj.Collocation())
    sizes = [rms(each - u) for each in (exactly, found.solution, collocated)]
    return *(f"{size:.0e}".replace("e-0", "e-") for size in sizes), f"{found.rms / sizes[1]:.1f}"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    titles = "Galerkin", "With f as an array", "Collocation", "Estimate over error"
    row("Domain", "Nodes", "Conditions", *titles)
    for name, recipes in SETS.items():
        sets = [make(*arguments) for make, *arguments in recipes]
        counts = ", ".join(str(len(each.nodes)) for each in sets)
        for mixed in (False, True):
            columns = zip(*(errors(each, mixed) for each in sets), strict=True)
            row(name, counts, "mixed" if mixed else "Dirichlet", *map(", ".join, columns))
