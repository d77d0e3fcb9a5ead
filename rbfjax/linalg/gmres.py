"""Restarted GMRES (Saad and Schultz 1986), for products that may run on the host.

Unlike a library's, it compiles nothing outside `jit`, and tells how many products it took.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..runtime.arrays import AnyArray, namespace
from ..runtime.control import loop, overwritten

Vector = Inexact[AnyArray, " n"]


class Solved(NamedTuple):
    x: Vector
    residual: Vector
    products: Any


class _Arnoldi(NamedTuple):
    """A V = V H for the rows of `basis`, and `rotation` H = R, of which `inverse` is kept."""

    basis: Inexact[AnyArray, "m+1 n"]
    rotation: Inexact[AnyArray, "m+1 m+1"]
    inverse: Inexact[AnyArray, "m+1 m+1"]
    size: Any


def _extended(product: Callable[[Vector], Vector], state: _Arnoldi) -> _Arnoldi:
    basis, rotation, inverse, k = state
    v = product(basis[k])
    xp, places = namespace(v, state), np.arange(len(basis))
    filled = basis[: k + 1] if xp is np else basis
    column = 0
    for _ in range(2):  # Gram and Schmidt's method is stable if it is done twice.
        shares = (filled @ v.conj()).conj()
        v, column = v - shares @ filled, column + shares
    length = xp.linalg.norm(v)
    column = rotation[:, : len(filled)] @ column
    pivot = xp.hypot(abs(column[k]), length)
    c, s = column[k] / pivot, length / pivot
    upper, lower = (
        c.conj() * rotation[k] + s * rotation[k + 1],
        c * rotation[k + 1] - s * rotation[k],
    )
    inverted = (1.0 * (places == k) - inverse @ (column * (places < k))) / pivot
    return _Arnoldi(
        overwritten(basis, k + 1, v / (length + (length == 0))),
        overwritten(overwritten(rotation, k, upper), k + 1, lower),
        overwritten(inverse, (slice(None), k), inverted),
        k + 1,
    )


def gmres(
    product: Callable[[Vector], Vector], b: Vector, tolerance: Any, restart: int, cycles: int = 1
) -> Solved:
    """x with ‖b − product(x)‖ ≤ tolerance ‖b‖, or the best of `cycles` times `restart` products."""
    xp = namespace(b, tolerance)
    target = tolerance * xp.linalg.norm(b)

    def cycle(found: Solved) -> Solved:
        size = xp.linalg.norm(found.residual)
        basis = overwritten(xp.zeros((restart + 1, len(b)), b.dtype), 0, found.residual / size)
        eye = xp.eye(restart + 1, dtype=b.dtype)
        basis, rotation, inverse, k = loop(
            lambda state: (
                (size * abs(state.rotation[state.size, 0]) > target) & (state.size < restart)
            ),
            lambda state: _extended(product, state),
            _Arnoldi(basis, eye, 0 * eye, 0),
        )
        weights = size * xp.stack([inverse @ rotation[:, 0], rotation[k, 0] * rotation[k].conj()])
        change, residual = weights[:, : k + 1] @ basis[: k + 1] if xp is np else weights @ basis
        return Solved(found.x + change, residual, found.products + xp.maximum(k, 1))

    def going(found: Solved) -> Any:
        return (xp.linalg.norm(found.residual) > target) & (found.products < cycles * restart)

    return loop(going, cycle, Solved(0 * b, b, 0))
