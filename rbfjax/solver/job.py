"""Everything static about solving a batch."""

import dataclasses

from jax.sharding import Mesh

from .multipliers import Multipliers
from .plan import Plan


@dataclasses.dataclass(frozen=True)
class Job:
    """The method of multipliers in each of some precisions, and the plan for what they leave."""

    plan: Plan
    multipliers: tuple[Multipliers, ...] = ()
    mesh: Mesh | None = None
    with_slope: bool = False
    throw: bool = True
    # Whether the program looks for stencils that are translates of one another.
    find_translates: bool = False
    # Compiled programs do not depend on this.
    progress: bool = dataclasses.field(default=False, compare=False)

    def asking_slope(self, with_slope: bool) -> "Job":
        solvers = tuple(dataclasses.replace(s, with_slope=with_slope) for s in self.multipliers)
        return dataclasses.replace(self, multipliers=solvers, with_slope=with_slope)
