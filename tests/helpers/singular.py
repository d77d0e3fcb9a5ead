"""Poisson problems with a singularity or a steep feature: the node set, f and the solution."""

import numpy as np

import rbfjax as rj
from continua import FLAT
from domains import nodes_in, rms
from rbfjax.domains.cells.triangulation import triangulation_of


def corner(spacing=0.2):
    """r^(2/3) sin(2θ/3) on the L-shape."""

    def exact(x):
        angle = np.arctan2(x[:, 1], x[:, 0])
        return np.hypot(*x.T) ** (2 / 3) * np.sin(
            2 / 3 * np.where(angle < -1, angle + 2 * np.pi, angle)
        )

    return nodes_in("L", spacing), 0, exact


def peak(spacing=0.07):
    """Mitchell's (2013) peak."""

    def exact(x):
        return np.exp(-1000 * ((x - 0.5) ** 2).sum(axis=1))

    def f(x):
        return 4000 * (1 - 1000 * ((x - 0.5) ** 2).sum(axis=1)) * exact(x)

    return nodes_in("square", spacing), f, exact


def front(spacing=0.07, steepness=1000):
    """Mitchell's circular wave front."""

    def exact(x):
        return np.arctan(steepness * (np.hypot(*(x + 0.05).T) - 0.7))

    def f(x):
        r = np.hypot(*(x + 0.05).T)
        slope = steepness / (1 + (steepness * (r - 0.7)) ** 2)
        return 2 * steepness * (r - 0.7) * slope**2 - slope / r

    return nodes_in("square", spacing), f, exact


def mild_front(spacing=0.07):
    return front(spacing, 20)


def adapted(problem, tolerance):
    """The number of nodes, the rms error over them, its estimate, and the rms over the area."""
    found, f, exact = problem()
    result = rj.adapt(found, -rj.Laplacian(), f, rj.Dirichlet(exact), FLAT, tolerance=tolerance)
    x = result.node_set.nodes
    error, cells = np.asarray(result.solution - exact(x)), triangulation_of(result.node_set).cells
    squares = np.average(
        (error**2)[cells].mean(axis=1), weights=np.linalg.det(np.diff(x[cells], axis=1))
    )
    return len(x), rms(error), float(result.rms), np.sqrt(squares)


def uniform(problem, count):
    """The number and the rms error of at least so many even nodes."""
    found, f, exact = problem(0.05)
    found = problem(0.05 * np.sqrt(0.92 * len(found.nodes) / count))[0]
    u = rj.solve_bvp(found, -rj.Laplacian(), f, rj.Dirichlet(exact), FLAT, scheme=rj.Galerkin())
    return len(u), rms(u - exact(found.nodes))
