"""The warm figures of docs/performance.md, as ratios within one run.

Run `make bench`, or `python benchmarks/speed.py [--device gpu] [--meshes 2D 3D] [TABLE ...]`.
The table `kinds` also checks the weights against ball arithmetic, and fails if they are wrong.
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
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from rbf.pde.fd import weight_matrix  # noqa: E402
from scipy.stats import qmc  # noqa: E402

jax.config.update("jax_enable_x64", True)

import rbfjax as rj  # noqa: E402
from domains import cube_mesh, jittered_square, refined_simplices  # noqa: E402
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

    def weights(self, reach=1.0, stencils=None, **options):
        kernel = rj.Gaussian(reach / self.radius)
        return rj.discretize(rj.Laplacian(), stencils or self.stencils, kernel, **options)

    def ours(self, reach=1.0):
        return self.weights(reach, self.search())

    def peer(self, reach=2.0, phi="ga", order=-1):
        """Its cost does not depend on ε, so it is timed where its matrices are regular."""
        second, eps = 2 * np.eye(self.dim, dtype=int), reach / self.radius
        return weight_matrix(
            self.nodes, self.nodes, self.size, second, phi=phi, order=order, eps=eps
        )

    def error(self, matrix, reach):
        """The worst of 24 stencils, boundary ones included, against ball arithmetic."""
        matrix, worst = matrix.tocsr(), 0.0
        for row in np.linspace(0, len(self.nodes) - 1, 24, dtype=int):
            columns, found = matrix[[row]].indices, matrix[[row]].data
            x, eps = self.nodes[columns], reach / self.radius
            exact = exact_weights(laplacian(self.dim), self.nodes[row], x, eps)
            worst = np.max([worst, error(found, exact)])
        return worst

    def peer_error(self, reach):
        try:
            return f"{self.error(self.peer(reach), reach):.0e}"
        except (np.linalg.LinAlgError, ValueError):
            return "singular"


KINDS = [
    ("Halton", lambda: halton(2), 28, 2.0),
    ("Halton", lambda: halton(3), 56, 2.0),
    ("Halton", lambda: halton(2), 15, 2.0),
    ("Halton", lambda: halton(2), 28, 0.0),
    ("Uniform random", lambda: np.random.default_rng(0).random((COUNT, 2)), 28, 0.1),
    ("Refined triangles", lambda: mesh(2), 28, 0.5),
    ("Refined tetrahedra", lambda: mesh(3), 56, 0.5),
    ("Grid graded as t^1.5", lambda: tensor(70, grading=1.5), 28, 0.5),
    ("Uniform grid", lambda: tensor(173), 28, 0.5),
]
TWO = [(2, 28), (3, 56)]


def kinds(name, nodes, size, eps):
    case = Case(nodes(), size)
    reach, count = eps * case.radius, len(case.nodes)
    ours, peer = race(lambda: case.ours(reach), case.peer, rounds=7)
    worst, micro = case.error(case.ours(reach).to_scipy(), reach), f"{1e6 * ours / count:.1f}"
    cells = count, f"{eps:g}", micro, ours / peer, f"{worst:.0e}", case.peer_error(reach)
    show(f"{name}, {case.name}", *cells)
    if not worst <= LARGEST_ERROR:
        sys.exit(f"The weights are wrong by {worst:.0e} on this device.")


def inside_jit(dim, size):
    """The stencils are an argument. The gradient is in ε."""
    case, grid = Case(halton(dim), size), Case(tensor(round(COUNT ** (1 / dim)), dim), size)
    weights = jax.jit(lambda stencils, eps: case.weights(eps * case.radius, stencils))
    slope = jax.jit(jax.grad(lambda eps, s: jnp.sin(weights(s, eps).weights[:, 1]).sum()))
    ours, peer, scattered, on_grid = race(
        lambda: weights(case.search(), 2.0),
        case.peer,
        lambda: slope(0.5, case.stencils),
        lambda: slope(0.5, grid.stencils),
    )
    show(
        case.name,
        ours / peer,
        f"{1e6 * scattered / COUNT:.1f}",
        f"{1e6 * on_grid / len(grid.nodes):.1f}",
    )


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


def variants(dim, size):
    case, degree = Case(halton(dim), size), 3
    gradient = jax.value_and_grad(lambda reach: (case.weights(reach) @ case.nodes[:, 0]).sum())
    ours, value, both, phs, peer_phs = race(
        case.ours,
        case.weights,
        lambda: gradient(1.0),
        lambda: rj.discretize(rj.Laplacian(), case.search(), rj.Polyharmonic(3), degree=degree),
        lambda: case.peer(case.radius, "phs3", degree),
    )
    matrix = Case(halton(dim, 100_000), size).weights()
    csr, u = matrix.to_scipy(), np.random.default_rng(0).normal(size=100_000)
    product, peer_product = race(lambda v=jnp.array(u): matrix @ v, lambda: csr @ u, rounds=50)  # noqa: B008
    show(case.name, phs / peer_phs, both / value, value / ours, product / peer_product)


def budget(dim, size):
    """The useful work is taken as that of one LU solve, 2n³/3 + 2n² operations."""
    case, square = Case(halton(dim), size), jnp.ones((2000, 2000))
    search, weights, product = race(case.search, case.weights, lambda: square @ square)
    rate, work = 2 * 2000**3 / product, 2 * case.size**3 / 3 + 2 * case.size**2
    shares = search / (search + weights), COUNT * work / (search + weights) / rate
    show(case.name, *(f"{share:.1%}" for share in shares), f"{rate / 1e9:.0f}")


def single(dim, size):
    case = Case(halton(dim), size)
    for reach in (0.01, 1.0):
        ours, double = race(
            lambda r=reach: case.weights(r, dtype=np.float32), lambda r=reach: case.weights(r)
        )
        found, exact = case.weights(reach, dtype=np.float32).weights, case.weights(reach).weights
        errors = np.array(abs(found - exact).max(axis=1) / abs(exact).max(axis=1))
        sizes = f"{np.median(errors):.0e}", f"{errors.max():.0e}", f"{np.mean(errors < 1e-7):.0%}"
        show(case.name, f"{reach:g}", ours / double, *sizes)


def second_peer(dim, size):
    """Per stencil, with the peer's Python backend on 300 nodes, at εR = 2."""
    import rbflab

    case = Case(halton(dim), size)
    nodes = case.nodes[:300]
    radius = case.radius * (COUNT / len(nodes)) ** (1 / case.dim)
    source = {"u": rbflab.Samples(nodes, size=case.size)}
    space = rbflab.ScalarSpace(rbflab.Gaussian((2 / radius) ** 2), polynomial_degree=None)
    backend = rbflab.PythonBackend(compute_condition=False)
    local = rbflab.LocalApproximation(
        source=source, trial=space.representers(source), backend=backend
    )
    operators = {"lap": rbflab.Laplacian(case.dim)}
    ours, peer = race(
        lambda: case.ours(2.0),
        lambda: local.operators(targets=nodes, operators=operators).lap["u"].matrix,
        rounds=1,
    )
    show(case.name, f"{ours / COUNT / (peer / len(nodes)):.0e}", f"{1e3 * peer / len(nodes):.1f}")


def smooth_kernels(dim, size):
    """Over the Gaussian's time, on too few stencils for the method of multipliers and on many."""
    cells = []
    for count in (2000, 8000):
        case = Case(halton(dim, count), size)

        def weights(kernel, reach, case=case):
            return lambda: rj.discretize(rj.Laplacian(), case.stencils, kernel(reach / case.radius))

        for reach in (0.1, 1.0):
            ours, gaussian = race(
                *(weights(k, reach) for k in (rj.Multiquadric, rj.Gaussian)), rounds=2
            )
            cells.append(ours / gaussian)
    show(case.name, *cells)


def one_core(dim, size):
    case = Case(halton(dim), size)
    ours, peer = race(case.ours, case.peer, rounds=3)
    show(case.name, ours / peer)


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
    kinds: (KINDS, ("Stencils", "ε", "µs", "Ratio", "Error", "Peer error")),
    inside_jit: (TWO, ("Ratio inside jit", "µs under jit(grad)", "The same on a grid")),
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
    variants: (TWO, ("Polyharmonic", "With gradient", "Another ε", "A @ u")),
    smooth_kernels: (TWO, ("2,000, εR = 0.1", "εR = 1", "8,000, εR = 0.1", "εR = 1")),
    one_core: (TWO, ("Ratio on one core",)),
    budget: (TWO, ("Time in the search", "Share of matmul rate", "Matmul GFLOP/s")),
    single: (TWO, ("εR", "float32 time", "Median error", "Largest error", "Redone in float64")),
    second_peer: (TWO[:1], ("Ratio to rbflab", "Peer ms")),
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
        pin, numbers = None, [str(row) for row in range(len(rows))]
        if name == "one_core" and hasattr(os, "sched_setaffinity"):
            pin = lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # noqa: E731
        options = [f"--device={arguments.device}", *["--meshes"] * bool(arguments.meshes)]
        for some in [[row] for row in numbers] if name == "scale" else [numbers]:
            command = [sys.executable, __file__, name, *options, *arguments.meshes, "--rows", *some]
            if status := subprocess.run(command, preexec_fn=pin, timeout=3600).returncode:
                sys.exit(status)


if __name__ == "__main__":
    main()
