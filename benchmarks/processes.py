"""What each process of `jax.distributed` spends on its share of the stencils.

Run `python benchmarks/processes.py [--nodes N]`, on Linux. It runs one process and then two, each
on one core of its own. They search, solve and apply the Laplacian on random 2-D nodes.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

SIZE = 21


def work(nodes, count, rank, port):
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[rank]])
    import jax
    import numpy as np

    from cluster import join

    jax.config.update("jax_enable_x64", True)
    join(count, rank, port)
    import rbfjax as rj

    mesh, x = jax.make_mesh((count,), ("rows",)), np.random.default_rng(0).random((nodes, 2))
    times = [time.perf_counter()]
    stencils = jax.block_until_ready(rj.nearest(x, SIZE, mesh=mesh))
    times.append(time.perf_counter())
    laplacian = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(1.0), method=rj.Scattered())
    found = np.asarray(laplacian @ np.sin(x[:, 0]))
    times.append(time.perf_counter())
    assert np.median(abs(found + np.sin(x[:, 0]))) < 1e-6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps([*np.diff(times), peak]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=4_000_000)
    parser.add_argument("--process", type=int, nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.process:
        return work(arguments.nodes, *arguments.process)
    from cluster import free_port

    print(
        "| Processes | Search, s | Weights and product, s | Peak GiB |\n| --- | --- | --- | --- |"
    )
    for count in (1, 2):
        command, port = (
            [sys.executable, __file__, f"--nodes={arguments.nodes}", "--process"],
            free_port(),
        )
        started = [
            subprocess.Popen([*command, *map(str, (count, rank, port))], stdout=subprocess.PIPE)
            for rank in range(count)
        ]
        try:
            figures = [
                json.loads(each.communicate(timeout=600)[0].splitlines()[-1]) for each in started
            ]
        finally:
            for each in started:
                each.kill()
        print(
            f"| {count} |",
            *(f"{max(column):.2f} |" for column in zip(*figures, strict=True)),
            flush=True,
        )


if __name__ == "__main__":
    main()
