"""Leave-one-out residuals from one factorisation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.arrays import EPSILON, Scalar, namespace, pseudo_random
from .problem import Problem
from .systems.factorised import FactorisedBasis
from .tasks import Task


class LeaveOneOut(Task):
    """Rippa's formula λ_k / (Φ⁻¹)_kk, in which a common factor in row k of Φ⁻¹ cancels.

    In an RBF-QR basis the coefficient of centre k's tail is such a multiple of λ_k. Every `step`-th
    node is left out in turn.
    """

    data: Float[Array, "n k"]
    step: int = eqx.field(static=True, default=1)

    def blank(self, problem: Problem) -> Float[Array, "left k"]:
        return namespace(self.data).zeros_like(self.data[:: self.step])

    def rows_of_inverse(self, system: FactorisedBasis, picked: Array) -> Float[Array, "left n"]:
        return system.solve(picked.T, transpose=True)[: len(self.data)].T

    def residuals(self, inverse: Float[Array, "left n"], data: Array) -> Float[Array, "left k"]:
        return inverse @ data / inverse[:, :: self.step].diagonal()[:, None]

    def picked(self, system: FactorisedBasis) -> Float[Array, "left functions"]:
        """Multiples of the rows that give the translates' coefficients."""
        basis = system.basis
        mixing = np.eye(len(system.matrix)) if basis.mixing is None else basis.mixing
        picked = mixing[basis.features.translates][:: self.step]
        return picked / abs(picked).max()  # pyright: ignore

    def __call__(self, system: FactorisedBasis) -> tuple[Float[Array, "left k"], Scalar]:
        if system.basis.features.translates is None:
            return jnp.zeros_like(self.data), jnp.array(jnp.inf)
        picked = self.picked(system)
        inverse = self.rows_of_inverse(system, jnp.asarray(picked))
        result = self.residuals(inverse, self.data)
        # Once more with rounding-sized changes, for the error.
        noise = 4 * EPSILON * abs(picked).max(axis=0) * pseudo_random(picked.shape)
        moved = self.residuals(
            self.rows_of_inverse(system, jnp.asarray(picked + noise)),
            self.data * (1 + 4 * EPSILON * pseudo_random(self.data.shape)),
        )
        size = jnp.maximum(abs(result).max(), abs(self.data).max() + 1e-300)
        error = abs(moved - result).max() / size
        if system.basis.mixing is None:  # Those changes miss the rounding in the matrix itself.
            error = jnp.maximum(error, EPSILON * abs(inverse).max())
        return result, system.checked(error, result)
