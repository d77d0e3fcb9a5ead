"""Rows split over a mesh of devices, whose axes may be explicit or automatic."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .arrays import AnyArray, is_traced
from .programs import program


def over_devices(function: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable:
    """function(rows, common), with the rows and the results split evenly over the mesh."""
    if mesh is None:
        return function
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return lambda rows, common: mapped(_placed(rows, mesh, True), replicated(common, mesh))


def _placed(tree: PyTree, mesh: Mesh, split: bool) -> PyTree:
    explicit = tuple(
        name
        for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True)
        if kind == AxisType.Explicit
    )

    def over(names: tuple) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(names) if split else PartitionSpec())

    if explicit:
        return jax.tree.map(lambda x: jax.sharding.reshard(x, over(explicit)), tree)
    return jax.lax.with_sharding_constraint(tree, over(mesh.axis_names))


def replicated(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """The arrays, whole on every device, so that every process can read them."""
    return tree if mesh is None else _placed(tree, mesh, False)


def unsplit(x: Any) -> Any:
    """A user's array, whole on the devices of its own mesh if it is split over one."""
    if not isinstance(x, jax.Array):
        return x
    sharding: Any = jax.typeof(x).sharding if is_traced(x) else x.sharding
    if not isinstance(sharding, NamedSharding) or not any(sharding.spec):
        return x
    whole = sharding.update(spec=PartitionSpec())
    return jax.sharding.reshard(x, whole) if is_traced(x) else jax.device_put(x, whole)


@dataclasses.dataclass(frozen=True)
class DeviceLayout:
    """`count` rows on the devices of a mesh, padded so that each device has as many."""

    mesh: Mesh
    count: int

    @staticmethod
    def of(mesh: Mesh | None, count: int) -> "DeviceLayout | None":
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f'`mesh` is a {type(mesh).__name__}. Pass jax.make_mesh((devices,), ("rows",)).'
            )
        if mesh is None or count == 0:
            return None
        context = jax.sharding.get_abstract_mesh()
        if context.empty:  # Explicit axes need the mesh to be set.
            return DeviceLayout(Mesh(mesh.devices, mesh.axis_names), count)
        if context != mesh.abstract_mesh:
            raise ValueError(
                f"`mesh` is {mesh}, but jax.set_mesh has set {context}. Pass the mesh that is set."
            )
        return DeviceLayout(mesh, count)

    def of_rows(self, count: int) -> "DeviceLayout | None":
        return DeviceLayout(self.mesh, count) if count else None

    def adopted(self, x: AnyArray) -> Any:
        """An array that may lie on another mesh of the same devices, whole on this one."""
        own = jax.typeof(x).sharding.mesh if isinstance(x, jax.Array) else None
        if own is None or own.empty or own == self.mesh.abstract_mesh:
            return x
        return jax.device_put(x, NamedSharding(self.mesh, PartitionSpec()))

    def split(self, tree: PyTree, mode: str = "edge") -> Any:
        """Arrays of `count` rows, padded by numpy.pad's `mode`, with a part on each device.

        Those that are split already stay as they are.
        """
        return _split(self, mode, tree)

    def whole(self, tree: PyTree) -> Any:
        """Split arrays without their padding, whole on every device."""
        return _whole(self, tree)


@program
def _split(layout: DeviceLayout, mode: str, tree: PyTree) -> PyTree:
    def padded(x: AnyArray) -> Any:
        if not (missing := -len(x) % layout.mesh.size):
            return x
        return jnp.pad(unsplit(x), [(0, missing)] + [(0, 0)] * (np.ndim(x) - 1), mode)

    return _placed(jax.tree.map(padded, tree), layout.mesh, True)


@program
def _whole(layout: DeviceLayout, tree: PyTree) -> PyTree:
    unpadded = jax.tree.map(lambda x: x[: layout.count], replicated(tree, layout.mesh))
    return replicated(unpadded, layout.mesh)
