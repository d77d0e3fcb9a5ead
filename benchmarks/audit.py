"""Laplacian weights on every family of tests/helpers/families.py, against ball arithmetic.

Run `python benchmarks/audit.py`, with RBFJAX_NATIVE=0 for the JAX code alone. It fails if a lattice
is off by more than 1e-10, or any stencil by more than 1e-6 without a warning. The exact weights
take most of the first run, and are kept in build/audit.
"""

import hashlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from families import CLOUDS, LATTICE_ERROR, LATTICE_SIZES, LATTICES, SILENT_ERROR, Case, sizes  # noqa: E402

KEPT = Path(__file__).parents[1] / "build" / "audit"


def kept_at(case):
    stencils = case.ideal[case.indices].astype(float), case.centers, case.eps
    return KEPT / f"{hashlib.sha256(b''.join(x.tobytes() for x in stencils)).hexdigest()}.npy"


def errors_of(case):
    if not (path := kept_at(case)).exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        np.save(path, case.exact())
    return case.errors(np.load(path))


def errors_at(size):
    """For each family that has stencils of this size. They share their programs."""
    jax.config.update("jax_enable_x64", True)
    found = {name: errors_of(Case(name, size)) for name in CLOUDS if size in sizes(name)}
    jax.clear_caches()
    return found


def main():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(errors_at, LATTICE_SIZES))
    print("| Nodes | Stencils | Median error | Largest error | Warn or raise |")
    print("| --- " * 5 + "|")
    failed = []
    for name in CLOUDS:
        errors = np.concatenate([found[name] for found in results if name in found])
        largest, loud = np.nanmax(errors), np.isnan(errors).sum()
        print(f"| {name} | {len(errors)} | {np.nanmedian(errors):.0e} | {largest:.0e} | {loud} |")
        if largest > SILENT_ERROR or (name in LATTICES and (loud or largest > LATTICE_ERROR)):
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
