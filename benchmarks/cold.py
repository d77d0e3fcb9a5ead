"""The time to a first answer: each job in a new process, after the imports, with no cache.

Run `python benchmarks/cold.py [--repeat N] [JOB ...]`. The peer is treverhines-rbf for stencils and
SciPy for interpolants.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

README = Path(__file__).parents[1] / "README.md"
SETUP = """
import time
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
import rbfjax as rj
jax.jit(lambda x: x + 1)(1.0)
random = np.random.default_rng(0)
"""
PEER_SETUP = """
import time
import numpy as np
from rbf.pde.fd import weight_matrix, weights
from scipy.interpolate import RBFInterpolator
random, second = np.random.default_rng(0), [[2, 0], [0, 2]]
"""


def both(before, ours, peer):
    return (before, ours), (before, peer)


def on_stencils(nodes, size=28):
    """Jobs for the first Laplacian on these nodes: ours and the peer's, each with its search."""
    search = f"stencils = rj.nearest(x, {size})"
    ours = f"{search}; done(rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(1.0)))"
    peer = f"weight_matrix(x, x, {size}, second, phi='ga', order=-1, eps=len(x) ** 0.5 / 3)"
    return both(f"x = {nodes}", ours, peer)


def scattered(count):
    return on_stencils(f"random.random(({count}, 2))")


FIRST = scattered(5000)
# Each job has a title, and for us and for the peer the code before the clock and the timed code.
JOBS = {
    "500": ("First `discretize`, 500 stencils", *scattered(500)),
    "5000": ("First `discretize`, 5,000 stencils", *FIRST),
    "30000": ("First `discretize`, 30,000 stencils", *scattered(30_000)),
    "operator": (
        "A further operator on the 5,000",
        (
            "\n".join(FIRST[0]),
            "done(rj.discretize(2 * rj.Partial(1, 1) - rj.Identity(), stencils, rj.Gaussian(1.0)))",
        ),
        ("\n".join(FIRST[1]), FIRST[1][1].replace("second", "[[1, 1], [0, 0]], [2, -1]")),
    ),
    "grid": (
        "First `discretize`, 50 × 50 grid",
        *on_stencils("np.argwhere(np.ones((50, 50))) / 49"),
    ),
    "graded": (
        "First `discretize`, 70 × 70 graded grid",
        *on_stencils("(np.argwhere(np.ones((70, 70))) / 69) ** 1.5"),
    ),
    "gradient": (
        "`jit(grad)` in ε, 500 stencils",
        (
            scattered(500)[0][0] + "; u = np.sin(x[:, 0])",
            "stencils = rj.nearest(x, 28); "
            "loss = lambda eps: jnp.sum((rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps))"
            " @ u + u) ** 2); done(jax.jit(jax.grad(loss))(1.0))",
        ),
        None,
    ),
    "readme": (
        "The README's example",
        ("", re.findall(r"```python\n(.*?)```", README.read_text(), re.DOTALL)[0]),
        None,
    ),
    "weights": (
        "First `weights`, 28 nodes",
        *both(
            "x = random.random((28, 2))",
            "done(rj.weights(rj.Laplacian(), x[0], x, rj.Gaussian(1.0)))",
            "weights(x[0], x, second, phi='ga', order=-1)",
        ),
    ),
    "multiquadric": (
        "The same for the multiquadric",
        *both(
            "x = random.random((28, 2))",
            "done(rj.weights(rj.Laplacian(), x[0], x, rj.Multiquadric(0.1)))",
            "weights(x[0], x, second, phi='mq', order=-1)",
        ),
    ),
    "interpolate": (
        "First Gaussian `interpolate`, 50 points, and its values",
        *both(
            "x = random.random((50, 2)); u = np.sin(x[:, 0])",
            "done(rj.interpolate(x, u, rj.Gaussian(1.0))(x / 2))",
            "RBFInterpolator(x, u, kernel='gaussian', epsilon=1.0, degree=-1)(x / 2)",
        ),
    ),
    "scipy": (
        "`RBFInterpolator`, 100 points, ten numbers of targets",
        *both(
            "x = random.random((100, 2)); u = np.sin(x[:, 0])",
            "s = rj.RBFInterpolator(x, u); done([s(random.random((2**k, 2))) for k in range(10)])",
            "s = RBFInterpolator(x, u); [s(random.random((2**k, 2))) for k in range(10)]",
        ),
    ),
}


def python(code):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=settings, text=True, timeout=600)


def seconds(setup, before, timed):
    clock = "start = time.perf_counter()", timed, "print(time.perf_counter() - start)"
    return float(python("\n".join([setup, before, *clock])))


def import_seconds(module):
    start = time.perf_counter()
    python(f"import {module}")
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--repeat", type=int, default=3, help="the least of so many runs counts")
    arguments = parser.parse_args()

    def least(function, *inputs):
        return min(function(*inputs) for _ in range(arguments.repeat))

    print("| Job | Seconds | Peer's seconds |\n| --- | --- | --- |")
    for name in arguments.jobs or JOBS:
        title, ours, peer = JOBS[name]
        mine = least(seconds, SETUP + "done = jax.block_until_ready", *ours)
        theirs = f"{least(seconds, PEER_SETUP, *peer):.3f}" if peer else ""
        print(f"| {title} | {mine:.2f} | {theirs} |", flush=True)
    if not arguments.jobs:
        mine, theirs = least(import_seconds, "rbfjax"), least(import_seconds, "jax")
        print(f"| `import rbfjax`, beside `import jax` | {mine:.2f} | {theirs:.2f} |")


if __name__ == "__main__":
    main()
