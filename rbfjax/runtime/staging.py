"""A user's function as a pytree, so that programs which call it are compiled once.

A program that took the function itself would be compiled again for each new `lambda`, and would
miss a change in what an old one closes over. So it is traced at every call. Its operations are the
static part, and its arrays and floating-point numbers the leaves.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import PyTree

from .arrays import AnyArray, is_traced


class _Recipe:
    """A jaxpr that takes its constants first, and equals any other with the same operations."""

    def __init__(self, jaxpr: Any, outputs: Any):
        self.jaxpr, self.outputs = jaxpr, outputs
        given = jaxpr.invars
        made = (var for eqn in jaxpr.eqns for var in eqn.outvars)
        numbers = {var: k for k, var in enumerate([*given, *made])}

        def named(atoms: list) -> tuple:
            return tuple((x.aval, repr(x.val)) if type(x) is Literal else numbers[x] for x in atoms)

        steps = ((eqn.primitive, named(eqn.invars), *eqn.params.items()) for eqn in jaxpr.eqns)
        self.key = outputs, named(jaxpr.outvars), *(var.aval for var in given), *steps
        self.hash = hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Recipe) and self.key == other.key)

    def __hash__(self) -> int:
        return self.hash


@contextlib.contextmanager
def _checking_indices() -> Iterator[None]:
    """JAX would take u[5] of three entries for the last."""
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        jax.config.update("jax_check_static_indices", before)


class Staged(eqx.Module):
    """Call it with arrays of the shapes that it was staged for."""

    recipe: _Recipe = eqx.field(static=True)
    constants: list[AnyArray]

    @staticmethod
    def of(function: Callable, *examples: PyTree) -> "Staged":
        with _checking_indices():  # A new function, since JAX remembers the traces of an old one.
            closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        jaxpr, constants = closed.jaxpr, list(closed.consts)
        inputs = list(jaxpr.constvars)

        def hoisted(atom: Any) -> Any:
            if not (hasattr(atom, "val") and np.issubdtype(atom.aval.dtype, np.inexact)):
                return atom
            constants.append(np.asarray(atom.val, atom.aval.dtype))
            inputs.append(Var(atom.aval))
            return inputs[-1]

        eqns = [eqn.replace(invars=[*map(hoisted, eqn.invars)]) for eqn in jaxpr.eqns]
        outputs = [*map(hoisted, jaxpr.outvars)]
        jaxpr = jaxpr.replace(
            constvars=[], invars=inputs + jaxpr.invars, eqns=eqns, outvars=outputs
        )
        # A weakly typed tracer may hold a Python number, which a program would take as static.
        constants = [x if isinstance(x, jax.Array) else np.array(x) for x in constants]
        constants = [x.astype(x.dtype) if is_traced(x) and x.ndim == 0 else x for x in constants]
        return Staged(_Recipe(jaxpr, jax.tree.structure(shapes)), constants)

    def __call__(self, *arguments: PyTree) -> Any:
        inputs = *self.constants, *jax.tree.leaves(arguments)
        found = jax.core.eval_jaxpr(self.recipe.jaxpr, [], *inputs)  # pyright: ignore
        return self.recipe.outputs.unflatten(found)

    @property
    def results(self) -> list[Any]:
        """The shape and the type of each."""
        return [atom.aval for atom in self.recipe.jaxpr.outvars]

    def reads(self, argument: int) -> bool:
        """Whether the result may depend on that argument."""
        jaxpr = self.recipe.jaxpr
        reached = {jaxpr.invars[len(self.constants) + argument]}

        def touches(atoms: list) -> bool:
            return any(type(atom) is not Literal and atom in reached for atom in atoms)

        for eqn in jaxpr.eqns:
            reached.update(eqn.outvars if touches(eqn.invars) else ())
        return touches(jaxpr.outvars)
