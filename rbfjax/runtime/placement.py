"""Results, and the choice of code, follow the device that the inputs are committed to."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from .arrays import detached, is_traced
from .devices import is_eager
from .inputs import has_float64
from .isolation import isolated
from .settings import with_library_settings

P = ParamSpec("P")
T = TypeVar("T")


def _homes(arguments: PyTree) -> set:
    """The devices of the arrays that are committed to just one."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
    known = (x for x in detached(arrays) if isinstance(x, jax.Array) and not is_traced(x))
    return {
        device for x in known if x.committed and len(x.devices()) == 1 for device in x.devices()
    }


def _is_in_float32_program() -> bool:
    """Whether float64 is on only for a part of the program that is being traced."""
    return has_float64() and not jax.enable_x64.get_global() and not is_eager()


def _isolated_call(function: Callable[..., T], *given: dict) -> T:
    """Only traced arrays and modules pass as pytrees, since that would sort a dict's keys."""
    passed = [
        {k: x for k, x in each.items() if isinstance(x, jax.Array | eqx.Module) and is_traced(x)}
        for each in given
    ]

    def call(by_place: dict, by_name: dict) -> T:
        return function(*(given[0] | by_place).values(), **(given[1] | by_name))

    return isolated(call, *passed)


def following_inputs(function: Callable[P, T]) -> Callable[P, T]:
    """Run where the inputs are, or on their mesh. Inside `jit`, JAX does the placing."""

    @wraps(function)
    @with_library_settings
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if isinstance(mesh := options.get("mesh"), Mesh):
            with jax.default_device(mesh.local_devices[0]):
                return function(*arguments, **options)
        if _is_in_float32_program():
            return _isolated_call(function, dict(enumerate(arguments)), options)
        several = jax.device_count() > 1 or jax.default_backend() != "cpu"
        homes = _homes((arguments, options)) if several else ()
        if not homes or not is_eager():
            return function(*arguments, **options)
        if len(homes) > 1:
            raise ValueError(
                f"The arguments lie on different devices, {sorted(map(str, homes))}. Move them to "
                "one with jax.device_put."
            )
        (device,) = homes
        with jax.default_device(device):
            result = function(*arguments, **options)
        return _committed(result, device)

    return call


def _committed(tree: T, device: Any) -> T:
    """The JAX arrays of the tree on that device."""
    return jax.tree.map(
        lambda x: jax.device_put(x, device) if isinstance(x, jax.Array) else x, tree
    )
