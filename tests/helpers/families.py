"""Families of stencils at every ε, and our Laplacian weights on them beside ball arithmetic.

`benchmarks/audit.py` runs them all, and the tests a sample.
"""

import itertools
from typing import NamedTuple

import numpy as np
from flint import arb
from scipy.spatial import Delaunay

import rbfjax as rj
from reference import balls, exact_weights, laplacian

REACHES = np.r_[0, 10.0 ** np.arange(-9, 2)]
LATTICE_SIZES = range(5, 61)
SIZES = {1: (5, 9, 15), 2: (7, 12, 21, 28, 31, 45, 56), 3: (10, 20, 35, 56)}
# Exact lattices must be within the first, and nothing may be silently beyond the second.
LATTICE_ERROR, SILENT_ERROR = 1e-10, 1e-6


class Cloud(NamedTuple):
    """Nodes `coordinates` @ `axes`, where the axes may be balls, and the rows that get stencils."""

    coordinates: np.ndarray
    axes: list
    centers: np.ndarray


def integer_grid(side, dim):
    return np.argwhere(np.ones((side,) * dim))


def lattice(side, axes, places):
    dim = len(axes)
    return Cloud(
        integer_grid(side, dim), axes, np.ravel_multi_index(np.transpose(places), (side,) * dim)
    )


def scattered(dim, count=10, one_sided=False):
    random = np.random.default_rng(dim)
    x = random.random((1000, dim))
    outermost = np.argsort(x.min(axis=1) if dim == 1 else x.prod(axis=1))
    edge = np.r_[np.argmin(x.sum(axis=1)), np.argmax(x.sum(axis=1)), outermost[: count - 2]]
    inner = random.choice(np.flatnonzero(abs(x - 0.5).max(axis=1) < 0.25), count, replace=False)
    return Cloud(x, np.eye(dim).tolist(), edge if one_sided else inner)


def refined_mesh(dim, count=15):
    """Simplices whose edges are cut into eight or four, so that each holds a piece of a lattice."""
    random, cuts = np.random.default_rng(dim), 8 if dim == 2 else 4
    vertices = np.r_[1000 * integer_grid(2, dim), random.integers(150, 850, (6, dim))]
    shares = [s for s in itertools.product(range(cuts + 1), repeat=dim + 1) if sum(s) == cuts]
    x = np.unique((shares @ vertices[Delaunay(vertices).simplices]).reshape(-1, dim), axis=0)
    axes = (np.eye(dim, dtype=object) * (1 / arb(1000 * cuts))).tolist()
    return Cloud(x, axes, random.choice(len(x), count, replace=False))


def thin(aspect, count=10):
    """Scattered nodes in a tilted strip, which is narrower than a stencil."""
    random = np.random.default_rng(0)
    x = random.random((200, 2)) * [1, aspect] @ [[0.8, 0.6], [-0.6, 0.8]]
    return Cloud(x, np.eye(2).tolist(), random.choice(len(x), count, replace=False))


HEXAGONAL = [[1, 0], [0.5, arb(3).sqrt() / 2]]
LATTICES = {
    "Square lattice": lattice(11, [[1, 0], [0, 1]], [(5, 5), (0, 5), (0, 0), (1, 0)]),
    "Hexagonal lattice": lattice(13, HEXAGONAL, [(6, 6), (0, 6), (0, 0), (0, 12)]),
    "Cubic lattice": lattice(7, np.eye(3).tolist(), [(3, 3, 3), (0, 3, 3), (0, 0, 3), (0, 0, 0)]),
}
CLOUDS = {
    **LATTICES,
    **{f"Scattered, {dim}-D": scattered(dim) for dim in (1, 2, 3)},
    **{f"One-sided, {dim}-D": scattered(dim, one_sided=True) for dim in (1, 2, 3)},
    **{f"Refined mesh, {dim}-D": refined_mesh(dim) for dim in (2, 3)},
    "Thin strip": thin(0.01),
}


def sizes(name):
    return LATTICE_SIZES if name in LATTICES else SIZES[len(CLOUDS[name].axes)]


class Case:
    """The stencils of one size on a cloud, each at every εR, or a seeded sample of `count`."""

    def __init__(self, name, size, count=None):
        cloud = CLOUDS[name]
        self.ideal = np.array(balls(cloud.coordinates), object) @ np.array(cloud.axes, object)
        nodes = self.ideal.astype(float)
        pairs = np.array(list(itertools.product(cloud.centers, range(len(REACHES)))))
        if count is not None:
            pairs = np.random.default_rng(size).choice(pairs, count, replace=False)
        self.centers, self.reaches = pairs[:, 0], REACHES[pairs[:, 1]]
        self.stencils = rj.nearest(nodes, size, at=nodes[self.centers])
        self.indices = np.asarray(self.stencils.indices)
        self.radii = np.linalg.norm(nodes[self.indices[:, -1]] - nodes[self.centers], axis=1)
        self.eps = self.reaches / self.radii

    def exact(self):
        terms, x = laplacian(self.ideal.shape[1]), self.ideal
        rows = zip(self.centers, self.indices, self.eps, strict=True)
        return np.array([exact_weights(terms, x[i], x[near], eps) for i, near, eps in rows])

    def errors(self, exact):
        """Relative to the largest weight, and NaN where the default would warn or raise."""
        kernel = rj.Gaussian(self.eps)
        found = rj.discretize(rj.Laplacian(), self.stencils, kernel, throw=False).weights
        # Too few nodes for any second difference have weights that vanish with ε.
        sizes = np.maximum(abs(exact).max(axis=1), 1e-3 / self.radii**2)
        return abs(np.asarray(found) - exact).max(axis=1) / sizes
