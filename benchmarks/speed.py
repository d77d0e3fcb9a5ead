"""The warm figures of docs/performance.md, as ratios within one run.

Run `make bench`, or `python benchmarks/speed.py [--device gpu] [TABLE ...]`.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from rbf.pde.fd import weight_matrix
from scipy.stats import qmc

import rbfjax as rj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import error, exact_weights, laplacian  # noqa: E402

CASES = [(2, 15), (2, 28), (2, 31), (3, 35), (3, 50), (3, 56)]
COUNT = 30_000


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions, rounds=5):
    """The least warm time of each, taken in turn so that all see the same load."""
    return np.min([[seconds(f) for f in functions] for _ in range(rounds + 1)][1:], axis=0)


def show(*cells):
    print("| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |")


def head(*names):
    print()
    show(*names)
    show(*["---"] * len(names))


class Case:
    """Laplacian stencils on Halton nodes or on a grid. `reach` is εR at the median radius."""

    def __init__(self, dim, size, count=COUNT, grid=False):
        self.dim, self.size, self.name = dim, size, f"{dim}-D, {size}"
        self.nodes = qmc.Halton(dim, scramble=False).random(count)
        if grid:
            axes = np.meshgrid(*[np.linspace(0, 1, round(count ** (1 / dim)))] * dim)
            self.nodes = np.stack(axes, axis=-1).reshape(-1, dim)
        self.stencils = self.search()
        last = self.nodes[np.asarray(self.stencils.indices)[:, -1]]
        self.radius = np.median(np.linalg.norm(last - self.nodes, axis=1))

    def search(self):
        return rj.nearest(self.nodes, self.size)

    def weights(self, reach=1.0, stencils=None, **options):
        kernel = rj.Gaussian(reach / self.radius)
        return rj.discretize(rj.Laplacian(), stencils or self.stencils, kernel, **options)

    def ours(self, reach=1.0):
        return self.weights(reach, self.search())

    def peer(self, reach=1.0, phi="ga", order=-1):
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
            worst = max(worst, error(found, exact))
        return f"{worst:.0e}"

    def peer_error(self, reach):
        try:
            return self.error(self.peer(reach), reach)
        except np.linalg.LinAlgError:
            return "singular"


def scattered(case):
    """The peer's cost does not depend on ε, so it is timed at εR = 1, where it runs."""
    jitted = jax.jit(lambda stencils, reach: case.weights(reach, stencils))
    for reach in (0.01, 1.0):
        ours, inside, peer = race(
            lambda r=reach: case.ours(r), lambda r=reach: jitted(case.search(), r), case.peer
        )
        micro = [f"{1e6 * t / COUNT:.1f}" for t in (ours, peer)]
        errors = case.error(case.ours(reach).to_scipy(), reach), case.peer_error(reach)
        show(case.name, f"{reach:g}", *micro, ours / peer, inside / peer, *errors)


def variants(case):
    grid, degree = Case(case.dim, case.size, grid=True), 2 if case.size in (15, 35) else 3
    gradient = jax.value_and_grad(lambda reach: (case.weights(reach) @ case.nodes[:, 0]).sum())
    ours, on_grid, value, both, phs, peer_phs = race(
        case.ours,
        grid.ours,
        case.weights,
        lambda: gradient(1.0),
        lambda: rj.discretize(rj.Laplacian(), case.search(), rj.Polyharmonic(3), degree=degree),
        lambda: case.peer(case.radius, "phs3", degree),
    )
    matrix = Case(case.dim, case.size, 100_000).weights()
    csr, u = matrix.to_scipy(), np.random.default_rng(0).normal(size=100_000)
    product, peer_product = race(lambda v=jnp.array(u): matrix @ v, lambda: csr @ u, rounds=50)  # noqa: B008
    ratios = on_grid / ours * COUNT / len(grid.nodes), phs / peer_phs, both / value, value / ours
    show(case.name, *ratios, product / peer_product)


def budget(case):
    """The useful work is taken as that of one LU solve, 2n³/3 + 2n² operations."""
    square = jnp.ones((2000, 2000))
    search, weights, product = race(case.search, case.weights, lambda: square @ square)
    rate, work = 2 * 2000**3 / product, 2 * case.size**3 / 3 + 2 * case.size**2
    shares = search / (search + weights), COUNT * work / (search + weights) / rate
    show(case.name, *(f"{share:.1%}" for share in shares), f"{rate / 1e9:.0f}")


def single(case):
    for reach in (0.01, 1.0):
        ours, double = race(
            lambda r=reach: case.weights(r, dtype=np.float32), lambda r=reach: case.weights(r)
        )
        found, exact = case.weights(reach, dtype=np.float32).weights, case.weights(reach).weights
        errors = np.array(abs(found - exact).max(axis=1) / abs(exact).max(axis=1))
        sizes = f"{np.median(errors):.0e}", f"{errors.max():.0e}", f"{np.mean(errors < 1e-7):.0%}"
        show(case.name, f"{reach:g}", ours / double, *sizes)


def second_peer(case):
    """Per stencil, with the peer's Python backend on 300 nodes, at εR = 2."""
    import rbflab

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


def one_core(case):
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
        case = Case(2, 21, count)

        def loss(reach):
            return (case.ours(reach) @ case.nodes[:, 0]).sum()

        return race(lambda: (jax.value_and_grad(loss) if row else loss)(1.0), rounds=2)[0]

    small, large = (run(count) / count for count in (10**5, 10**6))
    name = ["Weights", "With the gradient in ε", "`neighbors`, from 50,000 nodes"][row]
    show(name, peak_gibibytes(), large / small)


TABLES = {
    scattered: ("εR", "µs", "Peer µs", "Ratio", "Inside jit", "Error", "Peer error"),
    variants: ("Grid", "Polyharmonic", "With gradient", "Another ε", "A @ u"),
    one_core: ("Ratio on one core",),
    budget: ("Time in the search", "Share of matmul rate", "Matmul GFLOP/s"),
    single: ("εR", "float32 time", "Median error", "Largest error", "Redone in float64"),
    second_peer: ("Ratio to rbflab", "Peer ms"),
    scale: ("Peak GiB at 10⁶", "Time per stencil, 10⁶ over 10⁵"),
}


def main():
    tables = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}")
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu"])
    parser.add_argument("--row", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.row is not None:
        table, row = tables[arguments.tables[0]], arguments.row
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_default_device", jax.devices(arguments.device)[0])
        warnings.simplefilter("ignore", rj.ConditioningWarning)
        return table(row if table is scale else Case(*CASES[row]))
    # Every row gets a new process, so that its memory is its own.
    for name in arguments.tables or tables:
        head("Nodes", *TABLES[tables[name]])
        sys.stdout.flush()
        pin = None
        if name == "one_core" and hasattr(os, "sched_setaffinity"):
            pin = lambda: os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # noqa: E731
        for row in range(3 if name == "scale" else len(CASES)):
            command = [
                sys.executable,
                __file__,
                name,
                f"--device={arguments.device}",
                f"--row={row}",
            ]
            subprocess.run(command, check=True, preexec_fn=pin, timeout=3600)


if __name__ == "__main__":
    main()
