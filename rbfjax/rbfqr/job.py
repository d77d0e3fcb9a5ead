"""Everything static about solving a batch."""

import dataclasses

from jax.sharding import Mesh

from .fast.recipes import Recipe
from .plan import Plan


@dataclasses.dataclass(frozen=True)
class Job:
    """The `recipes` for the native kernel, and the plan for the rows that it leaves."""

    plan: Plan
    recipes: tuple[Recipe, ...] = ()
    mesh: Mesh | None = None
    with_slope: bool = False
    throw: bool = True
    # Whether the program looks for stencils that are translates of one another.
    find_translates: bool = False
    # Compiled programs do not depend on this.
    progress: bool = dataclasses.field(default=False, compare=False)

    def asking_slope(self, with_slope: bool) -> "Job":
        return dataclasses.replace(self, with_slope=with_slope)
