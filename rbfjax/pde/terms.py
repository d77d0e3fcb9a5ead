"""The pieces of a boundary-value problem. Each datum is a number, an array over all nodes, or a
function of (m, dim) points."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.arrays import Input, is_traced
from ..numerics.inputs import as_array


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """u = g."""

    g: Input


@dataclasses.dataclass(frozen=True)
class Neumann:
    """∂u/∂n = g, along the outward normal."""

    g: Input


@dataclasses.dataclass(frozen=True)
class Robin:
    """a u + b ∂u/∂n = g."""

    a: Input
    b: Input
    g: Input


@dataclasses.dataclass(frozen=True)
class Diffusion:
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
            data, expected = (jnp if is_traced(data) else np).asarray(data)[rows], len(rows)
    values = as_array(name, data)
    if values.shape not in ((), (expected,)):
        raise ValueError(
            f"`{name}` gives shape {values.shape}, but must give ({expected},). Pass a number, an "
            "array with one value per node, or a function from (m, dim) points to (m,) values."
        )
    return (jnp if is_traced(values) else np).broadcast_to(values, len(rows))  # pyright: ignore
