"""The main job: solve a Poisson problem, and optimise ε by the gradient of its error."""

import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import (
    ConditioningWarning,
    Direct,
    Gaussian,
    Laplacian,
    NodeSet,
    discretize,
    nearest,
    optimize_shape,
    plot,
    solve_poisson,
)
from .meshes import read_nodes
from .numerics.arrays import HostNodes
from .numerics.optional import require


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


def _stencils_per_second(nodes: HostNodes, at: HostNodes, size: int, eps: float) -> float:
    """Warm, neighbour search included, on the points repeated to about 5000 stencils."""
    points, seconds = np.tile(at, (max(5000 // len(at), 1), 1)), 0.0
    for _ in range(2):
        start = time.perf_counter()
        stencils = nearest(nodes, size, at=points)
        jax.block_until_ready(discretize(Laplacian(), stencils, Gaussian(eps)))
        seconds = time.perf_counter() - start
    return len(points) / seconds


def run(mesh: str | None, chosen_size: int | None, output: Path) -> None:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(11, 4.4), layout="constrained")
    node_set = starfish() if mesh is None else read_nodes(mesh)
    nodes, on_boundary = node_set.nodes, node_set.on_boundary
    count, dim = nodes.shape
    if on_boundary.all():
        raise ValueError(f"{mesh} has no interior node. Refine the mesh.")
    size: int = chosen_size or min([7, 21, 35][dim - 1], count)

    # The exact solution is Π sin(π x_k), with a mesh scaled to span [-1, 1].
    center = 0.0 if mesh is None else (nodes.min(axis=0) + nodes.max(axis=0)) / 2
    unit = 1.0 if mesh is None else np.ptp(nodes, axis=0).max() / 2
    exact = np.sin(np.pi * (nodes - center) / unit).prod(axis=1)
    source = -dim * (np.pi / unit) ** 2 * exact

    def error(eps: Array | float, method: Direct | None = None) -> Array:
        kernel = Gaussian(eps)
        u = solve_poisson(nodes, on_boundary, source, exact, kernel, size=size, method=method)
        return jnp.sqrt(jnp.mean((u - exact)[~on_boundary] ** 2))

    def direct_error(eps: float) -> float:
        with warnings.catch_warnings(action="ignore", category=ConditioningWarning):
            try:
                return float(error(eps, Direct()))
            except (RuntimeError, ValueError):
                return np.nan

    print(f"{count} nodes in {dim}-D, {np.sum(~on_boundary)} interior, stencils of {size}")
    best = optimize_shape(error, 0.0)
    scan = np.geomspace(min(0.02 / unit, best.eps or np.inf), 4 * max(best.eps, 1 / unit), 60)
    small = 0.1 / unit
    rows = [
        ("RBF-QR, flat limit", 0.0, error(0.0)),
        ("RBF-QR, optimum", best.eps, best.loss),
        ("direct, optimum", best.eps, direct_error(best.eps)),
        ("RBF-QR, small eps", small, error(small)),
        ("direct, small eps", small, direct_error(small)),
    ]
    for name, eps, value in rows:
        result = f"{value:.3e}" if np.isfinite(value) else "none: the matrix is singular"
        print(f"{name:19} eps = {eps:<8.4g} rms error {result}")
    print(f"{'Converged' if best.converged else 'Not converged'}: {best.reason}")
    rate = _stencils_per_second(nodes, nodes[~on_boundary], size, best.eps)
    print(f"{rate:,.0f} stencils per second")

    u = solve_poisson(nodes, on_boundary, source, exact, Gaussian(best.eps), size=size)
    left = figure.add_subplot(1, 2, 1, projection="3d" if dim == 3 else None)
    if dim == 3:  # The boundary would hide the rest.
        plot.nodes(nodes[on_boundary], ax=left)
        plot.field(nodes[~on_boundary], (u - exact)[~on_boundary], label="u − exact", ax=left)
    else:
        plot.field(node_set, u - exact, label="u − exact", ax=left)
    left.set_title(f"Error at ε = {best.eps:.3g}")

    right = figure.add_subplot(1, 2, 2)
    right.plot(max(best.eps, scan[0]), best.loss, "k*", markersize=11, label="optimum", zorder=3)
    plot.error_curve(scan, direct_error, ax=right, label="direct solve", c="C3", ls=":", marker=".")
    plot.error_curve(np.r_[0, scan], error, ax=right, label="RBF-QR", color="C0")
    right.set(ylabel="rms error", title=f"Poisson error, stencils of {size}")
    figure.savefig(output, dpi=110)
    print(f"Saved {output}")
