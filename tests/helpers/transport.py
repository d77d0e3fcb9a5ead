"""Model problems of Platte and Driscoll (2006), for the tests and the figures."""

import diffrax
import jax.numpy as jnp
import numpy as np

import rbfjax as rj


def evolve(rhs, start, times, step):
    """The states at the given times, by fixed steps of diffrax's Tsit5."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: rhs(y)),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        step,
        start,
        saveat=diffrax.SaveAt(ts=jnp.asarray(times, float)),
        max_steps=int(times[-1] / step) + 2,
    ).ys


def inflow(x):
    """u_t = u_x has its condition at x = 1."""
    return rj.BoundaryConditions(x == x.max())


def carried(matrix, bc, start, time, step):
    states = evolve(lambda y: bc.restrict(matrix @ bc.extend(y)), bc.restrict(start), [time], step)
    return bc.extend(states[0])


def chebyshev(n):
    return -np.cos(np.linspace(0, np.pi, n))


def collocation(x, kernel, op=None):
    return rj.differentiation_matrix(op or rj.Partial(1), x, x, kernel)


def least_squares(centers, kernel):
    x = chebyshev(2 * len(centers) - 1)
    return x, rj.least_squares_matrix(rj.Partial(1), x, centers, kernel, dirichlet=x == 1)


def arnoldi(n, beta):
    x = chebyshev(2 * n - 1)
    return x, rj.arnoldi_matrix(x, n, beta, dirichlet=x == 1)


def square_transport(x, beta):
    """u_t = u_x + u_y: the nodes, the matrix, the conditions and the exact solution."""
    points = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1).reshape(-1, 2)
    matrix = sum(rj.barycentric_matrix((x, x), beta, axis=axis) for axis in (0, 1))

    def exact(t):
        return np.exp(-20 * ((points + t - 0.2) ** 2).sum(axis=1))

    return points, matrix, rj.BoundaryConditions(points.max(axis=1) == 1), exact


def rotation(nodes, derivatives):
    """Solid-body rotation of the sphere about the x axis, from the surface gradient in y and z."""
    return nodes[:, 2:3] * derivatives[0] - nodes[:, 1:2] * derivatives[1]


ALONG_ROTATION = (rj.SurfaceGradient(1), rj.SurfaceGradient(2))


def cosine_bell(nodes, size=31, eps=4.0):
    """The bell, and the transport operator without and with hyperviscosity."""
    stencils, kernel = rj.nearest(nodes, size), rj.Gaussian(eps)
    transport = rotation(nodes, rj.discretize(ALONG_ROTATION, stencils, kernel, method=rj.Direct()))
    damping = rj.hyperviscosity(stencils, kernel, sphere=True, method=rj.Direct())
    angle = np.arccos(np.clip(nodes[:, 1], -1, 1))
    return (1 + np.cos(3 * np.pi * np.minimum(angle, 1 / 3))) / 2, transport, transport + damping


def peanut():
    """The nodes, and the Laplacian and its conditions by collocation and by least squares."""

    def outline(t):
        return np.sqrt(np.cos(t) ** 2 + 4 * np.sin(t) ** 2)[:, None] * np.c_[np.cos(t), np.sin(t)]

    centers, nodes = (rj.generate_nodes(rj.Curve(outline), h) for h in (0.225, 0.15))
    kernel, op = rj.Multiquadric(1.0), rj.Laplacian()
    fitted = rj.least_squares_matrix(
        op, nodes.nodes, centers.nodes, kernel, dirichlet=nodes.on_boundary
    )
    return (
        nodes.nodes,
        (collocation(centers.nodes, kernel, op), rj.BoundaryConditions(centers.on_boundary)),
        (fitted, rj.BoundaryConditions(nodes.on_boundary)),
    )


def membrane(x, matrix, bc, times):
    start = np.exp(-30 * (x[:, 0] ** 2 + (x[:, 1] - 1) ** 2))
    start = bc.restrict(start + np.exp(-50 * (x[:, 0] ** 4 + (x[:, 1] + 1) ** 4)))
    states = evolve(
        lambda y: (y[1], bc.restrict(matrix @ bc.extend(y[0]))), (start, 0 * start), times, 0.01
    )
    return bc.extend(states[0].T).T
