"""SciPy's names for kernels."""

from collections.abc import Callable
from typing import Any

import jax

from ..kernels.base import Kernel
from ..kernels.piecewise import Polyharmonic
from ..kernels.smooth import Gaussian, InverseMultiquadric, InverseQuadratic, Multiquadric
from ..runtime.arrays import ArrayLike, Input

_POWERS = {"linear": 1, "thin_plate_spline": 2, "cubic": 3, "quintic": 5}
_SMOOTH: dict[str, Callable[[Input], Kernel]] = {
    "multiquadric": Multiquadric,
    "inverse_multiquadric": InverseMultiquadric,
    "inverse_quadratic": InverseQuadratic,
    "gaussian": Gaussian,
}


def named_kernel(name: Input, epsilon: ArrayLike | None) -> Kernel:
    name = name.lower() if isinstance(name, str) else name
    if name in _POWERS:
        return Polyharmonic(_POWERS[name], eps=1.0 if epsilon is None else epsilon)
    if name not in _SMOOTH:
        raise ValueError(f"`kernel` is {name!r}. Choose one of {', '.join([*_POWERS, *_SMOOTH])}.")
    if epsilon is None:
        raise ValueError(f"`epsilon` must be specified for the kernel {name!r}. Pass a number.")
    return _SMOOTH[name](epsilon)


class KernelName(str):
    """A kernel's name, as SciPy's programs expect, which also stands in for the kernel itself."""

    _kernel: Kernel

    def __new__(cls, kernel: Kernel) -> "KernelName":
        names = {value: name for name, value in (_POWERS | _SMOOTH).items()}
        self = super().__new__(cls, names[getattr(kernel, "power", type(kernel))])
        self._kernel = kernel
        return self

    @property
    def __class__(self) -> type:  # pyright: ignore
        return type(self._kernel)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._kernel, name)

    def __call__(self, r: Input) -> jax.Array:
        return self._kernel(r)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return KernelName, (self._kernel,)


# A transform sees the kernel alone.
jax.tree_util.register_pytree_node(
    KernelName,
    lambda name: ((name._kernel,), None),
    lambda _, kernels: kernels[0],  # pyright: ignore
)
