"""Value, partial derivatives and powers of the Laplacian."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..runtime.arrays import Point, total
from ..runtime.inputs import as_integer
from .base import Derivative, Function

# The time to compile nested autodiff doubles with each order.
MAX_PARTIAL_ORDER = 8
# The highest power that hyperviscosity uses in the literature.
MAX_LAPLACIAN_POWER = 10


def along(direction: Point, f: Function) -> Function:
    """The derivative of f in a fixed direction."""
    return lambda x: jax.jvp(f, (x,), (direction,))[1]


def require_autodiff_reach(power: int) -> None:
    if 2 * power > MAX_PARTIAL_ORDER:
        raise ValueError(
            f"`power` is {power}, but autodiff reaches {MAX_PARTIAL_ORDER // 2} on an arbitrary "
            "function. Higher powers work in rj.weights and rj.discretize, and on the sphere in an "
            "interpolant with method=rj.SphericalHarmonics()."
        )


class Identity(Derivative):
    """The value of a function: its weights interpolate."""

    @property
    def order(self) -> int:
        return 0

    def __call__(self, f: Function) -> Function:
        return f


class Partial(Derivative):
    """A partial derivative, with one order per axis: `Partial(1, 0)` is ∂/∂x in 2-D."""

    orders: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, *orders: int):
        self.orders = tuple(as_integer("orders", order, 0) for order in orders)
        if not orders or sum(self.orders) > MAX_PARTIAL_ORDER:
            raise ValueError(
                f"`orders` is {orders}. Give one order per axis, at most {MAX_PARTIAL_ORDER} in "
                "total, as in rj.Partial(1, 0)."
            )

    def __repr__(self) -> str:
        return f"Partial({', '.join(map(str, self.orders))})"

    @property
    def order(self) -> int:
        return sum(self.orders)

    def check_dimension(self, dim: int) -> None:
        if len(self.orders) != dim:
            example = ", ".join(["1"] + ["0"] * (dim - 1))
            raise ValueError(
                f"`op` holds {self!r}, which is {len(self.orders)}-D, but the nodes "
                f"are {dim}-D. Give one order per axis, as in rj.Partial({example})."
            )

    def __call__(self, f: Function) -> Function:
        def derivative(x: Point):
            x = jnp.asarray(x, dtype=float)
            self.check_dimension(len(x))
            g = f
            for direction, order in zip(jnp.eye(len(x)), self.orders, strict=True):
                for _ in range(order):
                    g = along(direction, g)
            return g(x)

        return derivative


class Laplacian(Derivative):
    """Δ ** power in any dimension, for powers from 1 to 10."""

    power: int = eqx.field(static=True)

    def __init__(self, power: int = 1):
        self.power = as_integer("power", power, 1, MAX_LAPLACIAN_POWER)

    @property
    def order(self) -> int:
        return 2 * self.power

    def __call__(self, f: Function) -> Function:
        require_autodiff_reach(self.power)
        inner = f if self.power == 1 else Laplacian(self.power - 1)(f)

        def laplacian(x: Point):
            x = jnp.asarray(x, dtype=float)
            return total(jax.vmap(lambda e: along(e, along(e, inner))(x))(jnp.eye(len(x))))

        return laplacian
