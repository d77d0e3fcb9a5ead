"""Stencils that are lower sets of a tensor grid, as its nearest nodes are.

Number the grid lines of each axis. A lower set holds, with the node on lines (i, j), those on lines
(i − 1, j) and (i, j − 1). If any numbering does this, then so does the one by falling node count.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..runtime.arrays import AnyArray, namespace, total

# A stencil may span this many lines along an axis.
MOST_LINES = 16


class GridLines(NamedTuple):
    """For each axis and node, the number of its line, and whether no earlier node is on that."""

    numbers: Int[AnyArray, "dim n"]
    leads: Bool[AnyArray, "dim n"]

    @staticmethod
    def of(nodes: Float[AnyArray, "n dim"]) -> "GridLines":
        x, earlier = nodes.T, np.tri(len(nodes), k=-1, dtype=bool).T
        same = x[:, :, None] == x[:, None]
        counts, leads = same.sum(axis=1, dtype=np.int32), ~(same & earlier).any(axis=1)
        # Between lines with as many nodes, the smaller coordinate comes first.
        before = 2 * (counts[:, :, None] - counts[:, None]) + (x[:, :, None] < x[:, None]) > 0
        return GridLines((before & leads[:, :, None]).sum(axis=1, dtype=np.int32), leads)

    def is_lower_set(self) -> Bool[AnyArray, ""]:
        strides = MOST_LINES ** np.arange(len(self.numbers), dtype=np.int32)[:, None]
        places = total(self.numbers * strides)
        has_lower = (places[:, None] == (places - strides)[:, None]).any(axis=1)
        return namespace(places).all(
            (has_lower | (self.numbers == 0)) & (self.numbers < MOST_LINES)
        )
