"""The warm figures of docs/performance.md, as ratios within one run.

Run `make bench`, or `python benchmarks/speed.py [--device gpu] [--meshes 2D 3D] [TABLE ...]`.
The peer is baseline.cpp. The table `kinds` also checks the weights against ball arithmetic, and
fails if they are wrong.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

# These would hold back the peer's BLAS.
for setting in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(setting, None)
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

import jax  # noqa: E402
import numpy as np  # noqa: E402
from baseline import laplacian_weights  # noqa: E402
from scipy.stats import qmc  # noqa: E402

jax.config.update("jax_enable_x64", True)

import rbfjax as rj  # noqa: E402
from domains import cube_mesh, jittered_square, refined_simplices  # noqa: E402
from rbfjax.geometry.unisolvence import generic_degree, polynomial_count  # noqa: E402
from reference import error, exact_weights, laplacian  # noqa: E402

COUNT, LARGEST_ERROR = 30_000, 1e-7
MESHES = []


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions, rounds=5):
    """The least warm time of each, taken in turn so that all see the same load."""
    return np.min([[seconds(f) for f in functions] for _ in range(rounds + 1)][1:], axis=0)


def show(*cells):
    print(
        "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def head(*names):
    print()
    show(*names)
    show(*["---"] * len(names))


def halton(dim, count=COUNT):
    return qmc.Halton(dim, scramble=False).random(count)


def tensor(count, dim=2, grading=1.0):
    return (np.argwhere(np.ones((count,) * dim)) / (count - 1)) ** grading


def mesh(dim):
    """The given file refined three times in 2-D and twice in 3-D, or a mesh of our own."""
    if not MESHES and dim == 2:
        return refined_simplices(jittered_square(13).nodes, 8)
    node_set = rj.read_nodes(MESHES[dim - 2]) if MESHES else cube_mesh()
    for _ in range(5 - dim):
        node_set = node_set.refine()
    return node_set.nodes


class Case:
    """Laplacian stencils. `reach` is εR at the median radius."""

    def __init__(self, nodes, size, share=1):
        self.nodes, self.dim, self.size, self.share = nodes, nodes.shape[1], size, share
        self.name, self.stencils = f"{self.dim}-D, {size}", self.search()
        last = nodes[np.asarray(self.stencils.indices)[:, -1]]
        self.radius = np.median(np.linalg.norm(last - nodes, axis=1))

    def search(self):
        return rj.nearest(self.nodes, self.size, share=self.share)

    def weights(self, reach=1.0, stencils=None, family=rj.Gaussian):
        kernel = family(reach / self.radius)
        return rj.discretize(rj.Laplacian(), stencils or self.stencils, kernel)

    def ours(self, reach=1.0, family=rj.Gaussian):
        return self.weights(reach, self.search(), family)

    def peer(self, reach=2.0):
        """Its cost does not depend on ε, so it is timed where its matrices are regular."""
        return laplacian_weights(self.nodes, self.size, reach / self.radius)

    def errors(self, reach):
        """Ours and the peer's: the worst of 24 stencils, boundary ones included, against ball
        arithmetic. Weights are sorted, since the two may order tied nodes differently."""
        found, errors = (np.asarray(self.weights(reach).weights), self.peer(reach)), []
        for row in np.linspace(0, len(self.nodes) - 1, 24, dtype=int):
            x, eps = self.nodes[np.asarray(self.stencils.indices[row])], reach / self.radius
            exact = exact_weights(laplacian(self.dim), self.nodes[row], x, eps)
            errors.append(
                [error(found[0][row], exact), error(np.sort(found[1][row]), np.sort(exact))]
            )
        return np.max(errors, axis=0)


def uniform(dim):
    return np.random.default_rng(0).random((COUNT, dim))


KINDS = [
    ("Halton", lambda: halton(2), 15, 2.0),
    ("Halton", lambda: halton(2), 28, 2.0),
    ("Halton", lambda: halton(3), 56, 2.0),
    ("Uniform random", lambda: uniform(2), 15, 0.1),
    ("Uniform random", lambda: uniform(2), 28, 0.1),
    ("Uniform random", lambda: uniform(3), 56, 0.1),
    ("Refined triangles", lambda: mesh(2), 28, 0.5),
    ("Refined tetrahedra", lambda: mesh(3), 56, 0.5),
    ("Grid graded as t^1.5", lambda: tensor(70, grading=1.5), 28, 0.5),
    ("Uniform grid", lambda: tensor(173), 28, 0.5),
]
THREE = [(2, 15), (2, 28), (3, 56)]


def kinds(name, nodes, size, eps):
    case = Case(nodes(), size)
    reach, count = eps * case.radius, len(case.nodes)
    ours, peer = race(lambda: case.ours(reach), case.peer, rounds=7)
    worst, peers = case.errors(reach)
    sizes = f"{worst:.0e}", f"{peers:.0e}" if np.isfinite(peers) else "singular"
    cells = count, f"{eps:g}", f"{1e6 * ours / count:.1f}", ours / peer, *sizes
    show(f"{name}, {case.name}", *cells)
    if not worst <= LARGEST_ERROR:
        sys.exit(f"The weights are wrong by {worst:.0e} on this device.")


def kernels(dim, size):
    """The quadrics are at εR = 0.1."""
    case, quadrics = (
        Case(halton(dim), size),
        (rj.Multiquadric, rj.InverseMultiquadric, rj.InverseQuadratic),
    )
    peer, *ours = race(
        case.peer,
        lambda: rj.discretize(rj.Laplacian(), case.search(), rj.Polyharmonic(3), degree=3),
        *(lambda family=family: case.ours(0.1, family) for family in quadrics),
    )
    show(case.name, *(time / peer for time in ours))


def transforms(dim, size):
    """Inside `jit` the stencils and ε are arguments."""
    case = Case(halton(dim), size)
    weights = jax.jit(lambda stencils, reach: case.weights(reach, stencils))
    reach = 2 * case.radius

    @jax.jit
    def mapped(stencils, eps):
        one = lambda x: rj.weights(rj.Laplacian(), x[0], x, rj.Gaussian(eps))  # noqa: E731
        return jax.vmap(one)(stencils.nodes[stencils.indices])

    outside, inside, by_vmap, with_slope = race(
        lambda: case.ours(reach),
        lambda: weights(case.search(), reach),
        lambda: mapped(case.search(), reach / case.radius),
        lambda: jax.jvp(lambda r: case.ours(r).weights, (reach,), (1.0,)),
        rounds=7,
    )
    show(case.name, with_slope / outside, inside / outside, by_vmap / outside)


def shared(dim, size, share):
    """The error is that of Δ on sin(20x + 10y), and the spectrum that of a Dirichlet problem."""
    case = Case(halton(dim), size, share)
    reach, wave = 2 * case.radius, np.array([20, 10, 0][:dim])
    ours, peer = race(lambda: case.ours(reach), case.peer, rounds=7)
    u = np.sin(case.nodes @ wave)
    missed = abs(np.asarray(case.weights(reach) @ u) / (wave @ wave) + u)
    node_set = jittered_square(40 if dim == 2 else 13, dim)
    inner, small = ~node_set.on_boundary, Case(node_set.nodes, size, share)
    matrix = small.weights(2 * small.radius).to_scipy().toarray()[inner][:, inner]
    values = np.linalg.eigvals(matrix)
    errors = (f"{e:.0e}" for e in (np.median(missed), np.sqrt(np.mean(missed**2))))
    spectrum = f"{abs(values).max():.1e}", f"{values.real.max():.3g}", np.sum(values.real > 0)
    show(case.name, share, ours / peer, *errors, *spectrum)


def budget(dim, size):
    """The useful work is Cholesky's N³/3 and five pairs of triangular solves, of 2N² each."""
    case, square = Case(halton(dim), size), np.ones((2000, 2000))
    reach, rows = 2 * case.radius, size + polynomial_count(dim, generic_degree(dim, size) - 1)
    search, weights = race(case.search, lambda: case.weights(reach))
    rate = 2 * 2000**3 / race(lambda: square @ square)[0]
    shares = search / (search + weights), COUNT * (rows**3 / 3 + 10 * rows**2) / weights / rate
    show(case.name, *(f"{share:.0%}" for share in shares), f"{rate / 1e9:.0f}")


def search(name, dim, count):
    """`nearest` inside `jit`, beside the same call on the host."""
    random = np.random.default_rng(0)
    x, period = random.random((count, dim)), 1.0 if name == "Periodic" else None
    if name == "Clustered":
        x = random.normal(size=x.shape) * 10 ** random.uniform(-10, 0, (count, 1))

    def indices(x):
        return rj.nearest(x, 15, period=period).indices

    traced, x = jax.jit(indices), jax.device_put(x)
    assert (traced(x) == indices(x)).all()
    mine, host = race(lambda: traced(x), lambda: indices(x), rounds=3)
    show(f"{name}, {dim}-D, {count:,}", 1e6 * mine / count, mine / host, peak_gibibytes())


def peak_gibibytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def scale(row):
    def run(count):
        if row == 2:
            nodes, points = np.split(np.random.default_rng(0).random((50_000 + count, 2)), [50_000])
            return race(lambda: rj.RBFInterpolator(nodes, nodes[:, 0], 21)(points), rounds=1)[0]
        case = Case(halton(2, count), 21)

        def loss(reach):
            return (case.ours(reach) @ case.nodes[:, 0]).sum()

        return race(lambda: (jax.value_and_grad(loss) if row else loss)(1.0), rounds=2)[0]

    small, large = (run(count) / count for count in (10**5, 10**6))
    name = ["Weights", "With the gradient in ε", "`neighbors`, from 50,000 nodes"][row]
    show(name, peak_gibibytes(), large / small)


# Each table has its rows' arguments and its columns.
TABLES = {
    search: (
        [
            (*kind, count)
            for kind in [("Uniform", 2), ("Clustered", 2), ("Periodic", 3)]
            for count in (10**4, 10**6)
        ],
        ["µs a point", "Over the host", "Peak GiB"],
    ),
    kinds: (KINDS, ("Stencils", "ε", "µs", "Ratio", "Error", "Peer error")),
    kernels: (THREE, ("r³", "Multiquadric", "Inverse multiquadric", "Inverse quadratic")),
    transforms: (THREE, ("With the slope in ε", "Inside `jit`", "`jit(vmap(rj.weights))`")),
    budget: (THREE, ("Time in the search", "Share of the peak rate", "Peak GFLOP/s")),
    shared: (
        [(2, 28, share) for share in (1, 4, 8)] + [(3, 56, share) for share in (1, 8)],
        (
            "`share`",
            "Ratio",
            "Median error",
            "rms error",
            "Spectral radius",
            "Rightmost",
            "Growing",
        ),
    ),
    scale: ([(0,), (1,), (2,)], ("Peak GiB at 10⁶", "Time per stencil, 10⁶ over 10⁵")),
}


def main():
    tables = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}")
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu"])
    parser.add_argument("--meshes", nargs=2, default=[], help="files of triangles and tetrahedra")
    parser.add_argument("--rows", type=int, nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rows is not None:
        MESHES.extend(arguments.meshes)
        try:
            jax.config.update("jax_default_device", jax.devices(arguments.device)[0])
        except RuntimeError:
            sys.exit('JAX finds no GPU. Check the driver, and run pip install ".[cuda]".')
        warnings.simplefilter("ignore", rj.ConditioningWarning)
        table = tables[arguments.tables[0]]
        for row in arguments.rows:
            table(*TABLES[table][0][row])
        return
    # Every table gets a new process, and so does every row whose memory is measured.
    for name in arguments.tables or tables:
        rows, columns = TABLES[tables[name]]
        head("Nodes", *columns)
        numbers = [str(row) for row in range(len(rows))]
        options = [f"--device={arguments.device}", *["--meshes"] * bool(arguments.meshes)]
        for some in [[row] for row in numbers] if name in ("scale", "search") else [numbers]:
            command = [sys.executable, __file__, name, *options, *arguments.meshes, "--rows", *some]
            if status := subprocess.run(command, timeout=3600).returncode:
                sys.exit(status)


if __name__ == "__main__":
    main()
