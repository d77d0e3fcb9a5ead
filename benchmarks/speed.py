"""Time `nearest` + `discretize` beside treverhines-rbf's direct Gaussian `weight_matrix`.

Run with `make bench`. Errors are against ball arithmetic, the worst of a sample of stencils.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from rbf.pde.fd import weight_matrix
from scipy.stats import qmc

import rbfjax as rj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from reference import error, exact_weights, laplacian  # noqa: E402

CASES = [(2, 15), (2, 28), (2, 31), (3, 35), (3, 50), (3, 56)]


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def compare(dim, size, count, reach):
    nodes = qmc.Halton(dim, scramble=False).random(count)
    indices = np.asarray(rj.nearest(nodes, size).indices)
    eps = reach / np.median(np.linalg.norm(nodes[indices[:, -1]] - nodes, axis=1))

    def ours():
        return rj.discretize(rj.Laplacian(), rj.nearest(nodes, size), rj.Gaussian(eps))

    def peer(eps=eps):
        second = 2 * np.eye(dim, dtype=int)
        return weight_matrix(nodes, nodes, size, second, phi="ga", order=-1, eps=eps)

    first, matrix = timed(ours)
    try:
        peer_matrix, peer_eps = peer().tocsr(), eps
    except np.linalg.LinAlgError:  # Its cost does not depend on ε: time it where it runs.
        peer_matrix, peer_eps = None, eps / reach
    times = np.min([[timed(ours)[0], timed(lambda: peer(peer_eps))[0]] for _ in range(5)], axis=0)
    errors = [0.0, 0.0]
    for row in np.linspace(0, count - 1, 8, dtype=int):
        exact = exact_weights(laplacian(dim), nodes[row], nodes[indices[row]], eps)
        errors[0] = max(errors[0], error(matrix.weights[row], exact))
        if peer_matrix is not None:
            errors[1] = max(errors[1], error(peer_matrix[row].toarray()[0, indices[row]], exact))
    micro = 1e6 * times / count
    peer_error = "singular" if peer_matrix is None else f"{errors[1]:.0e}"
    print(
        f"| {dim}-D | {size} | {reach} | {micro[0]:.1f} | {micro[1]:.1f} "
        f"| {times[0] / times[1]:.2f} | {max(first - times[0], 0):.1f} "
        f"| {errors[0]:.0e} | {peer_error} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=30_000, help="number of stencils")
    parser.add_argument("--reach", type=float, nargs="+", default=[0.01, 1.0], help="values of εR")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rj.ConditioningWarning)
    print("| Nodes | n | εR | µs | Peer µs | Ratio | Compile s | Error | Peer error |")
    print("| --- " * 9 + "|")
    for dim, size in CASES:
        for reach in arguments.reach:
            compare(dim, size, arguments.count, reach)


if __name__ == "__main__":
    main()
