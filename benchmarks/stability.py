"""Draw the experiments of Platte and Driscoll (2006), and a cosine bell on the sphere.

Run `python benchmarks/stability.py [NODES.mat]`. The optional file holds points of the sphere as
`x`. The figure is saved to build/figures/stability.png.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat

import rbfjax as rj

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "helpers"))
import transport as tr  # noqa: E402
from reference import fibonacci_sphere  # noqa: E402

SIZES = np.array([11, 21, 31, 51, 71, 101, 151, 201])


def spectra(ax, title, cases):
    for label, (matrix, bc) in cases.items():
        found = rj.spectrum(matrix, boundary=bc)
        ax.plot(found.eigenvalues.real, found.eigenvalues.imag, ".", markersize=4, label=label)
        print(f"{title}, {label}: {found}")
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.set_title(title)
    ax.legend()


def curves(ax, title, x, cases, log_x=False):
    for label, function in cases.items():
        y = [float(function(value)) for value in x]
        (ax.loglog if log_x else ax.semilogy)(x, y, ".-", label=label)
        print(
            f"{title}, {label}:",
            ", ".join(f"{n:g}: {value:.1e}" for n, value in zip(x, y, strict=True)),
        )
    ax.set_title(title)
    ax.legend()


def with_inflow(pair):
    return pair[1], tr.inflow(pair[0])


def stable(n, beta=2):
    x = rj.stable_nodes(n, beta)
    return x, rj.barycentric_matrix(x, beta)


def equispaced(n):
    x = np.linspace(-1, 1, n)
    return x, tr.collocation(x, rj.Gaussian(1))


def derivative_error(pair, f):
    x, matrix = pair
    return abs(matrix @ f(x) - f(x + 1e-30j).imag * 1e30).max()


def pulse_error(pair):
    x, matrix = pair
    found = tr.carried(matrix, tr.inflow(x), np.exp(-((5 * x - 3.5) ** 10)), 1.0, 1e-3)
    return abs(found - np.exp(-((5 * x + 1.5) ** 10))).max()


def collocation_figures(axes):
    spectra(
        next(axes), "1: equispaced", {f"N = {n}": with_inflow(equispaced(n + 1)) for n in (5, 11)}
    )
    t, sphere = np.arange(14) * np.pi / 7, fibonacci_sphere(100)
    circle = np.c_[np.cos(t), np.sin(t)]
    dx, dy = tr.collocation(circle, rj.InverseQuadratic(1), (rj.Partial(1, 0), rj.Partial(0, 1)))
    along = tr.collocation(sphere, rj.Gaussian(1), tr.ALONG_ROTATION)
    cases = {
        "sphere": tr.rotation(sphere, along),
        "circle": circle[:, :1] * dy - circle[:, 1:] * dx,
    }
    spectra(
        next(axes), "§2.2: no boundary", {name: (matrix, None) for name, matrix in cases.items()}
    )
    runge = {"β = 2": lambda n: derivative_error(stable(n), lambda x: 1 / (1 + 25 * x**2))}
    curves(next(axes), "5: Runge's function", SIZES, runge)
    spectra(
        next(axes),
        "6: stable nodes",
        {f"N = {n}": with_inflow(stable(n + 1)) for n in (30, 50, 70)},
    )

    def radius(n, beta):
        matrix, bc = with_inflow(stable(n, beta))
        return rj.spectrum(matrix, boundary=bc).radius

    cases = {f"β = {beta}": lambda n, beta=beta: radius(n, beta) for beta in (0.1, 1, 10)}
    curves(next(axes), "7: spectral radius", SIZES, cases, log_x=True)
    points, matrix, bc, exact = tr.square_transport(rj.stable_nodes(27, 2), 2)
    rj.plot.spectrum(rj.spectrum(matrix, boundary=bc), ax=next(axes))
    found, ax = tr.carried(matrix, bc, exact(0), 0.7, 0.005), next(axes)
    ax.tricontourf(*points.T, found, 20)
    ax.set_title(f"8: t = 0.7, error {abs(found - exact(0.7)).max():.0e}")


def least_squares_figures(axes):
    def fitted(n, eps, place=lambda t: t):
        return tr.least_squares(place(np.linspace(-1, 1, n)), rj.Multiquadric(eps))

    spectra(
        next(axes),
        "11: least squares",
        {f"c = {c}": with_inflow(fitted(14, 1 / c)) for c in (0.2, 0.5, 1)},
    )
    places = {"equispaced": lambda t: t, "adapted": lambda t: 2 / np.pi * np.arcsin(t)}
    cases = {
        name: lambda n, p=p: derivative_error(fitted(n, 2, p), lambda x: np.tanh(10 * x))
        for name, p in places.items()
    }
    curves(next(axes), "12: tanh 10x", [11, 21, 31, 41], cases)
    sine = {"β = 2": lambda n: derivative_error(tr.arnoldi(n, 2), lambda x: np.sin(np.pi * x))}
    curves(next(axes), "13: Arnoldi, sin πx", SIZES[:7], sine)
    spectra(
        next(axes),
        "14: Arnoldi",
        {f"N = {n}": with_inflow(tr.arnoldi(n + 1, 2)) for n in (30, 50, 70)},
    )
    cases = {
        "least squares": lambda n: pulse_error(tr.arnoldi(n, 1)),
        "stable nodes": lambda n: pulse_error(stable(n, 1)),
    }
    curves(next(axes), "15: transport", SIZES[[1, 3, 5, 6]], cases)
    x, collocated, least = tr.peanut()
    spectra(next(axes), "16: peanut", {"collocation": collocated, "least squares": least})
    ax = next(axes)
    ax.scatter(*x.T, c=tr.membrane(x, *least, [1.0])[0], cmap="coolwarm", s=40)
    ax.set(title="17: membrane at t = 1", aspect="equal")


def bell_figures(axes, nodes):
    bell, bare, damped = tr.cosine_bell(nodes)
    turns, cases = np.arange(1, 11), {}
    for name, matrix in [("none", bare), ("hyperviscosity", damped)]:
        states = tr.evolve(lambda y, matrix=matrix: matrix @ y, bell, 2 * np.pi * turns, 0.02)
        cases[name] = lambda k, states=states: abs(states[k - 1] - bell).max()
    curves(next(axes), "Bell: error by revolution", turns, cases)
    ax, front = next(axes), nodes[:, 1] > 0
    ax.tricontourf(*nodes[front][:, ::2].T, states[-1][front], 20)
    ax.set(title="Bell after ten revolutions", aspect="equal")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rj.ConditioningWarning)
    figure = Figure(figsize=(17, 14), layout="constrained")
    axes = iter(figure.subplots(4, 4).ravel())
    collocation_figures(axes)
    least_squares_figures(axes)
    bell_figures(axes, loadmat(sys.argv[1])["x"] if sys.argv[1:] else fibonacci_sphere(4096))
    (ROOT / "build/figures").mkdir(parents=True, exist_ok=True)
    figure.savefig(ROOT / "build/figures/stability.png", dpi=90)
