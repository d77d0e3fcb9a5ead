"""A fit's factors and coefficients as the leaves of a pytree.

Equinox's files name nothing, and open only into leaves of the same shapes. So a fit whose kernel
may be split has the direct system's leaves whichever path it took. After the split they hold the
data in place of the coefficients, and the split's own system is solved again when it is first
needed. For least squares the data are the fit's values at the system's `nodes`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..rbfqr.paths import DirectPath, SplitPath
from ..rbfqr.plan import Plan
from ..rbfqr.problem import Problem
from ..rbfqr.systems.factorised import FactorisedBasis
from ..runtime.arrays import Nodes, is_traced, namespace, on_host
from ..runtime.programs import program
from ..runtime.threads import outside_jit
from .fits import Chosen, Fit, collocate_chosen, if_chosen

# The fields of a `SplitPath`.
SplitSettings = tuple[int, int, float]


class Solved(NamedTuple):
    """One system, or under `jit` one for each basis that may have been chosen, with its fit."""

    systems: tuple[FactorisedBasis, ...]
    chosen: Chosen
    fits: tuple[Fit, ...]


class Leaves(NamedTuple):
    """`solved` is `packed` if there is a `split`."""

    solved: Solved
    split: SplitSettings | None


@jax.tree_util.register_pytree_node_class
class Solution:
    """The pytree of `Leaves`. A fit from a file has no factors, and computes them on first use."""

    def __init__(self, leaves: Leaves | Callable[[], Leaves]):
        self._leaves = leaves

    @property
    def leaves(self) -> Leaves:
        if callable(self._leaves):
            self._leaves = outside_jit(self._leaves)
        return self._leaves

    def tree_flatten(self) -> tuple[Solved, SplitSettings | None]:
        return self.leaves.solved, self.leaves.split

    @classmethod
    def tree_unflatten(cls, split: SplitSettings | None, solved: Solved) -> "Solution":
        return cls(Leaves(Solved(*solved), split))


def split_settings(plan: Plan, problem: Problem) -> SplitSettings | None:
    """None if the fit keeps its own systems. Derivative data and fields have no older files."""
    last = plan.paths[-1]
    if not isinstance(last, SplitPath) or problem.spent:
        return None
    return last.added, last.degree, last.useless_above


def _blank_direct(problem: Problem, added: int) -> FactorisedBasis:
    shapes = jax.eval_shape(DirectPath(added, explicit=True).system, problem)
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def packed(
    solved: Solved, data: Float[Array, "n k"], problem: Problem, split: SplitSettings
) -> Solved:
    (system, *others), (fit, *_) = solved.systems, solved.fits
    is_direct = system.basis.mixing is None
    if is_direct and not others:
        return solved
    system = system if is_direct else _blank_direct(problem, split[0])
    if (last := solved.systems[-1]).least_squares is not None:
        data = last.least_squares.projector @ data
        # A system that was not chosen is all zeros.
        system = eqx.tree_at(lambda s: s.nodes, system, system.nodes + last.nodes)
    padded: Any = namespace(data).pad(data, ((0, len(system.matrix) - len(data)), (0, 0)))
    if not is_direct:
        errors: Any = np.zeros((len(padded), 2))
        return Solved(
            (system,), jax.device_put(np.zeros(1, bool)), (Fit(padded, errors, fit.sizes),)
        )
    coefficients = namespace(solved, data).where(solved.chosen[0], fit.coefficients, padded)
    return Solved((system,), solved.chosen[:1], (Fit(coefficients, fit.errors, fit.sizes),))


def _fit_at(system: FactorisedBasis, nodes: Nodes, data: Float[Array, "n k"]) -> Fit:
    return Fit.of(system if system.least_squares is None else system.moved_to(nodes), data)


def unpacked(stored: Solved, problem: Problem, split: SplitSettings) -> Solved:
    chosen, nodes = on_host(stored.chosen), stored.systems[0].nodes
    data = stored.fits[0].coefficients[: len(problem.nodes)]
    if not is_traced(chosen) and chosen[0]:
        return stored
    if not is_traced(chosen):
        systems = collocate_chosen(Plan((SplitPath(*split),)), problem, ~chosen)
        return Solved(systems, ~chosen, (program(_fit_at)(systems[0], nodes, data),))
    both = namespace(chosen).concatenate([chosen, ~chosen])
    system = if_chosen(both, 1, SplitPath(*split).system, problem)
    fit = if_chosen(both, 1, _fit_at, system, nodes, data)
    return Solved((*stored.systems, system), both, (*stored.fits, fit))
