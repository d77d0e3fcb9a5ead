"""Streamline upwinding, the method of Brooks and Hughes (1982).

Axes: c cells, q points inside, i fields.
"""

from typing import Any, NamedTuple

from jaxtyping import Float, Inexact

from ....runtime.arrays import AnyArray, namespace
from .space import PointValues

# C in the inverse estimate ‖Δv‖² ≤ C ‖∇v‖² / h², which limits the stabilisation of convection.
_INVERSE_ESTIMATE = 30.0


class Transport(NamedTuple):
    """Each loaded field's own equation, as sign (b·∇u − div(κ ∇u)).

    `in_source` is the part of b that does not stand under the divergence.
    """

    sign: Float[AnyArray, "c points i"]
    b: Float[AnyArray, "c points i dim"]
    in_source: Float[AnyArray, "c points i dim"]
    kappa: Float[AnyArray, "c points i dim dim"]

    @staticmethod
    def of(own: Inexact[AnyArray, "c points i a b"]) -> "Transport":
        """From the derivatives of each equation's source and flux in its field's value and gradient."""
        xp, own = namespace(own), own.real
        sign = xp.where(xp.trace(own[..., 1:, 1:], axis1=3, axis2=4) < 0, -1.0, 1.0)
        own = sign[..., None, None] * own
        return Transport(sign, own[..., 0, 1:] - own[..., 1:, 0], own[..., 0, 1:], own[..., 1:, 1:])

    def at(self, points: slice) -> "Transport":
        """A single point stands for all."""
        return Transport(*(x if x.shape[1] == 1 else x[:, points] for x in self))


def own_jacobians(jacobians: Any, loaded: int, dim: int) -> Inexact[AnyArray, "c points i a b"]:
    own = [jacobians[:, :, i, : 1 + dim, i, : 1 + dim] for i in range(loaded)]
    return namespace(jacobians).stack(own, axis=2)


def streamlines(transport: Transport, functions: PointValues) -> Float[AnyArray, "c q i dim"]:
    """τ b, so that a test function v gains τ b·∇v.

    τ is h / 2|b| where convection dominates, and h² / Cκ where diffusion does.
    """
    xp, inner = namespace(transport, functions.frames), functions.rule.inner
    (_, b, _, kappa), inverse = transport.at(slice(inner)), functions.frames.inverse[:, :inner]
    hat_gradients = xp.concatenate([-inverse.sum(axis=3, keepdims=True), inverse], axis=3)
    convection = 2 * (xp.matmul(b, hat_gradients) ** 2).sum(axis=3)
    metric = xp.matmul(hat_gradients, hat_gradients.mT)[:, :, None] / 2
    diffusion = _INVERSE_ESTIMATE * (kappa * metric).sum(axis=(3, 4))
    return ((convection + diffusion**2 + 1e-100) ** -0.5)[..., None] * b


def divergence(flux: Inexact[AnyArray, "c q dim k"], functions: PointValues) -> AnyArray:
    """That of the polynomial which fits the flux in each cell, of shape (c, q, k)."""
    points, dim = flux.shape[:2], functions.dim
    slopes = functions.fitted_gradient(flux.reshape(*points, -1))
    return namespace(slopes).trace(slopes.reshape(*points, dim, dim, -1), axis1=2, axis2=3)
