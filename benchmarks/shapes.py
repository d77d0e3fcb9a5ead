"""The convergence of shape gradients to Hadamard's formulas. Run `python benchmarks/shapes.py`."""

import sys
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from hadamard import area_error, graded_disc, torsion_and_eigenvalue_errors  # noqa: E402


def main():
    jax.config.update("jax_enable_x64", True)
    print("| Spacing | Area | ∫u for −Δu = 1 | First eigenvalue |\n" + "| --- " * 4 + "|")
    for spacing in (0.12, 0.06, 0.03, 0.015):
        disc = graded_disc(spacing)
        errors = area_error(disc), *torsion_and_eigenvalue_errors(disc)
        print(f"| {spacing} |", *(f"{error:.0e} |" for error in errors), flush=True)


if __name__ == "__main__":
    main()
