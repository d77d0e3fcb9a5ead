"""Boundary conditions node by node, and the ghost nodes of those that hold a derivative."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import HostNodes, Input, is_traced
from ..geometry.nodeset import Mask, NodeSet
from ..geometry.search import closest
from .terms import Condition, Dirichlet, Neumann, values_at


class Assigned(NamedTuple):
    """a u + b ∂u/∂n = g at each boundary node. `anchored` says whether any `a` may be nonzero."""

    dirichlet: Mask
    flux: Mask
    a: Float[Array, " n"]
    b: Float[Array, " n"]
    g: Float[Array, " n"]
    anchored: bool


def may_be_nonzero(values: Input) -> bool:
    return is_traced(values) or bool(np.any(values))


def _by_part(conditions: Input, node_set: NodeSet) -> dict[str, Condition]:
    if isinstance(conditions, Condition):
        return dict.fromkeys(node_set.parts, conditions)
    if not isinstance(conditions, dict) or not all(
        isinstance(c, Condition) for c in conditions.values()
    ):
        raise TypeError("`conditions` must map part names to rj.Dirichlet, rj.Neumann or rj.Robin.")
    if unknown := [name for name in conditions if name not in node_set.parts]:
        raise ValueError(f"`conditions` names {unknown}, but the parts are {list(node_set.parts)}.")
    covered = np.any(
        [node_set.on_boundary & False, *(node_set.parts[k] for k in conditions)], axis=0
    )
    if missing := [name for name, mask in node_set.parts.items() if (mask & ~covered).any()]:
        raise ValueError(
            f"The boundary parts {missing} have no condition. Add them to `conditions`."
        )
    return {name: conditions[name] for name in node_set.parts if name in conditions}


def assign(conditions: Input, node_set: NodeSet, positions: Input) -> Assigned:
    """Where parts meet, a Dirichlet condition wins, and otherwise that of the first part."""
    count, anchored = len(node_set.nodes), False
    dirichlet, flux = np.zeros((2, count), bool)
    a = b = g = jnp.zeros(count)
    by_part = _by_part(conditions, node_set)
    for name, c in sorted(by_part.items(), key=lambda item: not isinstance(item[1], Dirichlet)):
        rows = np.flatnonzero(node_set.parts[name] & ~dirichlet & ~flux)
        g = g.at[rows].set(values_at("g", c.g, positions, rows))
        if isinstance(c, Dirichlet):
            dirichlet[rows] = True
            continue
        if not node_set.normals[rows].any(axis=1).all():
            raise ValueError(f"The part {name!r} has no normals. Pass `normals` to rj.NodeSet.")
        flux[rows] = True
        value, slope = (0, 1) if isinstance(c, Neumann) else (c.a, c.b)
        value = values_at("a", value, positions, rows)
        a, b = a.at[rows].set(value), b.at[rows].set(values_at("b", slope, positions, rows))
        anchored |= may_be_nonzero(value)
    return Assigned(dirichlet, flux, a, b, g, anchored or bool(dirichlet.any()))


def ghosts(node_set: NodeSet, flux: Mask) -> tuple[Int[np.ndarray, " ghosts"], HostNodes]:
    """The nodes that get a ghost, and its offset along the normal.

    With a ghost both the equation and the condition hold at the node, which keeps derivative
    conditions stable. A ghost that would crowd another node, as in a notch, is left out.
    """
    nodes, owners = node_set.nodes, np.flatnonzero(flux)
    if len(owners) == 0 or len(nodes) < 3:
        return owners[:0], nodes[:0]
    h = closest(nodes, nodes[owners], 3)[0][:, 1:].mean(axis=1)
    offsets = 0.8 * h[:, None] * node_set.normals[owners]
    places = nodes[owners] + offsets
    distances, other = closest(places, places, 2)
    crowded = (distances[:, 1] < 0.4 * h) & (
        (other[:, 1] < np.arange(len(h))) | (distances[:, 1] == 0)
    )
    keep = ~crowded & (closest(nodes, places)[0] > 0.4 * h)
    return owners[keep], offsets[keep]
