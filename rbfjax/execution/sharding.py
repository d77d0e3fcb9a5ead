"""Rows split over a mesh of devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from ..arrays import Input

_AXIS = "stencils"


def over_devices(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable:
    """function(rows, common), with the rows and the results split evenly over the mesh."""
    if mesh is None:
        return function
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """The arrays, whole on every device, so that every process can read them."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, jax.NamedSharding(mesh, PartitionSpec()))


@dataclasses.dataclass(frozen=True)
class Layout:
    """`count` rows on the devices of a mesh, padded so that each device has as many."""

    mesh: Mesh
    count: int

    @staticmethod
    def of(mesh: Input, count: int) -> "Layout | None":
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f'`mesh` is a {type(mesh).__name__}. Pass jax.sharding.Mesh(jax.devices(), "rows").'
            )
        return Layout(Mesh(mesh.devices.ravel(), _AXIS), count) if mesh and count else None

    def split(self, tree: Any, mode: str = "edge") -> Any:
        """Arrays of `count` rows, padded by numpy.pad's `mode`, with a part on each device."""
        return _split(self, mode, tree)

    def whole(self, tree: Any) -> Any:
        """Split arrays without their padding, whole on every device."""
        return _whole(self, tree)


@jax.jit(static_argnums=(0, 1))
def _split(layout: Layout, mode: str, tree: Any) -> Any:
    padding = (0, -layout.count % layout.mesh.size)
    padded = jax.tree.map(lambda x: jnp.pad(x, [padding] + [(0, 0)] * (x.ndim - 1), mode), tree)
    sharding = jax.NamedSharding(layout.mesh, PartitionSpec(_AXIS))
    return jax.lax.with_sharding_constraint(padded, sharding)


@jax.jit(static_argnums=0)
def _whole(layout: Layout, tree: Any) -> Any:
    return replicated(jax.tree.map(lambda x: x[: layout.count], tree), layout.mesh)
