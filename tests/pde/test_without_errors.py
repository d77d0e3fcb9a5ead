"""The solvers with `throw=False`."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import rbfjax as rj
from domains import jittered_square

SQUARE, FLAT = jittered_square(8), rj.Gaussian(0)
X, WALL = SQUARE.nodes, rj.Dirichlet(0)


@pytest.mark.parametrize(
    ("equation", "conditions", "options"),
    [
        (rj.Laplacian(), rj.Neumann(0), {"mean": 0}),
        pytest.param(
            rj.Laplacian(), WALL, {"positions": X * np.sign(X[:, :1] - 0.5)}, marks=pytest.mark.slow
        ),
        (rj.Laplacian() + 1e3 * rj.Partial(1, 0), WALL, {"scheme": rj.Collocation()}),
        (0 * rj.Laplacian(), WALL, {"scheme": rj.Collocation()}),
        (rj.Elasticity(-1.0, 0.3), WALL, {}),
    ],
    ids=["incompatible", "inside out", "convection", "singular", "material"],
)
def test_what_would_raise_or_warn_is_nan(equation, conditions, options):
    with pytest.raises((ValueError, rj.ConditioningWarning)):
        rj.solve_bvp(SQUARE, equation, 1.0, conditions, FLAT, **options)
    assert np.isnan(
        rj.solve_bvp(SQUARE, equation, 1.0, conditions, FLAT, throw=False, **options)
    ).all()


@pytest.mark.slow
def test_a_solve_and_its_gradient_can_be_exported():
    def total(scale):
        options = {"solver": lineax.BiCGStab(1e-12, 1e-12), "throw": False}
        equation = rj.Diffusion(jnp.sqrt(scale))
        return rj.solve_bvp(SQUARE, equation, 1.0, WALL, FLAT, **options).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(total)))(1.0)
    call, exact = (
        jax.export.deserialize(exported.serialize()).call,
        rj.solve_bvp(SQUARE, rj.Laplacian(), 1.0, WALL, FLAT).sum(),
    )
    np.testing.assert_allclose(call(4.0), [exact / 2, -exact / 16], 1e-8)
    assert np.isnan(call(-1.0)).all()
