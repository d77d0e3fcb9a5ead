"""Finding the rows of a Laplacian round which a mode grows, by marching noise in time."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...linalg.sparse_lu import to_csr

# Euler steps of u_t = D A u. Noise of size 1 stays below `_LEFT`, unless a mode grows.
_STEP, _STEPS, _LEFT = 0.4, 400, 1.5
# D brings A's diagonal to at most 1. It spares entries up to these multiples of their median, one
# trial each, since a mode may need one row to be much faster than its neighbours.
_SPARED = np.array([0.1, 1, 3, 10])


def growing(
    weights: Float[np.ndarray, "m size"], indices: Int[np.ndarray, "m size"]
) -> Bool[np.ndarray, " m"]:
    """The rows at the peaks of growing modes. A row's own node is its first, and nodes without
    a row are held at zero."""
    count = len(weights)
    number = np.full(indices.max(initial=0) + 1, count)
    number[indices[:, 0]] = np.arange(count)
    columns = number[indices]
    matrix = to_csr(_STEP * weights / abs(weights[:, :1]), columns, count + 1)[:, :count]
    diagonal = abs(weights[:, :1])
    speeds = np.minimum(diagonal / (_SPARED * np.median(diagonal)), 1)
    noise, sizes = np.random.default_rng(0).choice([-1.0, 1.0], speeds.shape), np.zeros(count + 1)
    for u, speed in zip(noise.T, speeds.T.copy(), strict=True):  # SciPy is quickest on one vector.
        for _ in range(_STEPS):
            u = np.clip(u + speed * (matrix @ u), -1e200, 1e200)
        sizes[:-1] = np.maximum(sizes[:-1], abs(u))
    return (sizes[:-1] > _LEFT) & (sizes[:-1] >= 0.5 * sizes[columns].max(axis=1))
