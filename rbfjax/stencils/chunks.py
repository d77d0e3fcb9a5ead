"""One chunk of stencils: by the fast path where that stands, and by the general bases elsewhere."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from ..bases.plan import Plan
from ..bases.problem import Problem
from ..bases.report import Choice, Report
from ..bases.selection import choose, repeat
from ..numerics import devices
from ..numerics.batching import batch_max, gradient_only_if, where_rarely_needed
from .multipliers import Multipliers
from .rows import BatchWeights, Inputs, Rows
from .weights import Weights

# The weights, and their slope in ε if that was asked for.
Outcome = tuple[tuple[BatchWeights, ...], Report]

# Matrix entries in one chunk: a core's cache on the CPU, enough to fill an accelerator elsewhere.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 1 << 14, 1 << 21


def slope_in_eps(function: Callable[[Rows], Array], rows: Rows) -> Array:
    """The derivative of each row's result in its own ε."""

    def of_eps(eps: Array) -> Array:
        return function(dataclasses.replace(rows, eps=eps))

    return jax.jvp(of_eps, (rows.eps,), (jnp.ones_like(rows.eps),))[1]


def _by_row(flags: Array, on_true: Array, on_false: Array) -> Array:
    return jnp.where(flags.reshape(-1, *[1] * (on_true.ndim - 1)), on_true, on_false)


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything static: the fast paths to try in turn, and then the general plan."""

    fast: tuple[Multipliers, ...]
    plan: Plan | None
    mesh: Mesh | None = None
    with_slope: bool = False
    # Compiled programs do not depend on this.
    progress: bool = dataclasses.field(default=False, compare=False)

    def chunk_size(self, size: int) -> int:
        if not devices.on_cpu():
            return int(np.clip(_ACCELERATOR_ENTRIES // size**2, 1, 1 << 15))
        if self.fast:
            return 64 if size <= 20 else 32 if size <= 36 else 16
        return int(np.clip(_CPU_ENTRIES // size**2, 1, 64))

    def _blank(self, inputs: Inputs) -> Outcome:
        _, rows, shared = inputs
        count, size = rows.indices.shape
        zeros = jnp.zeros((count, len(shared.ops), rows.points.shape[1], size))
        codes = jnp.full(count, Choice.NONE, np.int32), jnp.zeros(count, np.int32)
        report = Report(codes[0], jnp.full(count, np.inf), codes[1], jnp.ones(count))
        return (zeros,) * (1 + self.with_slope), report

    def _attempt(self, fast: Multipliers, inputs: Inputs, earlier: Outcome) -> Outcome:
        open_ = (earlier[1].choice == Choice.NONE) & (inputs[1].eps != np.inf)

        def attempt() -> Outcome:
            weights, error, stands = fast.attempt(inputs, self.with_slope)
            choice = jnp.full_like(earlier[1].choice, Choice.MULTIPLIERS)
            found = weights, dataclasses.replace(earlier[1], choice=choice, error=error)
            return jax.tree.map(lambda a, b: _by_row(stands & open_, a, b), found, earlier)

        return lax.cond(batch_max(open_), attempt, lambda: earlier)

    def _general(self, item: tuple[Problem, Weights]) -> Outcome:
        (problem, task), plan = item, self.plan
        assert plan is not None
        weights, report = choose(plan, problem, task)
        if not self.with_slope:
            return (weights,), report

        def again(eps: Array) -> Array:
            moved = dataclasses.replace(problem, kernel=problem.kernel.with_eps(eps))
            return repeat(plan, moved, task, report.choice)

        eps = problem.kernel.eps
        return (weights, jax.jvp(again, (eps,), (jnp.ones_like(eps),))[1]), report

    def solve(self, inputs: Inputs) -> Outcome:
        """The outcome, without derivatives. Rows that nothing served have the choice NONE."""
        nodes, rows, shared = inputs
        outcome = self._blank(inputs)
        for fast in self.fast:
            outcome = self._attempt(fast, inputs, outcome)
        if self.plan is None:
            return outcome

        def one(row: Rows, earlier: Outcome) -> Outcome:
            item, needed = shared.pose(nodes, row), earlier[1].choice == Choice.NONE
            if not self.fast:
                return self._general(item)
            return where_rarely_needed(needed, self._general, item, earlier)

        return jax.vmap(one)(rows, outcome)

    def solve_in_turn(self, inputs: Inputs, count: int) -> Outcome:
        """The first rows by the general plan, one by one: this compiles in half the time."""
        nodes, rows, shared = inputs

        def step(i: Array, outcome: Outcome) -> Outcome:
            found = self._general(shared.pose(nodes, jax.tree.map(lambda x: x[i], rows)))
            return jax.tree.map(lambda whole, part: whole.at[i].set(part), outcome, found)

        return lax.fori_loop(0, count, step, self._blank(inputs))

    def repeat(self, inputs: Inputs, choice: Array) -> BatchWeights:
        """The weights for given choices again, differentiably."""
        (nodes, rows, shared), plan = inputs, self.plan
        result = self._blank(inputs)[0][0]
        if plan is not None:
            result = jax.vmap(lambda row, c: repeat(plan, *shared.pose(nodes, row), c))(
                rows, choice
            )
        if not self.fast:
            return result
        chosen = choice == Choice.MULTIPLIERS

        def fast() -> BatchWeights:
            # The other rows may hold NaN, so they stand in for one that was chosen.
            source = jnp.where(chosen, jnp.arange(len(chosen)), jnp.argmax(chosen))
            safe = nodes, jax.tree.map(lambda x: x[source], rows), shared
            weights = self.fast[-1].repeat(gradient_only_if(chosen.any(), safe))
            return _by_row(chosen, weights, result)

        return lax.cond(batch_max(chosen), fast, lambda: result)
