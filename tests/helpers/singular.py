"""Poisson problems with a singularity or a steep feature: the node set, f and the solution."""

import numpy as np

from domains import nodes_in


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
