"""Larsson et al. (2013), Fig. 5.3: the errors of stencils in 3-D."""

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax as rj
from reference import scattered

OPS = (rj.Partial(1, 0, 0), rj.Laplacian())


def f(p):
    x, y, z = p[..., 0], p[..., 1], p[..., 2]
    return jnp.cos(6 * z) * (1.25 + jnp.cos(5.4 * y)) / (6 + 6 * (3 * x - 1) ** 2)


def rms_errors(n, radius, eps=0.1, ops=OPS, **options):
    """The errors of one stencil moved to 50 places in the unit cube."""
    places, nodes = np.random.default_rng(0).uniform(size=(50, 3)), radius * scattered(3, n)
    rows = rj.weights(ops, nodes[0], nodes, rj.Gaussian(eps), **options)
    values = f(places[:, None] + nodes)
    errors = [values @ w - jax.vmap(op(f))(places) for op, w in zip(ops, rows, strict=True)]
    return np.sqrt(np.mean(np.square(errors), axis=1))
