"""What a solution at the nodes does not show: hidden unknowns, and the load that it carries.

The rows of the nodes with a known value need both. The free rows give them, because the solution
satisfies those: K z − M f = the loads of the boundary data, with f extrapolated to Dirichlet nodes.
"""

from typing import Any

import numpy as np

from ....runtime.arrays import AnyArray, namespace, on_host, summed, updated
from ...solvers.discretised import SparseRows
from ...solvers.elimination import Elimination
from .extrapolation import Extrapolation
from .unknowns import Unknowns


def _times(rows: SparseRows, z: AnyArray) -> AnyArray:
    return (rows.weights * namespace(rows, z).asarray(z)[rows.indices]).sum(axis=1)


def _extrapolating(unknowns: Unknowns, field: int, fill: Extrapolation) -> SparseRows:
    """f − its extrapolation, at one field's Dirichlet nodes."""
    numbers, xp = unknowns.at_nodes[field], namespace(fill)
    weights = xp.concatenate([np.ones((len(fill.nodes), 1)), -fill.weights[0]], axis=1)
    return SparseRows(weights, numbers[np.c_[fill.nodes, fill.indices[0]]])


def _stacked(parts: list[SparseRows], order: np.ndarray) -> SparseRows:
    width = max(part.indices.shape[1] for part in parts)

    def padded(x: AnyArray) -> AnyArray:
        return namespace(x).pad(x, ((0, 0), (0, width - x.shape[1])))

    return SparseRows(
        *(namespace(x).concatenate([*map(padded, x)])[order] for x in zip(*parts, strict=True))
    )


def recovered(
    unknowns: Unknowns,
    elimination: Elimination,
    held: SparseRows,
    masses: SparseRows,
    u: AnyArray,
    loads: AnyArray,
) -> tuple[Any, Any]:
    """All of z, and the residual of each of its rows, which is 0 unless the row is `held`."""
    count, loaded = unknowns.numbers.size, len(unknowns.given)
    free = np.flatnonzero(~unknowns.known)
    columns, at_nodes = u.reshape(len(u), -1).T, unknowns.at_nodes
    shown = np.pad(~unknowns.loose, ((0, len(columns) - loaded), (0, 0)), constant_values=True)
    zeros = np.zeros(count, np.result_type(u.dtype, loads.dtype))
    z = updated(zeros, at_nodes[: len(columns)][shown], columns[shown])
    hidden, sourced = ~unknowns.known, np.zeros(count, bool)
    hidden[at_nodes[: len(columns)][shown]], sourced[at_nodes[:loaded]] = False, True
    given = at_nodes[:loaded][unknowns.given]
    fixed = at_nodes[:loaded][unknowns.given & ~unknowns.loose]
    if not (hidden.any() or len(given)):
        return z, 0 * z

    # The unknowns are the entries of f, and then the hidden ones of z.
    weights, indices = on_host(elimination.rows)[0], masses.indices[free]
    rows = np.flatnonzero((hidden | sourced)[free])
    both = [weights[rows] * hidden[indices[rows]], -masses.weights[free[rows]]]
    balances = SparseRows(
        namespace(both).concatenate(both, axis=1), np.c_[count + indices[rows], indices[rows]]
    )
    fills = [
        _extrapolating(unknowns, c, Extrapolation.of(unknowns.layout, own))
        for c, own in enumerate(unknowns.given)
    ]
    order = np.argsort(np.r_[free[rows] + count * hidden[free[rows]], given])
    rhs = (loads[free] - _times(SparseRows(weights, indices), z))[rows]
    rhs, known = namespace(rhs).pad(rhs, (0, len(given)))[order, None], ~np.r_[sourced, hidden]
    system = Elimination.of(
        *_stacked([balances, *fills], order),
        known,
        elimination.matrix.solver,
        throw=elimination.matrix.throw,
    )
    found = system.solve(rhs, np.zeros((known.sum(), 1)))[:, 0]
    z, source = z + found[count:], _times(SparseRows(*(x[fixed] for x in masses)), found[:count])
    return z, summed(_times(held, z) - source - loads[fixed], fixed, count)
