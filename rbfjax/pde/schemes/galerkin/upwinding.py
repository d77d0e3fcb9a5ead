"""A field's convection and diffusion, and streamline upwinding (Brooks and Hughes 1982).

Vectors are lists of arrays over the cells and their points, which XLA fuses into one loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from ....runtime.arrays import AnyArray, namespace, total

Component = Float[AnyArray, "cells points"]

# C in the inverse estimate ‖Δv‖² ≤ C ‖∇v‖² / h², which limits the stabilisation of convection.
_INVERSE_ESTIMATE = 30.0


def inner(first: Any, second: Any) -> Component:
    return total(x * y for x, y in zip(first, second, strict=True))


class Transport(NamedTuple):
    """One field's own equation, as sign (b·∇u − div(κ ∇u)).

    `in_source` is the part of b that does not stand under the divergence.
    """

    sign: Component
    b: list[Component]
    in_source: list[Component]
    kappa: list[list[Component]]

    @staticmethod
    def of(slope: Callable[[int, int], Any], dim: int) -> "Transport":
        """slope(a, b) is the derivative of the source (a = 0) or the flux in the jet's entry b."""
        axes = range(1, 1 + dim)
        trace = total(slope(k, k).real for k in axes)
        sign = namespace(trace).where(trace < 0, -1.0, 1.0)
        in_source = [sign * slope(0, k).real for k in axes]
        b = [x - sign * slope(k, 0).real for k, x in zip(axes, in_source, strict=True)]
        return Transport(
            sign, b, in_source, [[sign * slope(j, k).real for k in axes] for j in axes]
        )

    def at(self, points: slice) -> "Transport":
        """A single point stands for all."""
        return jax.tree.map(lambda x: x if x.shape[1] == 1 else x[:, points], self)

    def diffusion(self, n: list[Component]) -> Component:
        """n·κ n."""
        return inner(n, [inner(row, n) for row in self.kappa])

    def streamline(self, inverse: Float[AnyArray, "cells inside dim dim"]) -> list[Component]:
        """τ b, so that a test function v gains τ b·∇v. `inverse` is that of the cells' `Frames`.

        τ is h / 2|b| where convection dominates, and h² / Cκ where diffusion does.
        """
        own, axes = self.at(slice(inverse.shape[1])), range(len(self.b))
        hat_gradients = [[inverse[..., d, e] for d in axes] for e in axes]
        hat_gradients.append([*map(total, zip(*hat_gradients, strict=True))])
        convection = 2 * total(inner(own.b, hat) ** 2 for hat in hat_gradients)
        diffusion = _INVERSE_ESTIMATE * total(map(own.diffusion, hat_gradients)) / 2
        rate = convection + diffusion**2 + 1e-100
        return [x / namespace(rate).sqrt(rate) for x in own.b]
