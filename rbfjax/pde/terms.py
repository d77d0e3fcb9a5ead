"""The pieces of a boundary-value problem. Each datum is a number, an array over all nodes, or a
function of (m, dim) points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import ArrayLike, Input, brief, is_traced, namespace
from ..checks.inputs import as_array
from ..operators.base import Operator

Datum = ArrayLike | Callable[[Any], ArrayLike]


class _Data:
    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(brief, vars(self).values()))})"


@dataclasses.dataclass(frozen=True, repr=False)
class Dirichlet(_Data):
    """u = g."""

    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Neumann(_Data):
    """∂u/∂n = g, along the outward normal."""

    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Robin(_Data):
    """a u + b ∂u/∂n = g."""

    a: Datum
    b: Datum
    g: Datum


@dataclasses.dataclass(frozen=True, repr=False)
class Diffusion(_Data):
    """The term div(a grad u), for a smooth coefficient a."""

    a: Datum


Condition = Dirichlet | Neumann | Robin
Term = Operator | tuple[Datum, Operator] | Diffusion
Equation = Term | list[Term]


def values_at(name: str, data: Input, nodes: Input, rows: Input) -> Float[Array, " rows"]:
    """The datum at the given rows of the nodes. Its other entries are not read."""
    if callable(data):
        data, expected = data(namespace(nodes, rows).asarray(nodes)[rows]), len(rows)
    else:
        expected = len(nodes)
        if np.shape(data) == (expected,):
            data = jnp.asarray(data) if is_traced(data, rows) else np.asanyarray(data)
            data, expected = data[rows], len(rows)
    values = as_array(name, data)
    if values.shape not in ((), (expected,)):
        raise ValueError(
            f"`{name}` gives shape {values.shape}, but must give ({expected},). Pass a number, an "
            "array with one value per node, or a function from (m, dim) points to (m,) values."
        )
    return namespace(values).broadcast_to(values, len(rows))
