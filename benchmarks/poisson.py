"""Poisson's equation at scale, and the time to an error beside scikit-fem's quadratic elements.

Run `python benchmarks/poisson.py [scale] [peer]`. The nodes are a jittered grid in the unit square
or cube, the solution is sin(8x + 5y + 3z + 0.3), and errors are rms at the nodes.
"""

import subprocess
import sys
import time

from speed import head, peak_gibibytes, show  # isort: skip

import jax
import lineax
import numpy as np
import scipy

import rbfjax as rj
from domains import jittered_square, rms

WAVE = np.array([8.0, 5.0, 3.0])
# The dimension, and the nodes along a side at a tenth of the size and at all of it.
SIZES = [(2, 316, 1000), (3, 27, 59)]


def exact(x):
    return np.sin(x @ WAVE[: x.shape[-1]] + 0.3)


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def ours(node_set, solver=None):
    x = node_set.nodes
    u, f = exact(x), -np.sum(WAVE[: x.shape[1]] ** 2) * exact(x)
    options = {"solver": solver, "oversample": 1}
    return rms(
        rj.solve_bvp(node_set, rj.Laplacian(), f, rj.Dirichlet(u), rj.Gaussian(1), **options) - u
    )


def elements(node_set):
    import skfem
    from skfem.models.poisson import laplace

    x = node_set.nodes
    mesh = skfem.MeshTri(x.T.copy(), scipy.spatial.Delaunay(x).simplices.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    source = skfem.LinearForm(lambda v, w: WAVE[:2] @ WAVE[:2] * exact(np.moveaxis(w.x, 0, -1)) * v)
    u = exact(basis.doflocs.T)
    system = skfem.condense(
        laplace.assemble(basis), source.assemble(basis), x=u, D=basis.get_dofs()
    )
    return rms(skfem.solve(*system) - u)


def scale(dim, *sides):
    """Each first call chooses the stencils and compiles. The second has both at hand."""
    steps, solve, solver = [], lineax.linear_solve, lineax.BiCGStab(1e-10, 1e-10)

    def counted(*arguments, **options):
        solution = solve(*arguments, **options)
        jax.debug.callback(steps.append, solution.stats["num_steps"])
        return solution

    lineax.linear_solve = counted
    for side in sides:
        node_set = jittered_square(side, dim)
        (error, first), (_, second) = (timed(ours, node_set, solver) for _ in range(2))
        micro = (f"{1e6 * t / side**dim:.0f}" for t in (first, second))
        cells = f"{first:.0f}", *micro, int(steps[-1]), f"{error:.0e}", peak_gibibytes()
        show(f"{side**dim:,} in {dim}-D", *cells)


def peer():
    """The fewest nodes, in steps of √2, that reach each error, by a sparse LU in both."""
    sides = np.round(12 * 2 ** (np.arange(20) / 4)).astype(int)
    cells = {target: [] for target in (1e-4, 1e-6, 1e-8)}
    for solve in (ours, elements):
        left = list(cells)
        for side in sides:
            error, first = timed(solve, node_set := jittered_square(side))
            while left and error <= left[0]:
                again = [timed(solve, node_set)[1]] if solve is ours else []
                cells[left.pop(0)] += [side**2, first, *again]
            if not left:
                break
        for target in left:
            cells[target] += [f"over {side**2}", f"over {first:.0f}"]
    for target, row in cells.items():
        show(f"{target:.0e}", *row)


if __name__ == "__main__":
    tables = sys.argv[1:] or ["scale", "peer"]
    if tables[0].isdigit():
        scale(*map(int, tables))
    if "scale" in tables:
        head(
            "Nodes",
            "First call, s",
            "µs a node",
            "Second call, µs a node",
            "Steps",
            "Error",
            "Peak GiB",
        )
        for size in SIZES:  # A new process, so that the memory is its own.
            subprocess.run([sys.executable, __file__, *map(str, size)], check=True, timeout=3600)
    if "peer" in tables:
        head("Error", "Nodes", "First call, s", "Second call, s", "Peer's vertices", "Peer's s")
        peer()
