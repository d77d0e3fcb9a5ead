"""Nonlinear and moving problems with closed forms. Each gives its nodes' number and error."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import rbfjax as rj
from continua import FIXED, FLAT
from domains import nodes_in, rectangle, rms
from flows import slope_errors


def area(x, u, grad_u):
    return grad_u / jnp.sqrt(1 + grad_u @ grad_u)


def scherk(x):
    return np.log(np.cos(2.4 * x[:, 1] - 1.2) / np.cos(2.4 * x[:, 0] - 1.2)) / 2.4


def minimal_surface(spacing):
    """Scherk's, whose slope reaches 2.6."""
    square = nodes_in("square", spacing)
    u = rj.solve_bvp(square, -rj.Divergence(area), 0, rj.Dirichlet(scherk), FLAT)
    return len(u), rms(u - scherk(square.nodes))


def piola(x, u, grad_u, mu=1.0, lam=2.0):
    """The first Piola–Kirchhoff stress of a neo-Hookean solid in plane strain."""
    (a, b), (c, d) = stretch = jnp.eye(2) + grad_u
    volume = a * d - b * c
    return mu * stretch + (lam * jnp.log(volume) - mu) * jnp.array([[d, -c], [-b, a]]) / volume


def hanging_bar(spacing, weight=1.0, pull=0.5):
    """A bar between smooth walls, under its weight and a pull: its stretch s obeys
    P(s) = s + (2 log s − 1) / s = pull + weight (2 − x), and reaches 2.3."""
    bar, slides = rectangle(2, 0.5, spacing), rj.Sliding()
    sides = {"left": FIXED, "top": slides, "bottom": slides, "right": rj.Traction((pull, 0))}
    u = rj.solve_bvp(bar, -rj.Divergence(piola), (weight, 0), sides, FLAT)

    def place(x):
        """∫ s dx = −∫ s dP / weight."""
        s = brentq(
            lambda s: s + (2 * np.log(s) - 1) / s - pull - weight * (2 - x), 1, 9, xtol=1e-15
        )
        return -(s**2 / 2 + 3 * np.log(s) - np.log(s) ** 2) / weight

    exact = np.array([(place(x) - place(0) - x, 0) for x in bar.nodes[:, 0]])
    return len(u), rms(u - exact)


def front(x, t, viscosity=0.05):
    return 0.5 - 0.5 * np.tanh((x.sum(axis=1) - 0.5 - t) / (4 * viscosity))


BURGERS = rj.Divergence(lambda x, u, grad_u: u**2 / 2 - 0.05 * grad_u)


def burgers(spacing, **options):
    """A front that crosses the unit square, and so moves the boundary data."""
    square = nodes_in("square", spacing)
    (u,) = rj.evolve(square, BURGERS, 0, rj.Dirichlet(front), FLAT, front, [0.5], **options)
    return len(u), rms(u - front(square.nodes, 0.5))


def standing_wave(spacing, periods=100, **options):
    """The largest change of the energy, and the error at the end."""
    square, times = nodes_in("square", spacing), np.linspace(0, periods * np.sqrt(2), 8)
    mode, problem = np.sin(np.pi * square.nodes).prod(axis=1), (square, -rj.Laplacian())
    u, v = rj.evolve(
        *problem, 0, FIXED, FLAT, mode, times, order=2, return_velocity=True, **options
    )
    system = rj.assemble(*problem, FIXED, FLAT)
    stiffness, mass, free = (
        system.matrix.to_scipy(),
        system.mass.to_scipy(),
        np.asarray(system.unknowns),
    )
    energy = np.array([a @ stiffness @ a + b @ mass @ b for a, b in np.stack([u, v], 1)[..., free]])
    return len(mode), np.array([abs(energy / energy[0] - 1).max(), abs(u[-1] - mode).max()])


def burgers_gradient(spacing, with_eps=True):
    """In the viscosity, which is in the initial and the boundary data too, and in ε."""
    square = nodes_in("square", spacing)

    def loss(p):
        def data(x, t):
            return 0.5 - 0.5 * jnp.tanh((x.sum(axis=1) - 0.5 - t) / (0.2 * p[0]))

        flux = rj.Divergence(lambda x, u, grad_u: u**2 / 2 - 0.05 * p[0] * grad_u)
        problem = square, flux, 0, rj.Dirichlet(data), rj.Gaussian(p[1] if with_eps else 1)
        return (rj.evolve(*problem, data, [0.2, 0.5], step=0.1) ** 2).mean()

    return len(square.nodes), slope_errors(loss, np.ones(1 + with_eps))
