"""The usual basis: the kernel's translates and added polynomials P, with Pᵀ λ = 0.

Its system is the saddle-point system whose T is the whole kernel matrix and whose Λ is zero.
"""

import jax
import jax.numpy as jnp

from ..arrays import power_of_two_above
from ..expansions.monomials import monomial_laplacians
from ..features.base import Frame
from ..features.translates import Translates, polynomials
from .basis import Basis
from .problem import Problem


def direct_basis(problem: Problem, degree: int) -> Basis:
    frame, nodes = problem.frame, problem.nodes
    if not frame.sphere:
        # A power of two scales exactly, so that a point on a node is at distance 0 from it.
        frame = Frame(frame.center, power_of_two_above(frame.radius))
    centers = frame(nodes)
    added = jax.vmap(lambda x: polynomials(x, degree, frame.sphere))(centers).T
    if k := problem.hermite:
        laplacians = jax.vmap(lambda x: monomial_laplacians(x, degree, 2)[1])(centers[-k:])
        added = added.at[:, -k:].set(laplacians.T)
    features = Translates(problem.kernel, centers, frame.radius, degree, frame.sphere, k)
    return Basis(frame, features, None, None, jnp.pad(added, ((0, 0), (0, len(added)))))
