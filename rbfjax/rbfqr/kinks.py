"""Autodiff at a point that is a node, for kernels of finite smoothness."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..kernels.base import Kernel
from ..operators.base import Operator
from ..operators.composite import Composite
from ..runtime.alarms import raise_if
from ..runtime.arrays import is_traced
from ..runtime.programs import program
from ..runtime.settings import in_float64

PointSets = Float[Array, "*stencils m dim"]
NodeSets = Float[Array, "*stencils n dim"]

_MESSAGE = (
    "Autodiff asks for a derivative that `kernel` does not have at its centre, and a point lies on "
    "a node. Choose a smoother kernel, or move the point off the node."
)


def _order_at_points(op: Operator) -> int:
    return max(
        _order_at_points(d.outer) if isinstance(d, Composite) else d.order for _, d in op.terms()
    )


@program
def _touch(points: PointSets, nodes: NodeSets) -> Bool[Array, "*stencils m"]:
    return (points[..., None, :] == nodes[..., None, :, :]).all(axis=-1).any(axis=-1)


@eqx.filter_custom_jvp
def _guarded(points: PointSets, nodes: NodeSets, *, spare: int, throw: bool) -> PointSets:
    """The points, which may be differentiated `spare` times."""
    return points


@_guarded.def_jvp
@in_float64
def _(primals: tuple, tangents: tuple, *, spare: int, throw: bool) -> tuple[PointSets, PointSets]:
    (points, nodes), (moved_points, moved_nodes) = primals, tangents
    # When both move, a point on a node is taken to stay on it.
    if (moved_points is None) != (moved_nodes is None):
        points = _guarded(points, nodes, spare=spare - 1, throw=throw)
        if spare == 0:
            touching = _touch(*jax.lax.stop_gradient(primals))
            points = raise_if(points, touching, _MESSAGE, throw=throw)
    return points, jnp.zeros_like(points) if moved_points is None else moved_points


def guard_kinks(
    points: PointSets,
    nodes: Float[Array, "n dim"],
    kernel: Kernel,
    ops: tuple[Operator, ...],
    throw: bool,
    indices: Array | None = None,
    spent: int = 0,
) -> PointSets:
    """The points, with an error if autodiff exceeds the kernel's smoothness at one of the nodes.

    `indices` lists the nodes of each stencil. Derivative data have `spent` one order.
    """
    spare = kernel.smoothness - spent - max(map(_order_at_points, ops))
    if not (0 <= spare < jnp.inf and is_traced(points, nodes)):
        return points
    nodes = nodes if indices is None else jnp.asarray(nodes)[indices]
    return _guarded(jnp.asarray(points), jnp.asarray(nodes), spare=int(spare), throw=throw)
