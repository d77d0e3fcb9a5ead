import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import rbfjax as rj
from outlines import SIDES, SQUARE, ball, circle

pytestmark = pytest.mark.slow

PLATE = rj.Polygon(SQUARE, holes=[rj.Curve(lambda t: 0.4 * circle(t))], name=SIDES)
COARSE = rj.generate_nodes(PLATE, 0.14)
# Polynomials of degree 4 give order 3 for second derivatives.
OPTIONS = {"kernel": rj.Polyharmonic(5), "degree": 4, "size": 32}


def u(x):
    return jnp.sin(2 * x[0] + x[-1]) * jnp.exp(x[1] / 2)


def a(x):
    return 2 + jnp.sin(x[0] * x[1])


def each(function):
    return jax.jit(jax.vmap(function))


@each
def source(x):
    return jnp.trace(jax.jacfwd(lambda x: a(x) * jax.grad(u)(x))(x)) + x[1] * jax.grad(u)(x)[0]


def mixed(node_set, kernel, **options):
    x, dim = node_set.nodes, node_set.nodes.shape[1]
    exact, slope = each(u)(x), (each(jax.grad(u))(x) * node_set.normals).sum(axis=1)
    kinds = [rj.Dirichlet(exact), rj.Neumann(slope), rj.Robin(2, 3, 2 * exact + 3 * slope)]
    conditions = {name: kinds[i % 3] for i, name in enumerate(node_set.parts)}
    equation = [rj.Diffusion(each(a)), (lambda x: x[:, 1], rj.Partial(1, *[0] * (dim - 1)))]
    return rj.solve_bvp(node_set, equation, source, conditions, kernel, **options) - exact


def rms(values):
    return float(jnp.sqrt(jnp.mean(values**2)))


def test_order_with_mixed_conditions_in_2d():
    errors = [rms(mixed(rj.generate_nodes(PLATE, h), **OPTIONS)) for h in (0.14, 0.035)]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 3 and errors[1] < 1e-5


def test_order_with_mixed_conditions_in_3d():
    domain = ball(3, parts={"south": lambda x: x[:, 2] < 0, "east": lambda x: x[:, 0] > 0})
    options = {"kernel": rj.Polyharmonic(5), "degree": 4, "size": 70}
    errors = [rms(mixed(rj.generate_nodes(domain, h), **options)) for h in (0.3, 0.15)]
    assert np.log2(errors[0] / errors[1]) > 2.5 and errors[1] < 1e-3


def test_gaussian_with_default_stencils():
    assert rms(mixed(COARSE.refine(), rj.Gaussian(0.7))) < 1e-4


@pytest.mark.parametrize(
    "chosen",
    [
        {"method": rj.Direct()},
        {"method": rj.Direct(), "solver": lineax.GMRES(1e-11, 1e-11, restart=60)},
        {"oversample": 3},
    ],
)
def test_gradients_in_eps_coefficients_data_and_positions(chosen):
    x = COARSE.nodes
    direction = 0.1 * np.sin(3 * x[:, ::-1])

    def loss(p):
        conditions = dict.fromkeys(SIDES, rj.Dirichlet(p[1] * x[:, 0])) | {
            "hole0": rj.Robin(p[2], 1, 1)
        }
        equation = [(1 + p[3] * x[:, 0] ** 2, rj.Laplacian()), -rj.Identity()]
        options = {"size": 15, "degree": 2, "positions": x + p[4] * direction, **chosen}
        found = rj.solve_bvp(COARSE, equation, p[5], conditions, rj.Multiquadric(p[0]), **options)
        return jnp.mean(found**2)

    run, p = jax.jit(jax.value_and_grad(loss)), np.array([2.0, 1, 1, 0.5, 0.1, 1])
    differences = [(run(p + h)[0] - run(p - h)[0]) / 2e-4 for h in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(run(p)[1], differences, rtol=1e-3)


def test_pure_neumann():
    x = COARSE.nodes
    exact, flux = (x**2).sum(axis=1), rj.Neumann(2 * (x * COARSE.normals).sum(axis=1))
    found = rj.solve_bvp(COARSE, rj.Laplacian(), 4, flux, mean=exact.mean(), **OPTIONS)
    np.testing.assert_allclose(found, exact, atol=1e-8)
    with pytest.raises(ValueError, match=r"pure Neumann problem.*Pass `mean`"):
        rj.solve_bvp(COARSE, rj.Laplacian(), 4, flux, **OPTIONS)
    with pytest.raises(ValueError, match="has no solution"):
        rj.solve_bvp(COARSE, rj.Laplacian(), 3, flux, mean=0, **OPTIONS)


def test_missing_conditions_and_a_solver_that_stops_early():
    with pytest.raises(ValueError, match=r"\['hole0'\] have no condition"):
        rj.solve_bvp(COARSE, rj.Laplacian(), 0, dict.fromkeys(SIDES, rj.Dirichlet(0)), **OPTIONS)
    with pytest.raises(ValueError, match=r"names \['inlet'\]"):
        rj.solve_bvp(COARSE, rj.Laplacian(), 0, {"inlet": rj.Dirichlet(0)}, **OPTIONS)
    solver = lineax.BiCGStab(1e-10, 1e-10, max_steps=2)
    with pytest.raises(ValueError, match="large residual") as caught:
        rj.solve_bvp(COARSE, rj.Laplacian(), 1, rj.Dirichlet(0), solver=solver, **OPTIONS)
    assert isinstance(caught.value, RuntimeError)
