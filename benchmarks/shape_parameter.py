"""The experiments of Davydov and Oanh (2011), beside linear finite elements from scikit-fem.

Run `python benchmarks/shape_parameter.py [DOMAIN ...]`.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from skfem.models import laplace

import rbfjax as rj
from rbfjax.pde.schemes.davydov_oanh import SchemeProblem
from rbfjax.shape.multilevel import Multilevel, by_gradient

jax.config.update("jax_enable_x64", True)

SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])


def circle(t):
    return np.stack([np.cos(t), np.sin(t)], axis=1)


DOMAINS = {
    "square": (rj.Polygon(SQUARE), 0.28),
    "disc": (rj.Curve(circle), 0.27),
    "hole": (rj.Curve(circle, holes=[rj.Polygon(0.4 * SQUARE)]), 0.27),
    "polygon": (
        rj.Polygon([(-1, -0.5), (0, -0.9), (0.9, -0.6), (0.5, 0), (0.9, 0.7), (-0.6, 0.8)]),
        0.27,
    ),
}
SOLUTIONS = {
    "u1": lambda x, y: jnp.sin(2 * x * y),
    "u2": lambda x, y: jnp.exp(-(x**2) - y**2),
    "u3": lambda x, y: jnp.sin(np.pi * x) * jnp.sin(np.pi * y),
    "u4": lambda x, y: 2 * x * y * (jnp.sqrt(x**2 + y**2 + 1e-60) - 1),
    "u5": lambda x, y: jnp.exp(-((x - 0.1) ** 2) - 0.5 * y**2),
    "u6": lambda x, y: jnp.sin(2 * np.pi * (x - y)),
    "u7": lambda x, y: jnp.sin(x**3 * y) + jnp.exp(x) - x / (1 + y**2),
    "u8": lambda x, y: jnp.exp(x) * jnp.cos(y),
}
SHAPES = np.r_[np.arange(0, 1.6, 0.05), np.arange(1.6, 4.1, 0.2)]


def with_source(solution):
    def u(p):
        return solution(p[0], p[1])

    return [
        lambda x, run=jax.jit(jax.vmap(each)): np.asarray(run(x))  # noqa: B008
        for each in (u, rj.Laplacian()(u))
    ]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def finite_element_error(domain, node_set, u, f):
    """Linear elements on the Delaunay triangles of the same vertices, with the midpoint rule."""
    x, edge = node_set.nodes, node_set.on_boundary
    cells = Delaunay(x).simplices
    areas = abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])) / 2
    keep = domain.contains(x[cells].mean(axis=1)) & (areas > 1e-12)
    mesh = skfem.MeshTri(x.T.copy(), cells[keep].T.copy())
    matrix = laplace.assemble(skfem.Basis(mesh, skfem.ElementTriP1()))
    loads = -areas[keep] / 3 * f(x[cells[keep]].mean(axis=1))
    load = np.bincount(cells[keep].ravel(), np.repeat(loads, 3), len(x))
    found = skfem.solve(*skfem.condense(matrix, load, x=u(x) * edge, D=np.flatnonzero(edge)))
    return rms((found - u(x))[~edge])


def error(problem, exact, eps):
    return rms((problem.solve(rj.Gaussian(eps)) - exact)[problem.inner])


def scan(problems, exact):
    """By ε and problem: the rms errors of u, of the formula, and of that on symmetric supports.

    The problems differ only in their data, so that they share one matrix for each ε.
    """
    first, found = problems[0], []
    rhs = np.stack([problem.equations(rj.Gaussian(0))[1] for problem in problems], axis=1)
    rays = first.node_set.nodes[first.supports]
    symmetric = abs(rays[:, 1:4] + rays[:, 4:] - 2 * rays[:, :1]).max(axis=(1, 2)) < 1e-9
    for eps in SHAPES:
        rows = first.equations(rj.Gaussian(eps))[0].to_scipy()
        residual = rows @ exact - rhs
        errors = spsolve(rows[:, first.inner].tocsc(), residual), residual, residual[symmetric]
        found.append([np.linalg.norm(each, axis=0) / max(len(each), 1) ** 0.5 for each in errors])
    return np.moveaxis(found, 2, 0)


def bounded(cost, start, bounds):
    return float(minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 2e-3}).x)


def search_cost(problems, search):
    calls = []

    def counting(cost, start, bounds):
        return search(lambda eps: calls.append(1) or cost(eps), start, bounds)

    start = time.perf_counter()
    estimate = Multilevel(problems, False, 5.0, counting).run()
    return f"ε = {estimate.eps:.2f}, {len(calls)} evaluations, {time.perf_counter() - start:.1f} s"


def study(name):
    domain, spacing = DOMAINS[name]
    levels = [rj.generate_nodes(domain, spacing)]
    for _ in range(4):
        levels.append(levels[-1].refine())
    safe = [rj.safe_shape(each.nodes, each.on_boundary) for each in levels]
    print(f"\n## {name}\n\ninterior nodes", [int((~each.on_boundary).sum()) for each in levels])
    print("safe ε", np.round(safe, 3).tolist())
    print("\n| u | Set | FEM | ε = 0 | Best | Best ε | Within 2× | ε for Δ | Symmetric | 1a | 1b |")
    print("| --- " * 11 + "|")
    data = {label: with_source(solution) for label, solution in SOLUTIONS.items()}
    chosen = {
        label: [rj.estimate_shape(levels[:4], f, u, compare=c) for c in ("solution", "derivative")]
        for label, (u, f) in data.items()
    }
    for number, level in enumerate(levels, 1):
        problems = [SchemeProblem(level, f, u, rj.Multipoint()) for u, f in data.values()]
        exact = np.stack([u(level.nodes) for u, _ in data.values()], axis=1)
        for label, problem, u, errors in zip(
            data, problems, exact.T, scan(problems, exact), strict=True
        ):
            least, best = errors[:, 0].min(), SHAPES[errors.argmin(axis=0)]
            good = SHAPES[errors[:, 0] <= 2 * least]
            estimates = [
                f"{e.eps:.2f}, {error(problem, u, e.eps):.1e}" if e.converged else "failed"
                for e in chosen[label]
            ]
            print(
                f"| {label} | {number} | {finite_element_error(domain, level, *data[label]):.1e} "
                f"| {errors[0, 0]:.1e} | {least:.1e} | {best[0]:.2f} "
                f"| {good.min():.2f}–{good.max():.2f} | {best[1]:.2f} "
                f"| {best[2] if errors[0, 2] else np.nan:.2f} | {' | '.join(estimates)} |",
                flush=True,
            )
    u, f = with_source(SOLUTIONS["u3"])
    problems = [SchemeProblem(each, f, u, rj.Multipoint()) for each in levels[:4]]
    for label, search in [("gradient", by_gradient), ("bounded scalar", bounded)]:
        print(f"Algorithm 1a on u3, {label} search, warm: {search_cost(problems, search)}")


if __name__ == "__main__":
    for name in sys.argv[1:] or DOMAINS:
        study(name)
        jax.clear_caches()
