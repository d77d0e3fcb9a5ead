"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and all but
`animation` return them."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .domains.cells.triangulation import triangulation_of
from .domains.nodeset import NodeSet
from .geometry.neighbors import Stencils, nearest_images, whole
from .geometry.search import closest
from .pde.evolution.eigenvalues import Spectrum, amplification
from .runtime.arrays import ArrayLike, HostNodes, Input
from .runtime.inputs import as_array, as_field, as_integer, as_nodes, as_positive
from .runtime.optional import require

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

__all__ = ["animation", "error_curve", "field", "nodes", "spectrum", "stencil", "streamlines"]

# Streamlines follow the velocity on a grid with so many points along each side.
_STREAM_GRID = 400


def _axes(ax: Any, dim: int = 2) -> Any:
    if ax is None:
        figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
        return figure.add_subplot(projection="3d" if dim == 3 else None)
    if (dim == 3) != (ax.name == "3d"):
        raise ValueError('`ax` must have projection="3d" for 3-D nodes, and only for those.')
    return ax


def _positions(nodes: Input) -> HostNodes:
    return nodes.nodes if isinstance(nodes, NodeSet) else np.asarray(as_nodes("nodes", nodes))


def _dots(ax: Any, x: HostNodes, style: str = ".", **options: Any) -> None:
    ax.plot(*(np.c_[x, 0 * x] if x.shape[1] == 1 else x).T, style, **options)
    if x.shape[1] > 1:
        ax.set_aspect("equal")


def nodes(nodes: NodeSet | ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """(n, dim) nodes, or a `NodeSet` with a colour for each part and group."""
    x = _positions(nodes)
    axes = _axes(ax, x.shape[1])
    parts = nodes.groups | nodes.parts if isinstance(nodes, NodeSet) else {}
    _dots(axes, x, color="0.6", markersize=3)
    for name, mask in parts.items():
        _dots(axes, x[mask], markersize=5, label=name)
    if parts:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes


def stencil(stencils: Stencils, row: int, *, ax: "Axes | None" = None) -> "Axes":
    """One stencil, as rays from its point to its nodes. New axes show all nodes too."""
    if not isinstance(stencils, Stencils):
        raise TypeError(f"`stencils` is a {type(stencils).__name__}. Pass rj.nearest(nodes, size).")
    stencils = whole(stencils)
    row = as_integer("row", row, 0, len(stencils.points) - 1)
    point, x = np.asarray(stencils.points[row]), np.asarray(stencils.nodes[stencils.indices[row]])
    if stencils.period is not None:
        x = nearest_images(x, point, np.asarray(stencils.period))
    axes = nodes(stencils.nodes) if ax is None else _axes(ax, len(point))
    rays = np.stack(np.broadcast_arrays(x, point), axis=1).reshape(-1, len(point))
    _dots(axes, rays, ".-", linewidth=0.6, markersize=6)
    _dots(axes, point[None], "k*")
    return axes


def _triangles(nodes: Input) -> Any:
    """The solvers' own, or Delaunay's without those that bridge a hole or a notch."""
    x, triangulation = _positions(nodes), require("matplotlib.tri", "plot").Triangulation
    with contextlib.suppress(ValueError):
        if isinstance(nodes, NodeSet):
            return triangulation(*x.T, triangulation_of(nodes).cells)
    mesh = triangulation(*x.T)
    corners = x[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    spacing = closest(x, x, min(7, len(x)))[0][:, -1]
    outside = longest > 3 * spacing[mesh.triangles].max(axis=1)
    mesh.set_mask(outside)
    return mesh


def _with_colours(values: np.ndarray, options: dict) -> dict:
    low, high, size = values.min(), values.max(), abs(values).max()
    if "norm" in options:
        return options
    if min(-low, high) > 0.1 * size:
        return {"cmap": "coolwarm", "vmin": -size, "vmax": size, **options}
    return {"vmin": low, "vmax": high, **options}


def field(
    nodes: NodeSet | ArrayLike,
    values: ArrayLike,
    *,
    label: str = "",
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Real (n,) values at nodes or on a `NodeSet`: a curve, a shaded region, or dots in 3-D.

    Values of both signs get colours that are symmetric about 0. `options` go to matplotlib.
    """
    x = _positions(nodes)
    values, dim = np.asarray(as_field("values", as_array("values", values), len(x))), x.shape[1]
    if values.ndim != 1:
        raise ValueError(f"`values` has shape {values.shape}. Draw one column at a time.")
    axes = _axes(ax, dim)
    if dim == 1:
        order = np.argsort(x[:, 0])
        axes.plot(x[order, 0], values[order], **{"marker": ".", "label": label, **options})
        return axes
    options = _with_colours(values, options)
    if dim == 2 and np.linalg.matrix_rank(x - x[0]) == 2:
        drawn = axes.tripcolor(_triangles(nodes), values, **{"shading": "gouraud", **options})
    else:
        drawn = axes.scatter(*x.T, c=values, **options)
    axes.set_aspect("equal")
    axes.figure.colorbar(drawn, ax=axes, label=label, pad=0.1 if dim == 3 else 0.03, shrink=0.8)
    return axes


def streamlines(
    nodes: NodeSet | ArrayLike, velocity: ArrayLike, *, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """The streamlines of a 2-D velocity: the first two columns of (n, k) values, as from a flow.

    `options`, such as `density` and `color`, go to matplotlib's `streamplot`.
    """
    x = _positions(nodes)
    values = np.asarray(as_field("velocity", as_array("velocity", velocity), len(x)))
    if x.shape[1] != 2 or values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(
            f"`velocity` has shape {values.shape} on nodes in {x.shape[1]}-D. Streamlines are "
            "drawn in 2-D, from (n, 2) values. In 3-D use rj.write_fields and ParaView."
        )
    axes, triangles, (low, high) = _axes(ax), _triangles(nodes), (x.min(axis=0), x.max(axis=0))
    grid = np.meshgrid(*np.linspace(low, high, _STREAM_GRID).T)
    interpolator = require("matplotlib.tri", "plot").LinearTriInterpolator
    on_grid = (interpolator(triangles, own)(*grid) for own in values.T[:2])
    sides = (high - low) / np.sqrt(np.prod(high - low))
    axes.streamplot(
        *grid,
        *on_grid,
        **{"linewidth": 0.7, "color": "0.2", "density": tuple(np.maximum(sides, 0.1)), **options},
    )
    axes.set_aspect("equal")
    return axes


def animation(
    nodes: NodeSet | ArrayLike,
    values: ArrayLike,
    times: ArrayLike | None = None,
    *,
    label: str = "",
    fps: float = 12,
    ax: "Axes | None" = None,
    **options: Any,
) -> "FuncAnimation":
    """A `field` for each row of (frames, n) values, as from `rj.evolve`, on one scale.

    It plays as the last value of a notebook's cell, and has matplotlib's `save`. The `times` go
    into the titles.
    """
    x, frames = _positions(nodes), np.asarray(as_array("values", values))
    shown = None if times is None else np.ravel(as_array("times", times))
    if (
        frames.shape[1:] != (len(x),)
        or len(frames) == 0
        or (shown is not None and len(shown) != len(frames))
    ):
        raise ValueError(
            f"`values` has shape {frames.shape}. Pass a row of {len(x)} for each of the `times`, "
            "one column of a system at a time."
        )
    is_curve = x.shape[1] == 1
    options = options if is_curve else _with_colours(frames, options)
    axes: Any = field(nodes, frames[0], label=label, ax=ax, **options)
    drawn = axes.lines[-1] if is_curve else axes.collections[-1]
    if is_curve:
        axes.update_datalim([(x[0, 0], frames.min()), (x[0, 0], frames.max())])
        axes.autoscale_view()

    def show(k: int) -> None:
        if is_curve:
            drawn.set_ydata(frames[k, np.argsort(x[:, 0])])
        else:
            drawn.set_array(frames[k])
        axes.set_title("" if shown is None else f"t = {shown[k]:.4g}")

    player = require("matplotlib.animation", "plot").FuncAnimation
    played = player(axes.figure, show, len(frames), interval=1000 / as_positive("fps", fps))
    played._repr_html_ = played.to_jshtml
    if "inline" in (pyplot := require("matplotlib.pyplot", "plot")).get_backend():
        pyplot.close(axes.figure)  # Or the notebook would show a still picture too.
    return played


def error_curve(
    eps: ArrayLike,
    errors: ArrayLike | Callable[[float], ArrayLike],
    *,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Errors against ε on logarithmic axes. `options`, such as `label`, go to matplotlib.

    `errors` is an array or a function of one ε. NaN leaves a gap, and ε = 0 is a level line.
    """
    eps = np.ravel(as_array("eps", eps))
    errors = np.asarray([errors(e) for e in eps] if callable(errors) else errors, float)
    if errors.shape != eps.shape:
        raise ValueError(f"`errors` has shape {errors.shape}. Give one number for each `eps`.")
    axes, order = _axes(ax), np.argsort(eps)
    shown = order[eps[order] > 0]
    (line,) = axes.loglog(eps[shown], abs(errors[shown]), **options)
    for flat in errors[eps == 0][:1]:
        axes.axhline(
            abs(flat), color=line.get_color(), linewidth=0.6, linestyle="--", label="ε = 0"
        )
    axes.set(xlabel="ε", ylabel="error")
    ticker = require("matplotlib.ticker", "plot")
    if len(shown) and eps[shown[-1]] < 30 * eps[shown[0]]:  # The default labels would overlap.
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    if "label" in options:
        axes.legend()
    return axes


def spectrum(
    values: Spectrum,
    *,
    step: float | None = None,
    method: str = "rk4",
    order: int = 1,
    ax: "Axes | None" = None,
) -> "Axes":
    """The eigenvalues times `step` over the stability region of "rk4" or "leapfrog".

    The default step is the largest stable one, or 1 over the spectral radius if none is stable.
    """
    if not isinstance(values, Spectrum):
        raise TypeError(f"`values` is a {type(values).__name__}. Pass rj.spectrum(operator).")
    axes, rates = _axes(ax), values.rates(order)
    if step is None:
        step = values.max_step(method, order=order)
        step = step if 0 < step < np.inf else 1 / (abs(rates).max() or 1)
    x, y = np.mgrid[-3:1:200j, -3.2:3.2:200j]
    if method == "leapfrog":
        axes.plot([0, 0], [-order, order], color="0.75", linewidth=5, solid_capstyle="butt")
    else:
        axes.contourf(x, y, amplification(method, x + 1j * y), [0, 1], colors=["0.9"])
    axes.axvline(0, color="0.5", linewidth=0.6)
    growing = np.real(rates) > 1e-8 * abs(rates).max()
    for shown, color in ((step * rates[~growing], "C0"), (step * rates[growing], "C3")):
        axes.plot(np.real(shown), np.imag(shown), ".", color=color, markersize=4)
    axes.set(xlabel="Re λ Δt", ylabel="Im λ Δt", title=f"{method}, Δt = {step:.3g}")
    return axes
