"""The main job: solve a Poisson problem, and optimise ε by the gradient of its error."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import ConditioningWarning, Direct, Gaussian, NodeSet, optimize_shape, plot, solve_poisson
from .io.meshes import read_nodes
from .runtime.arrays import HostNodes
from .runtime.optional import require
from .shape.optimize import ShapeResult

# 2,253 nodes: fine enough that the best ε is out of a direct solve's reach.
_FINE_SPACING = 0.033


def starfish(spacing: float = 0.0845) -> NodeSet:
    """Nodes in r < 0.8 + 0.1 (sin 6θ + sin 3θ), the domain of Larsson et al. (2013), §5.4."""

    def radius(theta: np.ndarray) -> np.ndarray:
        return 0.8 + 0.1 * (np.sin(6 * theta) + np.sin(3 * theta))

    theta = np.linspace(0, 2 * np.pi, 4001)
    curve = radius(theta) * np.exp(1j * theta)
    length = np.r_[0, np.cumsum(abs(np.diff(curve)))]
    steps = np.linspace(0, length[-1], round(length[-1] / spacing), endpoint=False)
    angles = np.interp(steps, length, theta)
    i, j = np.mgrid[-2 / spacing : 2 / spacing, -2 / spacing : 2 / spacing].reshape(2, -1)
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, (len(i), 2)) @ [1, 1j]
    inner = spacing * (i + j * np.exp(1j * np.pi / 3) + jitter)
    inner = inner[abs(inner) < radius(np.angle(inner))]
    inner = inner[abs(inner[:, None] - curve).min(axis=1) > 0.45 * spacing]
    nodes = np.r_[inner, radius(angles) * np.exp(1j * angles)]
    outward = np.r_[0 * inner, -1j * np.interp(angles, theta, np.gradient(curve))]
    parts = {"boundary": np.arange(len(nodes)) >= len(inner)}
    return NodeSet(np.c_[nodes.real, nodes.imag], parts, np.c_[outward.real, outward.imag])


class _Poisson:
    """Δu = f for u = Π sin(π x_k), with the nodes' units scaled so that `unit` becomes 1."""

    def __init__(self, node_set: NodeSet, center: HostNodes | float, unit: float, size: int):
        self.node_set, self.unit, self.size = node_set, unit, size
        self.exact = np.sin(np.pi * (node_set.nodes - center) / unit).prod(axis=1)
        self.source = -node_set.nodes.shape[1] * (np.pi / unit) ** 2 * self.exact

    def errors(self, eps: Array | float, method: Direct | None = None) -> Array:
        nodes, on_boundary = self.node_set.nodes, self.node_set.on_boundary
        data = self.source, self.exact, Gaussian(eps)
        return solve_poisson(nodes, on_boundary, *data, size=self.size, method=method) - self.exact

    def rms(self, eps: Array | float, method: Direct | None = None) -> Array:
        return jnp.sqrt(jnp.sum(self.errors(eps, method) ** 2) / np.sum(~self.node_set.on_boundary))

    def direct_rms(self, eps: float) -> float:
        """NaN where the kernel matrix is singular."""
        with warnings.catch_warnings(action="ignore", category=ConditioningWarning):
            try:
                return float(self.rms(eps, Direct()))
            except (RuntimeError, ValueError):
                return np.nan


def _draw(
    problem: _Poisson, best: ShapeResult, scan: np.ndarray, direct: np.ndarray, output: Path
) -> None:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(11, 4.4), layout="constrained")
    node_set, errors = problem.node_set, np.asarray(problem.errors(best.eps))
    nodes, inner = node_set.nodes, ~node_set.on_boundary
    left = figure.add_subplot(1, 2, 1, projection="3d" if nodes.shape[1] == 3 else None)
    if nodes.shape[1] == 3:  # The boundary would hide the rest.
        plot.nodes(nodes[~inner], ax=left)
        plot.field(nodes[inner], errors[inner], label="u − exact", ax=left)
    else:
        plot.field(node_set, errors, label="u − exact", ax=left)
    left.locator_params(nbins=5)
    left.set_title(f"Error at ε = {best.eps:.3g}")

    right = figure.add_subplot(1, 2, 2)
    right.plot(max(best.eps, scan[0]), best.loss, "k*", markersize=11, label="optimum", zorder=3)
    plot.error_curve(scan, direct, ax=right, label="direct solve", c="C3", ls=":", marker=".")
    tried, first = np.unique(best.history.eps, return_index=True)
    shown = (tried == 0) | (tried >= scan[0])
    plot.error_curve(
        tried[shown], best.history.loss[first][shown], ax=right, label="RBF-QR", color="C0"
    )
    right.set(ylabel="rms error", title=f"Poisson error, stencils of {problem.size}")
    figure.savefig(output, dpi=110)


def run(mesh: str | None, chosen_size: int | None, output: Path) -> None:
    node_set = starfish(_FINE_SPACING) if mesh is None else read_nodes(mesh)
    nodes, interior = node_set.nodes, np.sum(~node_set.on_boundary)
    count, dim = nodes.shape
    if interior == 0:
        raise ValueError(f"{mesh} has no interior node. Refine the mesh.")
    size: int = chosen_size or min([7, 32, 35][dim - 1], count)
    center = 0.0 if mesh is None else (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    unit = 1.0 if mesh is None else np.ptp(nodes, axis=0).max() / 2
    problem = _Poisson(node_set, center, unit, size)
    print(f"Poisson's equation on {count} nodes in {dim}-D, with stencils of {size}", flush=True)

    best = optimize_shape(problem.rms, 1 / unit, tolerance=1e-2)
    scan = np.geomspace(min(0.05 / unit, best.eps or np.inf), 6 * max(best.eps, 1 / unit), 15)
    scan = np.unique(np.r_[scan, best.eps or scan[0]])
    direct = np.array([problem.direct_rms(eps) for eps in scan])
    least = np.argmin(np.nan_to_num(direct, nan=np.inf))
    rows = [
        ("RBF-QR, flat limit", 0.0, problem.rms(0.0)),
        ("RBF-QR, optimum", best.eps, best.loss),
        ("direct, same eps", best.eps, problem.direct_rms(best.eps)),
        ("direct, its best", scan[least], direct[least]),
    ]
    for name, eps, value in rows:
        result = f"{value:.1e}" if np.isfinite(value) else "none: the matrix is singular"
        print(f"{name:19} eps = {eps:<8.3g} rms error {result}")
    print(f"{'Converged' if best.converged else 'Not converged'}: {best.reason}")
    if direct[least] > 2 * best.loss:
        print(f"The direct solve's best error is {direct[least] / best.loss:.0f} times RBF-QR's.")
    else:
        print("On these nodes a direct solve comes close to the optimum. Try a finer mesh.")
    try:
        _draw(problem, best, scan, direct, output)
    except ImportError as error:
        print(f"No plot. {error}")
    else:
        print(f"Saved {output}")
