"""Where a problem's source and boundary data go among the rows of collocation."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from ....runtime.arrays import AnyArray, Input, Nodes, namespace, on_host
from ....runtime.programs import numpy_or_jit
from ...solvers.discretised import Equations, RightHandSide, SparseRows
from ...terms.data import Datum, values_at
from ...terms.parts import BoundaryData, warn_of_idle_parts
from ...terms.problem import BoundaryValueProblem
from .layout import StencilLayout
from .rows import rows_of_field


class CollocationField(NamedTuple):
    """f is read at the `sources`, and followed by the joined boundary `data`. `rows` and `known`
    give the places in that of the right-hand sides and of the given values."""

    data: BoundaryData
    sources: Int[AnyArray, " sources"]
    rows: Int[AnyArray, " rows"]
    known: Int[AnyArray, " known"]

    @staticmethod
    def of(problem: BoundaryValueProblem, layout: StencilLayout, field: int) -> "CollocationField":
        parts, given, normals = problem.parts[field], problem.given[field], problem.node_set.normals
        governed = {name: np.flatnonzero(part.governed) for name, part in parts.items()}
        data, places = BoundaryData.of(parts, governed, problem.positions), np.full(len(given), -1)
        for name, nodes in governed.items():
            places[nodes] = data.places(name, nodes)
            if not (parts[name].is_dirichlet or normals[nodes].any(axis=1).all()):
                raise ValueError(
                    f"The part {name!r} has no normals. Pass `normals` to rj.NodeSet, or if it "
                    "lies inside the domain, give it rj.Dirichlet."
                )
        warn_of_idle_parts(
            parts, [k for k, nodes in governed.items() if not len(nodes)], normals.shape[1]
        )
        rows = rows_of_field(layout, given)
        nodes, holds = layout.row_nodes[rows], layout.is_equation[rows]
        sources = np.unique(nodes[holds])
        targets = np.where(holds, np.searchsorted(sources, nodes), len(sources) + places[nodes])
        return CollocationField(data, sources, targets, len(sources) + places[given])


@numpy_or_jit
def _placed(fields: tuple[CollocationField, ...], f: list, g: list) -> RightHandSide:
    xp = namespace(fields, f, g)
    joined = [(xp.concatenate(pair), field) for *pair, field in zip(f, g, fields, strict=True)]
    rhs = xp.concatenate([values[field.rows] for values, field in joined])
    known = xp.concatenate([values[field.known] for values, field in joined])
    sizes = xp.stack([abs(xp.concatenate(x)).max(initial=0) for x in (f, g)])
    return RightHandSide(rhs[:, None], known[:, None], sizes)


class CollocationEquations(Equations):
    """Each field has so many `points`: the nodes, and then the ghosts."""

    shown: Int[AnyArray, " n *components"]
    positions: Nodes
    fields: tuple[CollocationField, ...]
    points: int = eqx.field(static=True)

    @staticmethod
    def of(problem: BoundaryValueProblem, layout: StencilLayout) -> "CollocationEquations":
        count, fields = len(problem.positions), range(problem.equation.fields)
        points = count + len(layout.ghosts.owners)
        shown = np.arange(count)[:, None] + points * np.array(fields)
        by_field = tuple(CollocationField.of(problem, layout, field) for field in fields)
        return CollocationEquations(
            shown[:, 0] if problem.equation.is_scalar else shown,
            problem.positions,
            by_field,
            points,
        )

    def placed(self, f: Datum, g: Input) -> RightHandSide:
        (x, fields), count = on_host((self.positions, self.fields)), len(self.fields)
        sources = [
            values_at("f", own, x, field.sources)
            for own, field in zip(self._sources(f, count), fields, strict=True)
        ]
        data = [field.data.joined(x, g, c, self._count(count)) for c, field in enumerate(fields)]
        return _placed(fields, sources, data)

    def mass(self) -> SparseRows:
        fields: Any = on_host(self.fields)
        xp = namespace(fields)
        holds = xp.concatenate([field.rows < len(field.sources) for field in fields])
        nodes = [
            c * self.points + xp.take(field.sources, field.rows, mode="clip")
            for c, field in enumerate(fields)
        ]
        return SparseRows(1.0 * holds[:, None], xp.concatenate(nodes)[:, None])
