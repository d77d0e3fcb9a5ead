"""The pieces of a boundary-value problem. Each datum is a number, an array over all nodes, or a
function of (m, dim) points."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.arrays import Input, brief, is_traced
from ..numerics.inputs import as_array


class _Data:
    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(brief, vars(self).values()))})"


@dataclasses.dataclass(frozen=True, repr=False)
class Dirichlet(_Data):
    """u = g."""

    g: Input


@dataclasses.dataclass(frozen=True, repr=False)
class Neumann(_Data):
    """∂u/∂n = g, along the outward normal."""

    g: Input


@dataclasses.dataclass(frozen=True, repr=False)
class Robin(_Data):
    """a u + b ∂u/∂n = g."""

    a: Input
    b: Input
    g: Input


@dataclasses.dataclass(frozen=True, repr=False)
class Diffusion(_Data):
    """The term div(a grad u), for a smooth coefficient a."""

    a: Input


Condition = Dirichlet | Neumann | Robin


def values_at(name: str, data: Input, nodes: Input, rows: np.ndarray) -> Float[Array, " rows"]:
    """The datum at the given rows of the nodes. Its other entries are not read."""
    if callable(data):
        data, expected = data(nodes[rows]), len(rows)
    else:
        expected = len(nodes)
        if np.shape(data) == (expected,):
            data = jnp.asarray(data) if is_traced(data) else np.asanyarray(data)
            data, expected = data[rows], len(rows)
    values = as_array(name, data)
    if values.shape not in ((), (expected,)):
        raise ValueError(
            f"`{name}` gives shape {values.shape}, but must give ({expected},). Pass a number, an "
            "array with one value per node, or a function from (m, dim) points to (m,) values."
        )
    return (jnp if is_traced(values) else np).broadcast_to(values, len(rows))  # pyright: ignore
