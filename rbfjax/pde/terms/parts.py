"""The boundary conditions of each field, part by part, and their data."""

import itertools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Inexact, Int

from ...domains.nodeset import NodeSet
from ...runtime.arrays import AnyArray, Input, Mask, is_traced, namespace, on_host
from ...runtime.programs import numpy_or_jit
from ...runtime.threads import Places
from .base import Condition, Dirichlet, Neumann, Periodic, Pressure, Robin, Sliding, Traction
from .data import component_of, values_at
from .equation import ParsedEquation

Values = Inexact[AnyArray, " nodes"]
# These belong to all components at once.
_WHOLE = Pressure | Sliding | Periodic


class Part(NamedTuple):
    """One field's condition on the nodes of `mask`. Among parts it wins on those `governed`."""

    condition: Condition
    mask: Mask
    governed: Mask

    @property
    def is_dirichlet(self) -> bool:
        return isinstance(self.condition, Dirichlet)

    def robin(self, x: AnyArray, rows: Places) -> tuple[Values, Values]:
        """a and b in a u + b ∂u/∂n = g."""
        a, b = (self.condition.a, self.condition.b) if isinstance(self.condition, Robin) else (0, 1)
        return values_at("a", a, x, rows), values_at("b", b, x, rows)


Parts = dict[str, Part]


def given_in(parts: Parts, count: int) -> Mask:
    """The nodes with a Dirichlet value."""
    return np.any([np.zeros(count, bool), *(p.mask for p in parts.values() if p.is_dirichlet)], 0)


def _require_parts(name: str, given: Any, parts: Any) -> None:
    if unknown := [key for key in given if key not in parts]:
        raise ValueError(f"`{name}` names {unknown}, but the parts are {list(parts)}.")


def with_groups(node_set: NodeSet, conditions: Input) -> NodeSet:
    """The node set, with those of its groups that have a condition as its first parts."""
    added = {}
    for name, given in conditions.items() if isinstance(conditions, dict) else ():
        fixes = all(isinstance(c, Dirichlet) for c in (given if type(given) is list else [given]))
        if name in node_set.groups and (fixes or name not in node_set.parts):
            added[name] = node_set.groups[name] | node_set.parts.get(name, False)
    if not added:
        return node_set
    first = {name: mask for name, mask in added.items() if name not in node_set.parts}
    return node_set._with(parts=first | node_set.parts | added)


def _by_name(conditions: Input, node_set: NodeSet) -> dict[str, Any]:
    """With a condition for both parts of each periodic pair."""
    if not isinstance(conditions, dict):
        if node_set.surface:
            raise ValueError(
                "`node_set` is a closed surface, with no boundary. Pass {} for `conditions`."
            )
        conditions = dict.fromkeys(node_set.parts, conditions)
    _require_parts("conditions", conditions, node_set.parts)
    named = dict(conditions)
    for name, own in conditions.items():
        if isinstance(own, Periodic):
            _require_parts("rj.Periodic", [own.other], node_set.parts)
            back = named.setdefault(own.other, Periodic(name))
            if own.other == name or not (isinstance(back, Periodic) and back.other == name):
                raise ValueError(
                    f"`conditions` join {name!r} to {own.other!r}, which has a condition of its "
                    "own. rj.Periodic is the condition of two parts, so name it for one of them."
                )
    covered = np.any([node_set.on_boundary & False, *(node_set.parts[k] for k in named)], axis=0)
    if missing := [name for name, mask in node_set.parts.items() if (mask & ~covered).any()]:
        raise ValueError(
            f"The boundary parts {missing} have no condition. Add them to `conditions`."
        )
    return named


def _of_field(name: str, given: Input, field: int, count: int | None) -> Condition:
    """`count` is that of the fields, or None for a scalar equation."""
    if isinstance(given, _WHOLE) or (isinstance(given, Condition) and count is None):
        return given
    if count is None:
        raise TypeError("`conditions` must map part names to rj.Dirichlet, rj.Neumann or rj.Robin.")
    if isinstance(given, Condition):
        return type(given)(**{k: component_of(k, x, field, count) for k, x in vars(given).items()})
    if not isinstance(given, list | tuple) or len(given) != count:
        raise TypeError(
            f"`conditions` gives the part {name!r} {given!r}. Pass one condition for all "
            f"components, or a list of {count}."
        )
    if not isinstance(given[field], Condition) or isinstance(given[field], _WHOLE):
        raise TypeError(
            f"`conditions` lists {given[field]!r} for one component on {name!r}. A list holds "
            "rj.Dirichlet, rj.Neumann, rj.Robin or rj.Traction."
        )
    return given[field]


def _of_block(name: str, given: Input, field: int, equation: ParsedEquation, dim: int) -> Condition:
    """Beside further fields, a solid or a flow may have one entry of a list for all its own."""
    count, vector = None if equation.is_scalar else equation.loaded, equation.vector(dim)
    blocks = equation.loaded - vector + 1
    if not (1 < vector < equation.loaded and isinstance(given, list) and len(given) == blocks):
        return _of_field(name, given, field, count)
    if field < vector:
        return _of_field(name, given[0], field, vector)
    return _of_field(name, given[1:], field - vector, blocks - 1)


def _require_kind(condition: Condition, field: int, equation: ParsedEquation, dim: int) -> None:
    in_vector, kind = field < equation.vector(dim), type(condition).__name__
    if in_vector and isinstance(condition, Robin if equation.is_flow else Neumann | Robin):
        raise TypeError(
            f"`conditions` holds {condition!r}. Give a solid or a flow rj.Dirichlet, rj.Traction, "
            "rj.Pressure or rj.Sliding, and a flow's outlet rj.Neumann."
        )
    has_flux = equation.traction_factor(field, dim) is not None
    is_vector = in_vector or (has_flux and equation.loaded == dim and not equation.continuum)
    if not (has_flux if isinstance(condition, Traction) else is_vector) and isinstance(
        condition, Traction | Pressure | Sliding
    ):
        raise TypeError(
            f"rj.{kind} needs rj.Elasticity, a flow or the rj.Divergence of a stress. Use "
            "rj.Neumann."
        )


def parts_by_field(conditions: Input, node_set: NodeSet, equation: ParsedEquation) -> list[Parts]:
    """Each in the order in which they win: Dirichlet groups, Dirichlet parts as they are listed,
    and then the others as the node set has them, since a shared node has the first one's normal."""
    named, found, dim = _by_name(conditions, node_set), [], node_set.nodes.shape[1]
    for field in range(equation.loaded):
        own = {name: _of_block(name, given, field, equation, dim) for name, given in named.items()}
        fixed = [name for name in own if isinstance(own[name], Dirichlet)]
        fixed.sort(key=lambda name: name not in node_set.groups)
        taken, parts = np.zeros(len(node_set.nodes), bool), {}
        for name in fixed + [k for k in node_set.parts if k in own and k not in fixed]:
            _require_kind(own[name], field, equation, dim)
            parts[name] = Part(own[name], node_set.parts[name], node_set.parts[name] & ~taken)
            taken = taken | node_set.parts[name]
        found.append(parts)
    return found


def warn_of_idle_parts(parts: Parts, idle: list[str], dim: int) -> None:
    """A part with facets of its own may lie within another, as Gmsh's groups do."""
    for name, other in itertools.product(idle, parts):
        own, winner = parts[name], parts[other]
        within = other not in idle and not (own.mask & ~winner.mask).any()
        if (
            within
            and own.mask.sum() > 2 ** (dim - 1)
            and not _same(own.condition, winner.condition)
        ):
            warnings.warn(
                f"The condition on {name!r} holds nowhere, because that part lies within "
                f"{other!r}, whose condition wins. Take its nodes out of the larger part, as with "
                "`parts` in rj.read_nodes.",
                stacklevel=2,
            )


def _same(first: Condition, second: Condition) -> bool:
    """As far as can be told: functions and traced data count as the same."""
    a, b = (vars(condition).get("g", 0) for condition in (first, second))
    unknown = any(map(callable, (a, b))) or is_traced(a, b)
    return type(first) is type(second) and (unknown or np.array_equal(a, b))


@numpy_or_jit
def _joined(parts: list) -> AnyArray:
    return namespace(parts).concatenate(parts)


class BoundaryData(eqx.Module):
    """One field's g at the `nodes` where each part reads it."""

    names: tuple[str, ...] = eqx.field(static=True)
    nodes: tuple[Int[AnyArray, " nodes"], ...]
    g: tuple[Values, ...]

    @staticmethod
    def of(parts: Parts, nodes: dict[str, Places], x: AnyArray) -> "BoundaryData":
        g = (values_at("g", getattr(parts[k].condition, "g", 0), x, nodes[k]) for k in nodes)
        return BoundaryData(tuple(nodes), tuple(nodes.values()), tuple(g))

    def places(self, name: str, nodes: np.ndarray) -> np.ndarray:
        """Where a part's values at some of its nodes are in `joined`."""
        index = self.names.index(name)
        return sum(map(len, self.nodes[:index])) + np.searchsorted(self.nodes[index], nodes)

    def places_of_given(self, parts: Parts, count: int) -> Places:
        """The place of each node's Dirichlet value, and −1 for a node without one."""
        places = np.full(count, -1)
        for name, part in parts.items():
            if part.is_dirichlet:
                places[part.governed] = self.places(name, np.flatnonzero(part.governed))
        return places

    def joined(self, x: Input, g: Input, field: int = 0, count: int | None = None) -> Values:
        """The values of all parts, and a 0. A new `g` is for all parts, or a dict for some."""
        new = g if isinstance(g, dict) else dict.fromkeys(() if g is None else self.names, g)
        _require_parts("g", new, self.names)
        if any(isinstance(datum, Condition) for datum in new.values()):
            raise TypeError(
                "`g` holds a condition. Pass its data alone: the kinds stay as assembled."
            )
        if count is not None:
            new = {name: component_of("g", datum, field, count) for name, datum in new.items()}
        x, nodes = on_host((x, self.nodes))
        values = [
            values_at("g", new[name], x, rows) if name in new else on_host(old)
            for name, rows, old in zip(self.names, nodes, self.g, strict=True)
        ]
        return _joined([*values, np.zeros(1)])
