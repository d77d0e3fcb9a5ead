"""Regenerate figures of Larsson et al. (2013) and Fornberg, Larsson and Flyer (2011).

Run `python benchmarks/papers.py [NAME ...]`. Each figure is printed as a table and saved to
build/figures/.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import RBFInterpolator

import rbfjax as rj

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "helpers"))
from convergence import rms_errors  # noqa: E402
from reference import (  # noqa: E402
    balls,
    error,
    exact_weights,
    grid,
    halton_ball,
    laplacian,
)

METHODS = {"RBF-QR": None, "direct": rj.Direct()}
FUNCTIONS = {
    "f1": lambda x, y: 1 + 0 * x,
    "f2": lambda x, y: 165 / (165 + (x - 0.2) ** 3 + 2 * (y + 0.1) ** 3),
    "f3": lambda x, y: np.exp(-((x - 0.1) ** 2) - 0.5 * y**2),
    "f4": lambda x, y: np.sin(x**2 + 2 * y**2) - np.sin(2 * x**2 + (y - 0.5) ** 2),
    "f5": lambda x, y: np.sin(2 * np.pi * (x - y)),
    "f6": lambda x, y: (
        np.sin(2 * np.pi * (x**2 + 2 * y**2)) - np.sin(2 * np.pi * (2 * x**2 + (y - 0.5) ** 2))
    ),
}
DISC = halton_ball(2, 4000)[-1000:]


def show(name, label, x, curves):
    print(f"\n### {name}\n\n| {label} | " + " | ".join(f"{value:.3g}" for value in x) + " |")
    print("| --- " * (len(x) + 1) + "|")
    figure = Figure(layout="constrained")
    axes = figure.add_subplot(title=name, xlabel=label)
    for curve, y in curves.items():
        print(f"| {curve} | " + " | ".join(f"{value:.0e}" for value in y) + " |", flush=True)
        axes.loglog(
            x, np.where(np.equal(y, 0), 1e-17, y), ".--" if "direct" in curve else ".-", label=curve
        )
    axes.legend(fontsize="small")
    (ROOT / "build/figures").mkdir(parents=True, exist_ok=True)
    figure.savefig(ROOT / f"build/figures/{name}.png")


def clustered(nodes):
    radius = np.linalg.norm(nodes, axis=1, keepdims=True)
    return nodes * np.sin(np.pi / 2 * radius) / radius


def conditioning():
    def condition(nodes):
        s = rj.interpolate(nodes, nodes[:, 0], rj.Gaussian(0.1), method=rj.PolarChebyshev())
        matrix = np.asarray(s.solution.leaves.solved.systems[0].matrix)
        return np.linalg.cond(matrix / abs(matrix).max(axis=0))

    for dim, sizes in [(2, [21, 55, 210, 406]), (3, [20, 84, 286, 680])]:
        sets = [halton_ball(dim, n) for n in sizes]
        curves = {"Halton": map(condition, sets), "clustered": map(condition, map(clustered, sets))}
        show(f"2013-5.1-condition-{dim}d", "n", sizes, {k: list(v) for k, v in curves.items()})


def weight_error(op, terms, center, nodes, eps, ideal=None):
    found = rj.weights(op, center, nodes, rj.Gaussian(eps))
    return error(found, exact_weights(terms, center, nodes if ideal is None else ideal, eps))


def weights():
    sizes = [20, 56, 120, 220]
    curves = {
        f"{dim}-D": [
            weight_error(rj.Laplacian(), laplacian(dim), np.zeros(dim), halton_ball(dim, n), 0.1)
            for n in sizes
        ]
        for dim in (2, 3)
    }
    show("2013-5.2-weights", "n", sizes, curves)


def orders():
    radii = 0.16 / 2.0 ** np.arange(4)
    errors = {n: np.array([rms_errors(n, r) for r in radii]) for n in (10, 20, 35, 56, 84)}
    for i, name in enumerate(["dx", "laplacian"]):
        slopes = {
            n: np.polyfit(np.log(radii[1:]), np.log(e[1:, i]), 1)[0] for n, e in errors.items()
        }
        curves = {f"n = {n}, order {slopes[n]:.1f}": e[:, i] for n, e in errors.items()}
        show(f"2013-5.3-{name}", "R", radii, curves)


def saturation():
    radii = 0.3 / 3.0 ** np.arange(5)

    def curve(eps, **options):
        return [rms_errors(56, r, eps(r), (rj.Laplacian(),), **options)[0] for r in radii]

    curves = {f"{name}, ε = 1.5": curve(lambda r: 1.5, method=m) for name, m in METHODS.items()}
    for degree in (-1, 0, 3):
        curves[f"direct, εR = 0.6, degree {degree}"] = curve(
            lambda r: 0.6 / r, degree=degree, method=rj.Direct()
        )
    show("2013-5.4-saturation", "R", radii, curves)


def lattices():
    shapes, curves = [1e-4, 1e-2, 0.3, 1.0, 3.0], {}
    for n in (5, 11, 19):
        line = grid(n) / abs(grid(n)).max() * [0.5**0.5, 0.5**0.5]
        op = rj.Partial(1, 0)
        curves[f"n = {n}"] = [weight_error(op, {(1, 0): 1}, [0, 0], line, e) for e in shapes]
    show("2013-5.6-line", "ε", shapes, curves)
    curves = {}
    for n in (3, 5, 7, 9, 11):
        scale = 1 / np.linalg.norm(grid(n, n)[0])
        nodes, ideal = scale * grid(n, n), np.array(balls(grid(n, n)), object) * scale
        curves[f"{n} × {n}"] = [
            weight_error(rj.Laplacian(), laplacian(2), [0, 0], nodes, e, ideal) for e in shapes
        ]
    show("2013-5.7-grid", "ε", shapes, curves)


def interpolation_curves(cases, points, names):
    curves = {}
    for label, method in METHODS.items():
        for nodes, eps in cases:
            for name in names:
                f = FUNCTIONS[name]
                s = rj.interpolate(nodes, f(*nodes.T), rj.Gaussian(eps), method=method)
                curves.setdefault(f"{name}, {label}", []).append(
                    abs(s(points) - f(*points.T)).max()
                )
    return curves


def narrow_region():
    cloud = halton_ball(2, 9000)
    level = (cloud[:, 0] - 1.2) ** 2 - 4 * cloud[:, 1] ** 2
    return cloud[(level >= 0) & (level <= 1)]


def extended_precision():
    """Fig. 6.4 by `rj.reference`, beside double precision. It takes a quarter of an hour."""
    region, sizes, kernel = narrow_region(), [100, 200, 400, 800, 1600], rj.Gaussian(0.1)
    names, points, curves = ["f1", "f4", "f6"], region[-200:], {}

    def exact(x, y):
        return [FUNCTIONS[name](x, y) for name in names]

    for n in sizes:
        start = time.process_time()
        found = rj.reference.interpolate(region[:n], exact, kernel, digits=40)(points)
        errors = abs(found - [exact(*point) for point in balls(points)]).astype(float).max(axis=0)
        errors = errors.clip(1e-40)
        seconds = time.process_time() - start
        print(f"N = {n}: errors {errors} in {seconds:.0f} s of processor time", flush=True)
        double = rj.interpolate(region[:n], FUNCTIONS["f4"](*region[:n].T), kernel)(points)
        errors = [*errors, abs(double - FUNCTIONS["f4"](*points.T)).max()]
        for name, value in zip([*names, "f4 in double precision"], errors, strict=True):
            curves.setdefault(name, []).append(value)
    show("2011-6.4-extended", "N", sizes, curves)


def interpolation():
    shapes, sizes = [0.01, 0.1, 0.5, 1, 2, 4], [50, 200, 402, 800]
    cases = [(halton_ball(2, 402), eps) for eps in shapes]
    show("2011-6.2-eps", "ε", shapes, interpolation_curves(cases, DISC, ["f1", "f2", "f3", "f5"]))
    cases = [(halton_ball(2, n), 0.1) for n in sizes]
    show("2011-6.3-disc", "N", sizes, interpolation_curves(cases, DISC, ["f1", "f4", "f6"]))
    cases = [(clustered(nodes), eps) for nodes, eps in cases]
    show("clustered-disc", "N", sizes, interpolation_curves(cases, DISC, ["f4", "f6"]))
    region = narrow_region()
    cases = [(region[:n], 0.1) for n in sizes]
    show(
        "2011-6.4-region",
        "N",
        sizes,
        interpolation_curves(cases, region[-800:], ["f1", "f4", "f6"]),
    )


def global_speed():
    points = grid(40, 40) * 0.65 / 4.875

    def f(x):
        return np.cos(x[:, 0] + 0.3) * np.exp(x[:, 1] / 2)

    print(
        "\n| N | ε | Error | Seconds, warm | SciPy's error | SciPy's seconds |\n"
        + "| --- " * 6
        + "|"
    )
    for n, eps in [(408, 0.1), (408, 0), (1002, 0.1), (1002, 0)]:
        nodes, cells = halton_ball(2, n), []
        for library in (rj.RBFInterpolator, RBFInterpolator)[: 1 + (eps > 0)]:
            for _ in range(2):
                start = time.perf_counter()
                s = library(nodes, f(nodes), kernel="gaussian", epsilon=eps, degree=-1)
                worst = float(abs(s(points) - f(points)).max())
                seconds = time.perf_counter() - start
            cells += [f"{worst:.0e}", f"{seconds:.2f}"]
        print(f"| {n} | {eps} | " + " | ".join([*cells, "", ""][:4]) + " |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rj.ConditioningWarning)
    every = [global_speed, conditioning, weights, orders, saturation, lattices, interpolation]
    for figure in [*every, extended_precision]:
        if figure.__name__ in sys.argv or len(sys.argv) == 1:
            figure()
            jax.clear_caches()
