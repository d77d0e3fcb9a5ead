"""Leaving the pivoted path out of a program in which no row could take it, at any ε."""

import numpy as np

from ..plan import Plan
from ..rows import Batch
from ..scales import error_worth_pivoting

# Examining more stencils than this on the host takes longer than compiling the path.
_MOST_EXAMINED = 50_000
# So many are examined at a time, and a lattice ends the search at the first of them.
_PART = 256


def without_needless_pivoting(plan: Plan, batch: Batch) -> Plan:
    """The stencils' positions must be concrete."""
    count = batch.shape[0]
    if not (plan.pivoted and plan.pivoted.skips_scattered) or count > _MOST_EXAMINED:
        return plan
    parts = np.split(np.arange(count), range(_PART, count, _PART))
    with np.errstate(all="ignore"):
        never = all(np.isinf(error_worth_pivoting(batch.geometry(part))).all() for part in parts)
    return plan.without_pivoting() if never else plan
