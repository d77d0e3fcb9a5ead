"""The simplest domains."""

import numpy as np

import rbfjax as rj

SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
SIDES = ["bottom", "right", "top", "left"]


def circle(t):
    return np.stack([np.cos(t), np.sin(t)], axis=1)


def ball(dim, **options):
    return rj.SignedDistance(
        lambda x: np.linalg.norm(x, axis=1) - 1, [-1] * dim, [1] * dim, **options
    )
