"""The time to a first answer: each job in a new process, after the imports, with no cache.

Run `python benchmarks/cold.py [--repeat N] [JOB ...]`. The peer is the first call of a direct solve
for 64 stencils, written in plain JAX.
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
random, done = np.random.default_rng(0), jax.block_until_ready
"""
PEER = """
def direct(x, eps):
    def translates(y):
        return jnp.exp(-(eps**2) * ((x - y) ** 2).sum(axis=1))
    laplacians = jnp.trace(jax.hessian(translates)(x[0]), axis1=1, axis2=2)
    return jnp.linalg.solve(jax.vmap(translates)(x), laplacians)
done(jax.jit(jax.vmap(direct, (0, None)))(random.random((64, 28, 2)), 1.0))
"""
LAPLACIAN = "rj.discretize(rj.Laplacian(), rj.nearest(x, 28), rj.Gaussian(eps))"
DISCRETIZE = f"eps = 1.0; done({LAPLACIAN})"
TRACED = """
x = random.random((200, 14, 2))
def weights(x, eps):
    kernel = rj.Gaussian(eps)
    return jax.vmap(lambda x: rj.weights(rj.Laplacian(), x[0], x, kernel, method={}))(x)
def loss(x, eps):
    return jnp.sum(weights(x, eps) ** 2)
"""
TRANSFORMS = {
    "traced": ("`jit(vmap(weights))`, 200 stencils of 14", "weights"),
    "traced-eps": ("Its gradient in ε", "jax.grad(loss, 1)"),
    "traced-nodes": ("Its gradient in the nodes and ε", "jax.grad(loss, (0, 1))"),
}


def scattered(count):
    return f"x = random.random(({count}, 2)); u = np.sin(x[:, 0])"


# Each job has a title, the code before the clock, and the timed code.
JOBS = {
    "900": ("`discretize`, 900 stencils", scattered(900), DISCRETIZE),
    "30000": ("`discretize`, 30,000 stencils", scattered(30_000), DISCRETIZE),
    "grid": ("`discretize`, 50 × 50 grid", "x = np.argwhere(np.ones((50, 50))) / 49", DISCRETIZE),
    "readme": (
        "The README's example",
        "",
        re.findall(r"```python\n(.*?)```", README.read_text(), re.DOTALL)[0],
    ),
    "gradient": (
        "`jit(grad)` in ε, 500 stencils",
        scattered(500),
        f"done(jax.jit(jax.grad(lambda eps: jnp.sum(({LAPLACIAN} @ u + u) ** 2)))(1.0))",
    ),
    "multiquadric": (
        "`weights` of the multiquadric",
        scattered(28),
        "done(rj.weights(rj.Laplacian(), x[0], x, rj.Multiquadric(0.1)))",
    ),
    "interpolate": (
        "`interpolate`, 50 points, and its values",
        scattered(50),
        "done(rj.interpolate(x, u, rj.Gaussian(1.0))(x / 2))",
    ),
} | {
    name + suffix: (title + words, TRACED.format(method), f"done(jax.jit({function})(x, 1.0))")
    for method, suffix, words in [(None, "", ""), ("rj.Scattered()", "-scattered", ", `Scattered`")]
    for name, (title, function) in TRANSFORMS.items()
}


def python(code):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=settings, text=True, timeout=600)


def seconds(before, timed):
    clock = "start = time.perf_counter()", timed, "print(time.perf_counter() - start)"
    return float(python("\n".join([SETUP, before, *clock])))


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

    print("| First call | Seconds | Ratio |\n| --- | --- | --- |")
    peer = least(seconds, "", PEER)
    for name in arguments.jobs or JOBS:
        title, *code = JOBS[name]
        mine = least(seconds, *code)
        print(f"| {title} | {mine:.2f} | {mine / peer:.2f} |", flush=True)
    if not arguments.jobs:
        mine, theirs = least(import_seconds, "rbfjax"), least(import_seconds, "jax")
        print(f"| `import rbfjax`, over `import jax` | {mine:.2f} | {mine / theirs:.2f} |")


if __name__ == "__main__":
    main()
