"""Boundary conditions node by node."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..arrays import AnyArray, Input, is_traced, namespace
from ..execution.threads import Places
from ..geometry.nodeset import Mask, NodeSet
from .terms import Condition, Dirichlet, Neumann, values_at

Values = Float[AnyArray, " nodes"]


class Part(NamedTuple):
    """a u + b ∂u/∂n = g at the nodes that a part governs."""

    nodes: Places
    a: Values
    b: Values
    g: Values


class Assigned(NamedTuple):
    """The parts, Dirichlet ones first."""

    parts: dict[str, Part]
    dirichlet: Mask
    flux: Mask

    @property
    def anchored(self) -> bool:
        """Whether any `a` may be nonzero."""
        return any(len(part.nodes) and may_be_nonzero(part.a) for part in self.parts.values())

    @property
    def slots(self) -> Places:
        """For each node its place among the joined values of the parts; inner nodes come last."""
        nodes = np.concatenate([np.zeros(0, int), *(part.nodes for part in self.parts.values())])
        slots = np.full(len(self.flux), len(nodes))
        slots[nodes] = np.arange(len(nodes))
        return slots

    def at_nodes(self, field: str) -> Values:
        """a or b, and 0 inside."""
        values = [getattr(part, field) for part in self.parts.values()]
        return namespace(values).concatenate([*values, np.zeros(1)])[self.slots]


def may_be_nonzero(values: Input) -> bool:
    return is_traced(values) or bool(np.any(values))


def require_parts(name: str, given: dict[str, Any], parts: Any) -> None:
    if unknown := [key for key in given if key not in parts]:
        raise ValueError(f"`{name}` names {unknown}, but the parts are {list(parts)}.")


def _by_part(conditions: Input, node_set: NodeSet) -> dict[str, Condition]:
    if isinstance(conditions, Condition):
        return dict.fromkeys(node_set.parts, conditions)
    if not isinstance(conditions, dict) or not all(
        isinstance(c, Condition) for c in conditions.values()
    ):
        raise TypeError("`conditions` must map part names to rj.Dirichlet, rj.Neumann or rj.Robin.")
    require_parts("conditions", conditions, node_set.parts)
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
    dirichlet, flux = np.zeros((2, len(node_set.nodes)), bool)
    by_part, parts = _by_part(conditions, node_set), {}
    for name, c in sorted(by_part.items(), key=lambda item: not isinstance(item[1], Dirichlet)):
        rows = np.flatnonzero(node_set.parts[name] & ~dirichlet & ~flux)
        if isinstance(c, Dirichlet):
            dirichlet[rows], a, b = True, 1, 0
        elif node_set.normals[rows].any(axis=1).all():
            flux[rows], (a, b) = True, (0, 1) if isinstance(c, Neumann) else (c.a, c.b)
        else:
            raise ValueError(f"The part {name!r} has no normals. Pass `normals` to rj.NodeSet.")
        data = {"a": a, "b": b, "g": c.g}
        parts[name] = Part(rows, *(values_at(k, v, positions, rows) for k, v in data.items()))
    return Assigned(parts, dirichlet, flux)
