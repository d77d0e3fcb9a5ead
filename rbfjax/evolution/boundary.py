"""Boundary conditions for the method of lines."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..geometry.nodeset import as_mask
from ..numerics import linalg
from ..numerics.alarms import raise_if
from ..numerics.arrays import Input, brief
from ..numerics.inputs import as_array, as_field
from ..numerics.storage import Storable
from ..stencils.sparse import SparseOperator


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

    def __init__(self, mask: Input, rows: Input = None):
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
        inverse = linalg.solve(linalg.factor(block), block, jnp.eye(count))
        self.rows = rows
        self.inverse = raise_if(
            inverse,
            ~((abs(inverse) @ abs(block)).max() < 1e10),
            "`rows` does not determine the values at the masked nodes: its columns there are "
            "singular. Use stencils that contain those nodes.",
        )

    def __repr__(self) -> str:
        return f"BoundaryConditions(free={brief(self.free)}, fixed={brief(self.fixed)})"

    def restrict(self, u: Input) -> Inexact[Array, "free ..."]:
        """The values at the free nodes."""
        return jnp.asarray(as_field("u", u, len(self.free) + len(self.fixed)))[self.free]

    def extend(self, y: Input, g: Input = 0.0) -> Inexact[Array, "n ..."]:
        """The values at all nodes, from the free ones and the data g, scalar or per masked node."""
        y, g = as_field("y", y, len(self.free)), jnp.asarray(g)
        g = as_field("g", g, len(self.fixed)) if g.ndim else g
        g = g.reshape(g.shape + (1,) * (y.ndim - g.ndim))
        shape = (len(self.free) + len(self.fixed), *y.shape[1:])
        u = jnp.zeros(shape, jnp.result_type(y, g, float)).at[self.free].set(y)
        if self.rows is not None and self.inverse is not None:
            sparse = isinstance(self.rows, SparseOperator)
            known = self.rows @ u if sparse else jnp.tensordot(self.rows, u, 1)  # pyright: ignore
            g = jnp.tensordot(self.inverse, g - known, 1)
        return u.at[self.fixed].set(g)
