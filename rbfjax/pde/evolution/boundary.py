"""Boundary conditions for the method of lines."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ...domains.nodeset import as_mask
from ...linalg import dense_lu
from ...runtime.alarms import raise_if
from ...runtime.arrays import ArrayLike, brief
from ...runtime.inputs import as_array, as_field
from ...runtime.pickles import Storable
from ...stencils.sparse import SparseOperator


class BoundaryConditions(Storable):
    """Conditions `rows @ u = g` that determine u at the nodes of `mask` from the other nodes.

    `rows` is a dense or sparse operator with one row for each masked node, such as the normal
    derivative for no flux. Without it the condition is u = g. The unknowns of the time stepper
    are the other nodes: its right-hand side is `bc.restrict(A @ bc.extend(y, g))`. A pytree.
    """

    free: Int[Array, " free"]
    fixed: Int[Array, " fixed"]
    rows: SparseOperator | Float[Array, "fixed n"] | None
    inverse: Float[Array, "fixed fixed"] | None

    def __init__(self, mask: ArrayLike, rows: SparseOperator | ArrayLike | None = None):
        mask = as_mask("mask", mask, np.size(mask))
        self.free, self.fixed = (jnp.asarray(np.flatnonzero(m)) for m in (~mask, mask))
        count, self.rows, self.inverse = len(self.fixed), None, None
        if rows is None or count == 0:
            return
        rows = rows if isinstance(rows, SparseOperator) else jnp.asarray(as_array("rows", rows))
        if rows.shape != (count, len(mask)):
            raise ValueError(
                f"`rows` has shape {rows.shape}, but must be {(count, len(mask))}: one row for "
                "each masked node. Discretize on rj.nearest(nodes, size, at=nodes[mask])."
            )
        if isinstance(rows, SparseOperator):
            column = jnp.asarray(np.where(mask, np.cumsum(mask) - 1, count))[rows.indices]
            block = jnp.zeros((count, count)).at[np.arange(count)[:, None], column]
            block = block.add(rows.weights, mode="drop")
        else:
            block = rows[:, self.fixed]
        inverse = dense_lu.solve(dense_lu.factor(block), block, jnp.eye(count))
        self.rows = rows
        self.inverse = raise_if(
            inverse,
            ~((abs(inverse) @ abs(block)).max() < 1e10),
            "`rows` does not determine the values at the masked nodes: its columns there are "
            "singular. Use stencils that contain those nodes.",
        )

    def __repr__(self) -> str:
        return f"BoundaryConditions(free={brief(self.free)}, fixed={brief(self.fixed)})"

    def restrict(self, u: ArrayLike) -> Inexact[Array, "free ..."]:
        """The values at the free nodes."""
        return jnp.asarray(as_field("u", u, len(self.free) + len(self.fixed)))[self.free]

    def extend(self, y: ArrayLike, g: ArrayLike = 0.0) -> Inexact[Array, "n ..."]:
        """The values at all nodes, from the free ones and the data g, scalar or per masked node."""
        free, given = as_field("y", y, len(self.free)), jnp.asarray(g)
        given = as_field("g", given, len(self.fixed)) if given.ndim else given
        given = given.reshape(given.shape + (1,) * (free.ndim - given.ndim))
        shape = (len(self.free) + len(self.fixed), *free.shape[1:])
        u = jnp.zeros(shape, jnp.result_type(free, given, float)).at[self.free].set(free)
        if self.rows is not None and self.inverse is not None:
            sparse = isinstance(self.rows, SparseOperator)
            known = self.rows @ u if sparse else jnp.tensordot(self.rows, u, 1)  # pyright: ignore
            given = jnp.tensordot(self.inverse, given - known, 1)
        return u.at[self.fixed].set(given)
