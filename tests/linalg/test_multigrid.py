"""Iterative solvers with the multigrid cycle. A solve that needs more than `max_steps` raises."""

import jax
import lineax
import numpy as np
import pytest

import rbfjax as rj
from domains import error, jittered_square, tensor_grid

KERNEL, SOLVER = rj.Gaussian(1.0), lineax.BiCGStab(1e-10, 1e-10, max_steps=30)
SETS = {
    "small": lambda: jittered_square(50),
    "nine times as large": lambda: jittered_square(150),
    "thin grid": lambda: tensor_grid(np.linspace(0, 4, 400), np.linspace(0, 0.1, 11)),
    "space": lambda: jittered_square(16, 3),
}
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", SETS)
def test_steps_do_not_grow_with_the_nodes(name):
    assert error(SETS[name](), KERNEL, solver=SOLVER) < (1e-3 if name == "space" else 1e-6)


@pytest.mark.parametrize(("scheme", "noise"), [(rj.Collocation(), 0), (rj.Galerkin(), 1e-11)])
def test_flux_conditions_and_gradients_inside_jit(scheme, noise):
    """Galerkin's slope is only 2e-9, so the solver's own tolerance shows in it."""
    node_set = jittered_square(50)
    conditions = {"left": rj.Dirichlet(0), "rest": rj.Neumann(1)}

    def total(eps, solver):
        equation, kernel = rj.Diffusion(1 + node_set.nodes[:, 0]), rj.Gaussian(eps)
        options = {"solver": solver, "scheme": scheme}
        return rj.solve_bvp(node_set, equation, 1, conditions, kernel, **options).mean()

    value, slope = jax.value_and_grad(total)(3.0, None)
    found = jax.jit(jax.value_and_grad(lambda eps: total(eps, SOLVER)))(3.0)
    np.testing.assert_allclose(found[0], value, rtol=1e-8)
    np.testing.assert_allclose(found[1], slope, rtol=1e-4, atol=noise)


def test_a_cycle_that_does_not_help_is_left_out():
    waves = rj.Laplacian() + 3000 * rj.Identity()
    system = rj.assemble(jittered_square(50), waves, rj.Dirichlet(0), KERNEL, solver=SOLVER)
    assert system._elimination.matrix.multigrid is None
