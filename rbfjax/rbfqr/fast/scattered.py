"""Leaving the pivoted path out of a program whose stencils are all well scattered.

Those want it only if their error is above `ACCEPTED_ERROR`, which takes a close pair of nodes, or a
polynomial that nearly vanishes on them. Any other row keeps its estimate, and so its warning.
"""

import numpy as np

from ...geometry.unisolvence import generic_degree
from ...runtime.arrays import dot
from ..plan import Plan
from ..problem import Problem
from ..rows import Batch
from ..scales import is_scattered

# Examining more stencils than this on the host takes longer than compiling the path.
_MOST_EXAMINED = 50_000
# So many are examined at a time, and a lattice ends the search at the first of them.
_PART = 256
# Scattered nodes have an `independence` near 3^−degree, and in thousands of stencils hardly one has
# this share of that. A clustered set has some with less.
_LEAST_INDEPENDENCE = 1e-5
# Pivoting gains digits where two nodes are within this share of R.
_CLOSE_PAIR = 1e-3


def _are_well_scattered(stencils: Problem) -> bool:
    n, dim = stencils.nodes.shape[1:]
    offsets = stencils.nodes[:, None] - stencils.nodes[:, :, None]
    close = dot(offsets, offsets) < (_CLOSE_PAIR * stencils.frame.radius[:, None, None]) ** 2
    least = _LEAST_INDEPENDENCE / 3 ** generic_degree(dim, n)
    return int(close.sum()) == len(close) * n and bool(is_scattered(stencils, least).all())


def without_needless_pivoting(plan: Plan, batch: Batch) -> Plan:
    """The stencils' positions must be concrete."""
    count = batch.shape[0]
    if not (plan.pivoted and plan.pivoted.skips_scattered) or count > _MOST_EXAMINED:
        return plan
    parts = np.split(np.arange(count), range(_PART, count, _PART))
    with np.errstate(all="ignore"):
        scattered = all(_are_well_scattered(batch.geometry(part)) for part in parts)
    return plan.without_pivoting() if scattered else plan
