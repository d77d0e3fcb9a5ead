"""Interpolants beside SciPy's `RBFInterpolator`: the fits' tables of docs/performance.md.

Run `python benchmarks/fits.py`. Times are the least warm ones, taken in turn.
"""

import subprocess
import sys

import numpy as np
import scipy.interpolate
from speed import halton, head, peak_gibibytes, race, rj, seconds, show

RANDOM = np.random.default_rng(0)
LIBRARIES = rj.RBFInterpolator, scipy.interpolate.RBFInterpolator
TARGETS = 100_000


def wave(x):
    return np.sin(5 * x[:, 0]) * np.exp(x[:, 1])


def beside_scipy():
    x, points, wide = (
        RANDOM.random((3000, 2)),
        RANDOM.random((10_000, 2)),
        RANDOM.random((1000, 30)),
    )
    gaussian, u, d = {"kernel": "gaussian", "epsilon": 0.3}, wave(x), np.sin(wide).sum(axis=1)
    counts = iter(range(20, 10**6))

    def one_point(fit):
        return lambda: fit(points[:1])

    def one_more(library, **options):
        return lambda: library(x[: (n := next(counts))], u[:n], **options)(points[:100])

    jobs = {
        "3,000 nodes to 10⁴ points": lambda c: lambda: c(x, u)(points),
        "One point of that fit": lambda c: one_point(c(x, u)),
        "One point with `neighbors=30`": lambda c: one_point(c(x, u, 30)),
        "A fit to a new number of nodes, about 30, and 100 values": one_more,
        "The same with a flat Gaussian, about 50": lambda c: one_more(c, **gaussian),
        "The Gaussian on 1,000 nodes in 30-D, and 100 values": lambda c: (
            lambda: c(wide, d, **gaussian)(wide[:100] + 0.01)
        ),
    }
    head("Job", "ms", "SciPy's ms", "Ratio")
    for name, job in jobs.items():
        ours, theirs = race(*map(job, LIBRARIES), rounds=100 if "One" in name else 9)
        show(name, 1e3 * ours, 1e3 * theirs, ours / theirs)


def patches(count):
    """One call each, with as many targets as nodes, of which SciPy gets the first."""
    x, points = halton(2, count), RANDOM.random((count, 2))
    u, errors = wave(x), []

    def ours():
        found = rj.interpolate(x, u, rj.Gaussian(1.0), patch_size=60)(points)
        errors.append(abs(found - wave(points)).max())

    def theirs(**options):
        some = points[:TARGETS]
        found = scipy.interpolate.RBFInterpolator(x, u, 60, **options)(some)
        errors.append(abs(found - wave(some)).max())

    first, second, peak = seconds(ours), seconds(ours), peak_gibibytes()
    peer = seconds(lambda: theirs(kernel="quintic", degree=5)) * max(count / TARGETS, 1)
    show(f"{count:,}", first, second, peak, f"{errors[1]:.0e}", second / peer, f"{errors[2]:.0e}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        patches(int(sys.argv[1]))
        sys.exit()
    beside_scipy()
    head("Nodes", "First call, s", "Second", "Peak GiB", "Error", "Ratio", "SciPy's error")
    for count in (50_000, 10**6):  # Each in a new process, for its memory.
        subprocess.run([sys.executable, __file__, str(count)], check=True, timeout=3600)
