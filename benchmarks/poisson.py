"""Poisson's equation at scale, and the time to an error beside scikit-fem's quadratic elements.

Run `python benchmarks/poisson.py [schemes] [scale] [lu] [peer]`. The nodes are a jittered grid
in the unit square or cube, the solution is sin(8x + 5y + 3z + 0.3), and errors are
rms at the nodes.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path

from speed import head, peak_gibibytes, show  # isort: skip

import jax
import lineax
import numpy as np
import scipy

import rbfjax as rj
from domains import jittered_square, rms
from rbfjax.linalg import sparse_inverse, sparse_lu

WAVE = np.array([8.0, 5.0, 3.0])
# The dimension, and the nodes along a side at a tenth of the size and at all of it.
SIZES = [(2, 316, 1000), (3, 27, 59)]
# The same for about 10³, 10⁴ and 10⁵ nodes.
DECADES = [(2, 32), (2, 100), (2, 316), (3, 10), (3, 22), (3, 46)]
TARGETS = 1e-4, 1e-6, 1e-8


def exact(x):
    return np.sin(x @ WAVE[: x.shape[-1]] + 0.3)


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def ours(node_set, options=None):
    u, square = exact(node_set.nodes), np.sum(WAVE[: node_set.nodes.shape[1]] ** 2)
    problem = rj.Laplacian(), lambda x: -square * exact(x), rj.Dirichlet(exact)
    return rms(rj.solve_bvp(node_set, *problem, rj.Gaussian(1), **options or {}) - u)


def elements(node_set):
    """With CG and PyAMG, which take half the time of scikit-fem's default solver."""
    import pyamg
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
    cycle = pyamg.smoothed_aggregation_solver(system[0]).aspreconditioner()
    return rms(skfem.solve(*system, solver=skfem.solver_iter_pcg(M=cycle, rtol=1e-12)) - u)


def scale(dim, *sides):
    """Each first call chooses the stencils and compiles. The second has both at hand."""
    steps, solve, solver = [], lineax.linear_solve, lineax.BiCGStab(1e-10, 1e-10)

    def counted(*arguments, **options):
        solution = solve(*arguments, **options)
        jax.debug.callback(steps.append, solution.stats["num_steps"])
        return solution

    lineax.linear_solve, options = counted, {"solver": solver, "scheme": rj.Collocation()}
    for side in sides:
        node_set = jittered_square(side, dim)
        (error, first), (_, second) = (timed(ours, node_set, options) for _ in range(2))
        micro = (f"{1e6 * t / side**dim:.0f}" for t in (first, second))
        cells = f"{first:.0f}", *micro, int(steps[-1]), f"{error:.0e}", peak_gibibytes()
        show(f"{side**dim:,} in {dim}-D", *cells)


def direct(name, dim, side):
    """The cells of one scheme with the default solver, within 16 GiB of address space."""
    resource.setrlimit(resource.RLIMIT_AS, (16 << 30, 16 << 30))
    error, seconds = timed(ours, jittered_square(side, dim), {"scheme": getattr(rj, name)()})
    print(f"{seconds:.1f} | {peak_gibibytes():.1f} | {error:.0e}", end="")


def schemes():
    head("Nodes", "Galerkin, s", "GiB", "Error", "Collocation, s", "GiB", "Error")
    for dim, side in DECADES:
        cells = []
        for name in ("Galerkin", "Collocation"):
            try:
                cells.append(in_new_process(f"direct({name!r}, {dim}, {side})", 240))
            except subprocess.SubprocessError:
                cells.append("too large | |")
        show(f"{side**dim:,} in {dim}-D", *cells)


def beside_superlu():
    """A whole solve by collocation on new nodes, and SuperLU alone on the same matrix."""
    node_set = rj.generate_nodes(rj.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 1 / 237)
    seconds = timed(ours, node_set, {"scheme": rj.Collocation()})[1]
    rows = sparse_lu._kept[-1].matrix
    square = rows.T @ rows if rows.shape[0] > rows.shape[1] else rows
    peer_seconds = timed(sparse_inverse._superlu, square)[1]
    show(f"{len(node_set.nodes):,} in 2-D", seconds, seconds / peer_seconds)


def in_new_process(code, timeout):
    command = [sys.executable, "-c", f"from poisson import *; {code}"]
    return subprocess.check_output(command, cwd=Path(__file__).parent, timeout=timeout, text=True)


def fewest(solve):
    """For each error, the side of the fewest nodes that reach it, in steps of √2, and the time."""
    sides, error = iter(np.round(12 * 2 ** (np.arange(25) / 4)).astype(int)), np.inf
    for target in TARGETS:
        while error > target:
            side = next(sides)
            error, seconds = timed(solve, jittered_square(side))
        yield side, seconds


def twice(side):
    """In a new process, the seconds of our first call and of our second."""
    code = f"s = jittered_square({side}); print(timed(ours, s)[1], timed(ours, s)[1])"
    return in_new_process(code, 600).split()


def peer():
    rows = zip(TARGETS, fewest(ours), fewest(elements), strict=True)
    for target, (side, _), (peer_side, seconds) in rows:
        first, second = map(float, twice(side))
        show(f"{target:.0e}", side**2, first, second, peer_side**2, seconds, first / seconds)


if __name__ == "__main__":
    tables = sys.argv[1:] or ["schemes", "scale", "lu", "peer"]
    if tables[0].isdigit():
        scale(*map(int, tables))
    if "schemes" in tables:
        schemes()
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
    if "lu" in tables:
        head("Nodes", "Seconds", "Over SuperLU's factorisation")
        beside_superlu()
        show(f"{37**3:,} in 3-D", timed(ours, jittered_square(37, 3))[1], "")
    if "peer" in tables:
        peers = "Peer's vertices", "Peer's s", "Ratio of the first call"
        head("Error", "Nodes", "First call, s", "Second call, s", *peers)
        peer()
