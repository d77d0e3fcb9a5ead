"""The tables of docs/boundary-value-problems.md: what the solvers give with their defaults.

    python benchmarks/boundary_values.py [errors] [oversampling] [cost] [--mesh box.msh]

`--mesh` adds a tetrahedral mesh and its refinements; the manual uses scikit-fem's box.msh.
"""

import argparse
import time
import warnings
from functools import cache

import jax
import numpy as np
import scipy

import rbfjax as rj
from rbfjax.demo import starfish

jax.config.update("jax_enable_x64", True)

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
DOMAINS = {
    "plate": rj.Polygon(SQUARE, holes=[rj.Curve(lambda t: 0.4 * np.c_[np.cos(t), np.sin(t)])]),
    "L-shape": rj.Polygon([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]),
    "slot": rj.Polygon([*SQUARE[:2], (1, -0.01), (0, -0.01), (0, 0.01), (1, 0.01), *SQUARE[2:]]),
    "starfish": None,
    "ball": rj.SignedDistance(lambda x: np.linalg.norm(x, axis=1) - 1, [-1.1] * 3, [1.1] * 3),
}
KERNELS = {f"ε = {eps}": {"kernel": rj.Gaussian(eps)} for eps in (0, 0.5, 1)}
KERNELS["r⁵, degree 4"] = {"kernel": rj.Polyharmonic(5), "degree": 4}
LEVELS, HEAT_STEPS = range(3), 100


@cache
def nodes_of(name, level):
    if name == "starfish":
        return starfish(0.0845 / 2**level)
    if name in DOMAINS:
        return rj.generate_nodes(DOMAINS[name], (0.36 if name == "ball" else 0.1) / 2**level)
    return nodes_of(name, level - 1).refine() if level else rj.read_nodes(name)


def smooth(x):
    """u = sin(k·x + 0.3) exp(a·x) + cos(l·x), its gradient and its Laplacian."""
    k, a, ell = np.array([[2, 1, 1.3], [0, 0.5, -0.3], [-1.1, 2.3, 0.7]])[:, : x.shape[1]]
    waves = np.c_[-1j * np.exp(x @ (a + 1j * k) + 0.3j), np.exp(1j * x @ ell)]
    rates = np.stack([a + 1j * k, 1j * ell])
    return waves.sum(axis=1).real, (waves @ rates).real, (waves @ (rates**2).sum(axis=1)).real


def corner(x):
    """u = r^(2/3) sin(2θ/3), whose gradient is infinite at the L-shape's inner corner."""
    z = (x @ [1, 1j] + 1e-14) * np.exp(-0.75j * np.pi)
    slope = 2 / 3 * z ** (-1 / 3) * np.exp(-0.25j * np.pi)
    return (1j * z ** (2 / 3)).imag, np.c_[slope.imag, slope.real], 0


class Case:
    """Poisson's equation. With `mixed`, the boundary beyond a tilted plane has Neumann data."""

    def __init__(self, name, level, mixed, solution=smooth):
        given = nodes_of(name, level)
        x = given.nodes
        flux = given.on_boundary & ((x - x.mean(axis=0)) @ [1, 0.3, 0.2][: x.shape[1]] > 0) & mixed
        self.nodes = rj.NodeSet(
            x, {"value": given.on_boundary & ~flux, "flux": flux}, given.normals
        )
        self.exact, gradient, self.f = solution(x)
        slope = (gradient * given.normals).sum(axis=1)
        self.conditions = {"value": rj.Dirichlet(self.exact), "flux": rj.Neumann(slope)}
        self.arguments = self.nodes, rj.Laplacian(), self.f, self.conditions

    def _rms(self, u):
        return np.sqrt(np.mean((np.asarray(u) - self.exact) ** 2))

    def error(self, **options):
        return self._rms(rj.solve_bvp(*self.arguments, **options))

    def error_and_estimate(self, **options):
        found = rj.estimate_error(*self.arguments, **options)
        return self._rms(found.solution), float(found.rms)

    def heat(self, step, **options):
        """The rms after backward Euler steps from noise, over that at the start."""
        equation = [rj.Identity(), (-step, rj.Laplacian())]
        system = rj.assemble(self.nodes, equation, self.conditions, **options)
        u = start = np.random.default_rng(0).normal(size=len(self.exact))
        for _ in range(HEAT_STEPS):
            u = system.solve(u, 0)
        return np.linalg.norm(u) / np.linalg.norm(start)


def short(value):
    return f"{value:.0e}".replace("e-0", "e-")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def errors(names):
    """The finest level has a coarser scan, and heat steps with one kernel only."""
    row("Domain", "Nodes", "Conditions", *KERNELS, "Least gain", "Spike", "Heat")
    ratios, regrets = [], []
    for name, mixed in ((name, mixed) for name in names for mixed in (False, True)):
        table, spike, heat = [], 0, 0
        for level in LEVELS:
            case, finest = Case(name, level, mixed), level == LEVELS[-1]
            scan = np.linspace(0, 1, 11 if finest else 21).round(2)
            found = np.array([case.error_and_estimate(kernel=rj.Gaussian(eps)) for eps in scan])
            *_, spline = KERNELS.values()
            pairs = np.r_[found[np.isin(scan, (0, 0.5, 1))], [case.error_and_estimate(**spline)]]
            table.append(pairs[:, 0])
            ratios += list(pairs[:, 1] / pairs[:, 0])
            regrets.append(found[found[:, 1].argmin(), 0] / found[:, 0].min())
            spike = max(spike, found[scan <= 0.6, 0].max() / np.median(found[scan <= 0.6, 0]))
            for options in list(KERNELS.values())[:: 4 if finest else 1]:
                heat = max(heat, *(case.heat(10.0**-k, **options) for k in range(1, 7)))
        table = np.array(table)
        row(
            name.rpartition("/")[2],
            ", ".join(str(len(nodes_of(name, level).nodes)) for level in LEVELS),
            "mixed" if mixed else "Dirichlet",
            *(", ".join(map(short, column)) for column in table.T),
            *(f"{value:.1f}" for value in ((table[:-1] / table[1:]).min(), spike)),
            f"{heat:.2f}",
        )
    ratios, regrets = np.array(ratios), np.array(regrets)
    print(
        f"Estimate over error: {ratios.min():.2f} to {ratios.max():.2f}, and within ten times in "
        f"{np.sum(abs(np.log10(ratios)) <= 1)} of {len(ratios)}. At its best ε the error is within "
        f"three times the least in {np.sum(regrets <= 3)} of {len(regrets)}, at worst "
        f"{regrets.max():.1f} times."
    )


def seconds(function, repeat=3):
    times = []
    for k in range(repeat + 1):
        start = time.perf_counter()
        jax.block_until_ready(function(k))
        times.append(time.perf_counter() - start)
    return min(times[1:])


def oversampling(names):
    """Geometric means over the four kernels and the first two levels; times on the second."""
    row("Domain", "Conditions", "Error of collocation over oversample=3", "Time of that over it")
    for name, mixed in ((name, mixed) for name in names for mixed in (False, True)):
        cases = [Case(name, level, mixed) for level in LEVELS[:2]]
        gains = [
            case.error(oversample=1, **options) / case.error(oversample=3, **options)
            for case in cases
            for options in KERNELS.values()
        ]
        plain, over = (
            seconds(
                lambda k, n=n, c=cases[1]: c.error(kernel=rj.Gaussian(0.5 + k / 9), oversample=n)
            )
            for n in (1, 3)
        )
        gain = f"{scipy.stats.gmean(gains):.1f} ({min(gains):.1f} to {max(gains):.1f})"
        row(name.rpartition("/")[2], "mixed" if mixed else "Dirichlet", gain, f"{over / plain:.1f}")
    for n in (1, 3):
        cases = (Case("L-shape", level, False, corner) for level in range(4))
        found = (case.error_and_estimate(kernel=rj.Gaussian(0.5), oversample=n) for case in cases)
        row(f"Singular, oversample={n}", *(f"{a:.1e} (estimate {b:.1e})" for a, b in found))


def cost(names):
    row("Domain", "Nodes", "Stencils changed", "Choice over weights", "Error over that of nearest")
    for name in names:
        case = Case(name, LEVELS[-1], False)
        nodes, size = case.nodes, {2: 25, 3: 45}[case.nodes.nodes.shape[1]]
        chosen, nearest = nodes.stencils(size), rj.nearest(nodes.nodes, size)
        changed = np.mean((np.sort(chosen.indices) != np.sort(nearest.indices)).any(axis=1))
        choice = seconds(lambda _, s=size, n=nodes: n.stencils(s), 1)
        weights = seconds(lambda _, s=chosen: rj.discretize(rj.Laplacian(), s, rj.Gaussian(0.5)), 1)
        with warnings.catch_warnings(action="ignore"):
            losses = [case.error(**k) / case.error(size=size, **k) for k in [*KERNELS.values()][:3]]
        cells = (
            f"{changed:.0%}",
            f"{choice / weights:.1f}",
            f"{min(losses):.2g} to {max(losses):.2g}",
        )
        row(name.rpartition("/")[2], len(nodes.nodes), *cells)

    nodes = rj.generate_nodes(rj.Polygon(SQUARE), 0.0215)
    inner, u = ~nodes.on_boundary, np.cos(np.pi * nodes.nodes / 2).prod(axis=1)
    step = rj.Identity() - 1e-3 * rj.Laplacian()
    system = rj.assemble(nodes, step, rj.Dirichlet(0), rj.Gaussian(1.0))
    matrix = rj.discretize(step, nodes.stencils(25), rj.Gaussian(1.0)).to_scipy()[inner][:, inner]
    factors = scipy.sparse.linalg.splu(matrix.tocsc())
    march = jax.jit(lambda s, u: jax.lax.scan(lambda u, _: (s.solve(u), None), u, length=20)[0])
    theirs = seconds(lambda _: factors.solve(u[inner]), 20)
    eager, scanned = (
        seconds(lambda _: system.solve(u), 20),
        seconds(lambda _: march(system, u)) / 20,
    )
    print(
        f"An implicit step on {len(u)} nodes over SciPy's solve with splu ({theirs * 1e3:.1f} ms): "
        f"{eager / theirs:.2f} by itself, {scanned / theirs:.2f} in a scan."
    )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (errors, oversampling, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--mesh", action="append", default=[])
    parser.add_argument("--domains", nargs="*", default=list(DOMAINS), choices=list(DOMAINS))
    options = parser.parse_args()
    for table in options.tables:
        tables[table](options.domains + options.mesh)
