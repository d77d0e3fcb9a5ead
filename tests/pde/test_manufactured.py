"""Every kind of term with a coefficient that varies, against sources and data from autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from continua import FLAT
from domains import boxed, jittered_square

SLOW = pytest.mark.slow
# By dimension, the nodes along a side and the largest error.
GRIDS = {1: (21, 1e-9), 2: (13, 3e-7), 3: (8, 1e-4)}


def waves(seed, dim, *shape):
    """A smooth function of one point, with values of this shape between ½ and 1½."""
    random = np.random.default_rng(seed)
    k, phase = random.uniform(-1, 1, (*shape, dim)), random.uniform(0, 6, shape)
    return lambda x: 1 + jnp.sin(k @ x + phase) / 2


def at_points(function):
    compiled = jax.jit(jax.vmap(function))
    return lambda x: np.asarray(compiled(x))


def divergence(flux):
    return lambda x: jnp.trace(jax.jacfwd(flux)(x), axis1=-2, axis2=-1)


def block(seed, dim, is_diagonal, datum):
    """Some terms, and what they make of a function u."""
    (first, last), size = np.eye(dim, dtype=int)[[0, -1]], 1 if is_diagonal else 0.05
    ops = [-rj.Laplacian(), -0.3 * rj.Partial(*first + last), rj.Partial(*last), rj.Identity()]
    factors, tensor = [waves([seed, k], dim) for k in range(4)], waves(seed, dim, dim, dim)

    def a(x):
        return size * (jnp.eye(dim) + tensor(x) / 5)

    def applied(u):
        conduction = divergence(lambda x: a(x) @ jax.grad(u)(x))
        pairs = list(zip(factors, ops, strict=True))
        return lambda x: size * sum(c(x) * op(u)(x) for c, op in pairs) - conduction(x)

    terms = [(datum(c), size * op) for c, op in zip(factors, ops, strict=True)]
    return [*terms, -rj.Diffusion(datum(a))], applied


@pytest.mark.parametrize(
    ("dim", "fields", "scheme", "as_arrays"),
    [
        (2, 1, rj.Galerkin(), False),
        pytest.param(1, 2, rj.Galerkin(), True, marks=SLOW),
        pytest.param(2, 2, rj.Galerkin(), True, marks=SLOW),
        pytest.param(3, 1, rj.Galerkin(), False, marks=SLOW),
        pytest.param(2, 2, rj.Collocation(), False, marks=SLOW),
    ],
    ids=repr,
)
def test_general_equations(dim, fields, scheme, as_arrays):
    count, limit = GRIDS[dim]
    box = boxed(x := jittered_square(count, dim).nodes)

    def datum(function):
        return at_points(function)(x) if as_arrays else at_points(function)

    u, each = [waves(100 + j, dim) for j in range(fields)], range(fields)
    blocks = [[block(i * fields + j, dim, i == j, datum) for j in each] for i in each]
    f = datum(lambda y: jnp.stack([sum(row[j][1](u[j])(y) for j in each) for row in blocks]))
    exact = np.stack([at_points(own)(x) for own in u], axis=1)
    slopes = np.stack([at_points(jax.grad(own))(x)[:, 0] for own in u], axis=1)
    sides = dict.fromkeys(box.parts, rj.Dirichlet(exact))
    sides["right"] = rj.Robin(2 + x[:, -1], 3, (2 + x[:, -1:]) * exact + 3 * slopes)
    equation, normals = [[terms for terms, _ in row] for row in blocks], 0 * x + np.eye(dim)[:1]
    found = rj.solve_bvp(box, equation, f, sides, FLAT, scheme=scheme, normals=normals)
    assert abs(found - exact).max() < limit


@SLOW
@pytest.mark.parametrize(
    ("dim", "kind"), [(2, "solid"), (2, "rubber"), (2, "flow"), (3, "solid")], ids=str
)
def test_solids_and_flows_with_inertia_and_convection(dim, kind):
    count, limit = GRIDS[dim]
    box = boxed(x := jittered_square(count, dim).nodes)
    mu, speed, p, potential = (waves(seed, dim) for seed in range(4))
    nu, axes = 0.3 if kind == "solid" else 0.49, np.eye(dim, dtype=int)
    u = waves(9, dim, dim) if kind != "flow" else lambda y: jax.grad(potential)(y)[::-1] * turn
    turn = jnp.array([1.0, -1.0])

    def stress(y):
        gradient = jax.jacfwd(u)(y)
        dilation = -p(y) if kind == "flow" else 2 * mu(y) * nu / (1 - 2 * nu) * jnp.trace(gradient)
        return dilation * axes + mu(y) * (gradient + gradient.T)

    def f(y):
        return -2 * divergence(stress)(y) + 3 * u(y) + speed(y) * jax.jacfwd(u)(y)[:, 0]

    young = at_points(lambda y: 2 * (1 + nu) * mu(y))
    term = rj.Stokes(at_points(mu)) if kind == "flow" else rj.Elasticity(young, nu)
    equation = [2 * term, 3 * rj.Identity(), (at_points(speed), rj.Partial(*axes[0]))]
    exact, stresses = at_points(u)(x), at_points(stress)(x)
    sides = dict.fromkeys(box.parts, rj.Dirichlet(exact)) | {"right": rj.Traction(stresses[..., 0])}
    system = rj.assemble(box, equation, sides, FLAT)
    found = system.solve(at_points(f))
    assert abs(found[:, :dim] - exact).max() < limit
    assert abs(system.stress(found) - stresses).max() < 300 * limit
