"""Expected values in ball arithmetic, and the node sets of the tests.

`rj.reference` solves the systems. `kernel_weights` shares no code with the package, and checks it.
"""

import contextlib
import functools
import itertools
import math

import jax
import numpy as np
from flint import arb, arb_mat, ctx
from scipy.stats import qmc

import rbfjax as rj
from rbfjax.reference.kernels import derivatives_of
from rbfjax.reference.system import BallSystem

ctx.prec = 6000
# Stands in for ε = 0: the weights differ from their limit by O(ε²).
FLAT = 1e-15


class Imprecise(Exception):
    """The balls are too wide to serve as a reference."""


def laplacian(dim, power=1):
    """Δ^power as {orders: coefficient}."""
    return {
        tuple(2 * k for k in ks): math.factorial(power) // math.prod(map(math.factorial, ks))
        for ks in itertools.product(range(power + 1), repeat=dim)
        if sum(ks) == power
    }


def balls(points):
    return [[arb(c).mid() for c in point] for point in np.asarray(points, dtype=object).tolist()]


@functools.cache
def _unit(kernel):
    with jax.enable_x64(True):
        return kernel(1.0)


def translate(phi, terms, eps, x, y):
    return BallSystem(phi, eps, [y], -1).samples(terms, [x])[0][0]


def gaussian(terms, eps, x, y):
    return translate(derivatives_of(_unit(rj.Gaussian)), terms, [eps] * len(x), x, y)


def _monomial(terms, exponents, x):
    return sum(
        c
        * math.prod(
            math.perm(e, k) * math.prod([u] * (e - k))
            for e, k, u in zip(exponents, orders, x, strict=True)
        )
        for orders, c in terms.items()
    )


def ball_matrix(terms, points, nodes, eps, degree=-1, kernel=rj.Gaussian):
    """Weights as an (n, m) matrix of balls. Coordinates and eps may be floats or balls."""
    points, nodes = balls(points), balls(nodes)
    system = BallSystem(derivatives_of(_unit(kernel)), [arb(eps)] * len(nodes[0]), nodes, degree)
    return system.weights(terms, points)


def floats(matrix):
    values = np.array(matrix.tolist(), dtype=object)
    radius = max(float(v.rad()) for v in values.ravel())
    middle = values.astype(float).T
    if not radius <= 1e-25 * abs(middle).max():
        raise Imprecise
    return middle


def exact_matrix(terms, points, nodes, eps, degree=-1):
    for bits in (1000, 2000, 4000, 8000, 16000):
        with ctx.workprec(bits), contextlib.suppress(ZeroDivisionError, Imprecise):
            return floats(ball_matrix(terms, points, nodes, eps or FLAT, degree))
    raise Imprecise


def exact_weights(terms, center, nodes, eps, degree=-1):
    return exact_matrix(terms, [center], nodes, eps, degree)[0]


def exact_derivative(function, order=1):
    """The derivative at 0 of a function from a ball to a matrix of balls."""
    h = arb(2) ** -300
    if order == 1:
        return floats((function(h) - function(-h)) / (2 * h))
    return floats((function(h) - 2 * function(arb(0)) + function(-h)) / (h * h))


def error(found, exact):
    return abs(np.asarray(found) - exact).max() / abs(exact).max()


def scattered(dim, n, seed=0):
    """The n Halton nodes nearest to one of them, which is at the origin. The radius is 1."""
    cloud = qmc.Halton(dim, seed=seed).random(30 * n)
    cloud -= cloud[np.argmin(np.linalg.norm(cloud - 0.5, axis=1))]
    nodes = cloud[np.argsort(np.linalg.norm(cloud, axis=1))[:n]]
    return nodes / max(np.linalg.norm(nodes[-1]), 1e-300)


def grid(*counts):
    """A lattice of spacing 1/4 around the origin: exact in floating point."""
    return np.array(list(itertools.product(*[np.arange(k) - (k - 1) / 2 for k in counts]))) / 4


def halton_ball(dim, n):
    """The first n Halton points inside the unit ball."""
    points = 2 * qmc.Halton(dim, scramble=False).random(3 * n + 10)[1:] - 1
    return points[np.linalg.norm(points, axis=1) < 1][:n]


def fibonacci_sphere(n):
    z, angle = (2 * np.arange(n) + 1) / n - 1, np.pi * (3 - 5**0.5) * np.arange(n)
    return np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]


def _difference(function, terms, x):
    """An operator by central differences with a step far below rounding."""
    h, total = arb(2) ** -130, arb(0)
    for orders, c in terms.items():
        for steps in itertools.product(*(range(k + 1) for k in orders)):
            pairs = list(zip(orders, steps, strict=True))
            weight = math.prod((-1) ** i * math.comb(k, i) for k, i in pairs)
            moved = [u + h * (k / 2 - i) for u, (k, i) in zip(x, pairs, strict=True)]
            total += c * weight * function(moved) / h ** sum(orders)
    return total


def kernel_weights(phi, terms, center, nodes, degree=-1, sphere=False):
    """Weights for any function phi of a ball r. On the sphere it is constant along rays."""
    dim, n = len(center), len(nodes)
    added = [e for e in itertools.product(range(degree + 1), repeat=dim) if sum(e) <= degree]
    added = [e for e in added if not sphere or e[0] < 2]

    def length(x):
        return sum(u * u for u in x).mid().sqrt()

    def project(x):
        return [u / length(x) for u in x] if sphere else x

    def radial(y):
        return lambda x: phi(length([a - b for a, b in zip(project(x), y, strict=True)]).mid())

    with ctx.workprec(2500):
        nodes, center = balls(nodes), balls([center])[0]
        functions = [radial(project(y)) for y in nodes]
        functions += [lambda x, e=e: _monomial({(0,) * dim: 1}, e, project(x)) for e in added]
        rows = [[f(x) for f in functions] for x in nodes]
        rows += [[row[n + i] for row in rows] + [0] * len(added) for i in range(len(added))]
        rhs = arb_mat([[_difference(f, terms, center)] for f in functions])
        return floats(arb_mat(arb_mat(rows).solve(rhs).tolist()[:n]))[0]
