"""The usual basis: the kernel's translates and added polynomials P, with Pᵀ λ = 0.

Its system is the saddle-point system whose T is the whole kernel matrix and whose Λ is zero.
"""

import jax
import jax.numpy as jnp

from ...expansions.monomials import monomial_laplacians, monomials
from ...runtime.arrays import module_of, power_of_two_above
from ..features.base import Frame
from ..features.fields import FieldFeatures
from ..features.translates import Translates, polynomials_at
from ..problem import Problem
from .basis import Basis


def direct_basis(problem: Problem, degree: int) -> Basis:
    frame, nodes = problem.frame, problem.distinct_nodes
    if not frame.sphere:
        # A power of two scales exactly, so that a point on a node is at distance 0 from it.
        frame = Frame(frame.center, power_of_two_above(frame.radius))
    centers, k = frame(nodes), problem.hermite
    features = Translates(
        problem.kernel, centers, frame.radius, degree, frame.sphere, k, problem.slopes
    )
    if problem.constraint:
        features = FieldFeatures(features, problem.constraint)
        added = jnp.concatenate(jax.vmap(features.polynomials, out_axes=1)(centers)).T
    else:
        added = polynomials_at(centers, degree, frame.sphere).T
    if k:
        laplacians = jax.vmap(lambda x: monomial_laplacians(x, degree, 2)[1])(centers[-k:])
        added = added.at[:, -k:].set(laplacians.T)
    if problem.slopes:
        slopes = jax.vmap(jax.jacfwd(lambda x: monomials(x, degree)), out_axes=2)(centers)
        added = jnp.hstack([added, jax.lax.collapse(slopes, 1)])
    side = module_of(added).pad(added, ((0, 0), (0, len(added))))
    return Basis(frame, features, None, None, side)
