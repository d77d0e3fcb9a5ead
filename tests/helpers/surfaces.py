"""A torus, and a function on it with its derivatives."""

import numpy as np

import rbfjax as rj

FLAT, OPS = rj.Gaussian(0.0), (rj.LaplaceBeltrami(), *map(rj.SurfaceGradient, range(3)))


def torus(round_tube, round_axis, shear=0.5):
    """Points, normals and triangles, for the radii 1 and 0.4."""
    i, j = np.argwhere(np.ones((round_axis, round_tube))).T
    a, b = 2 * np.pi * (i + shear * (j % 2)) / round_axis, 2 * np.pi * j / round_tube
    normals = np.c_[np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)]
    quads = (
        np.c_[i, i + 1, i + 1, i] % round_axis * round_tube + np.c_[j, j, j + 1, j + 1] % round_tube
    )
    quads = np.where(j[:, None] % 2, quads, np.roll(quads, 1, axis=1))
    points = np.c_[np.cos(a), np.sin(a), 0 * a] + 0.4 * normals
    return points, normals, np.r_[quads[:, :3], quads[:, [0, 2, 3]]]


def surface(*shape):
    points, normals, _ = torus(*shape)
    return rj.NodeSet(points, {}, normals, surface=True)


def wave(x):
    """u = sin(k·x), with Δ_S u = Δu − ∂_n² u − (div n) ∂_n u and its surface gradient."""
    r, k = np.hypot(x[:, 0], x[:, 1]), np.array([2, 1, 1.3])
    normals, curvature = (x - x * [1, 1, 0] / r[:, None]) / 0.4, (2 - 1 / r) / 0.4
    u, slope, across = np.sin(x @ k), np.cos(x @ k), normals @ k
    laplacian = (across**2 - k @ k) * u - curvature * slope * across
    return u, np.c_[laplacian, slope[:, None] * (k - across[:, None] * normals)]


def errors(node_set, kernel=FLAT, size=25, **options):
    (u, exact), stencils = wave(node_set.nodes), node_set.stencils(size, **options)
    found = [matrix @ u for matrix in rj.discretize(OPS, stencils, kernel, **options)]
    return abs(np.transpose(found) - exact).max(axis=0)
