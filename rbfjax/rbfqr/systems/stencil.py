"""The saddle-point systems of a direct solve and of RBF-QR, with their right-hand sides."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...expansions.monomials import remainder
from ...expansions.series.powers import power
from ...runtime.arrays import Scalar, dot, prevent_fusion
from ..features.base import Frame, Functions
from ..features.expansion import ExpansionFeatures
from ..problem import Problem
from .direct import direct_basis
from .factorised import collocated
from .saddle import Blocks, Saddle

Samples = Float[Array, "m features"]


class StencilSystem(NamedTuple):
    """`blocks` turns an operator on the functions of `basis` into a right-hand side."""

    basis: Functions
    saddle: Saddle
    blocks: Callable[[Samples], Blocks]

    def weights(self, samples: Samples) -> tuple[Float[Array, "m n"], Scalar]:
        return self.saddle.weights(self.blocks(samples))


def direct_system(problem: Problem, added: int) -> StencilSystem:
    """The usual system, for any kernel, with polynomials up to degree `added`."""
    basis, n = direct_basis(problem, added), len(problem.nodes)

    def blocks(samples: Samples) -> Blocks:
        # On one core, jaxlib 0.10 cannot compile an empty slice of a concatenation.
        polynomials = samples[:, n:] if added >= 0 else jnp.zeros((len(samples), 0))
        return Blocks(samples[:, :n], polynomials)

    at_nodes = blocks(collocated(basis, problem))
    return StencilSystem(basis, Saddle(at_nodes, added=at_nodes.polynomials.shape[1]), blocks)


def gaussian_system(
    frame: Frame, terms: ExpansionFeatures, top: int, eps_radius: Scalar
) -> StencilSystem:
    """The system of RBF-QR with P = `top`, for `eps_radius` = εR. Everything is divided by d_P.

    Explicit terms above degree P lead the tail. The factors exp(−s|x|²) are left to `units`.
    """
    expansion, x, added = terms.expansion, terms.centers, terms.added
    degrees, logs = expansion.degrees, expansion.log_scales()
    count, last = int(np.sum(degrees <= top)), expansion.degree
    roots = np.exp((logs[count - 1] - logs) / 2)  # √(d_P / d_α) at εR = 1, and last for the tail
    # Polynomial β is Σ_α F_αβ g_α and a remainder, which starts 1 or 2 degrees after the last α.
    # With G_αβ = √(d_P / d_α) F_αβ, the terms up to P go into Λ, and the others into a column of C.
    sums = roots[:-1, None] * (expansion.polynomials(added) if added >= 0 else np.zeros((1, 0)))
    beyond = last - top + 2 - (last - degrees[degrees <= added]) % 2

    # All the powers of εR at once: of √(d_α / d_P) above P, on the remainders, and of √Λ.
    exponents = [
        degrees[count:] - top,
        beyond,
        np.pad(top - degrees[:count], (len(x), len(beyond))),
    ]
    above, on_remainders, below = jnp.split(
        prevent_fusion(power(eps_radius, np.concatenate(exponents), max(top, last - top + 2))),
        np.cumsum([len(each) for each in exponents[:2]]),
    )

    def scaled(explicit: Samples, tails: Samples, remainders: Samples) -> Blocks:
        leading = explicit[:, count:] * (above * roots[count:-1] ** -1)
        columns = explicit[:, :count]
        if added >= 0:
            columns = jnp.hstack([columns, leading @ sums[count:] + on_remainders * remainders])
        tails = tails * (expansion.s ** (last + 1 - top) * roots[-1] ** -2)
        return Blocks(tails, columns, leading if last > top else None)

    def blocks(samples: Samples) -> Blocks:
        return scaled(*jnp.split(samples, [len(degrees), len(degrees) + len(x)], axis=1))

    at_nodes = scaled(
        prevent_fusion(jax.vmap(expansion.columns)(x)),
        remainder(dot(x[:, None], x), expansion.s, last),
        jax.vmap(lambda y: expansion.polynomial_remainders(y, added))(x) if added >= 0 else x,
    )
    # Λ = Bᵀ B, where B = [√(d_P / d_α), −G]. Without added polynomials it is diag(d_P / d_α).
    factor = np.c_[np.zeros((count, len(x))), np.diag(roots[:count]), -sums[:count]]
    slack = below[:, None] * (factor.T @ factor) * below
    saddle = Saddle(at_nodes, slack, jnp.exp(expansion.s * dot(x, x)), len(beyond))
    return StencilSystem(Functions(frame, terms), saddle, blocks)
