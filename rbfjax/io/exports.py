"""Lets `jax.export` serialise a program whose arguments or results are the library's pytrees."""

import json
from typing import Any

import equinox as eqx
import jax

from ..geometry.neighbors import Stencils
from ..kernels.base import Kernel
from ..operators.base import Operator
from ..operators.cartesian import Identity
from ..stencils.sparse import SparseOperator, Transpose
from .records import CLASSES


def _refuse(value: object) -> None:
    raise TypeError(
        "An argument or result of the exported program is split over a `mesh`, which cannot be "
        "serialised. Make it without one."
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def register_exports() -> None:
    """Equinox describes a module by some entries of its own, and then its static fields."""
    _, own = jax.tree.structure(Identity()).node_data() or (eqx.Module, ())
    for name, cls in CLASSES.items():
        if issubclass(cls, Stencils | SparseOperator | Transpose | Kernel | Operator):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"rbfjax.{name}",
                serialize_auxdata=lambda data: json.dumps(
                    data[len(own) :], default=_refuse
                ).encode(),
                deserialize_auxdata=lambda text: (*own, *_as_tuples(json.loads(text))),
            )
