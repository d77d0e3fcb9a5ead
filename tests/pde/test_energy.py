"""What an assembled system gives beside its solution: energy, reactions, matrices and modes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import rbfjax as rj
from continua import FIXED, FLAT, FREE
from domains import box, nodes_in, rectangle, rms

pytestmark = pytest.mark.slow

GRID, DISC = box(11, 11), nodes_in("disc", 0.1)


def bump(x):
    """u and −Δu."""
    squares = ((x - np.array([[0.5, 0.4]])) ** 2).sum(axis=1)
    return np.exp(-12 * squares), 48 * (1 - 12 * squares) * np.exp(-12 * squares)


def bump_system(eps, square):
    values = rj.Dirichlet(lambda x: bump(x)[0])
    return rj.assemble(square, -rj.Laplacian(), values, rj.Gaussian(eps), scheme=rj.Galerkin())


def source(x):
    return bump(x)[1]


@pytest.mark.parametrize("sign", [1, -1])
def test_energy_of_a_twisted_rod(sign):
    system = rj.assemble(DISC, sign * rj.Laplacian(), FIXED, FLAT)
    np.testing.assert_allclose(system.energy(1), -np.pi / 16, rtol=1e-8)


def test_energy_with_a_load_on_the_boundary():
    sides = dict.fromkeys(GRID.parts, FREE) | {"left": FIXED, "right": rj.Traction((3, 0))}
    system = rj.assemble(GRID, rj.Elasticity(2, 0.0), sides, FLAT)
    np.testing.assert_allclose(system.energy(0), -9 / 4, rtol=1e-10)


def test_energy_needs_a_symmetric_weak_form():
    with pytest.raises(ValueError, match="`energy` needs a real, symmetric problem"):
        rj.assemble(GRID, rj.Partial(1, 0) - rj.Laplacian(), FIXED, FLAT).energy(1)
    with pytest.raises(ValueError, match=r"Pass scheme=rj.Galerkin\(\)"):
        rj.assemble(GRID, rj.Laplacian(), FIXED, FLAT, scheme=rj.Collocation()).energy(1)


@pytest.mark.parametrize("start", [0.0, 8.0])
def test_the_least_energy_is_near_the_least_error(start):
    square = nodes_in("square", 0.07)

    def error(eps):
        return rms(bump_system(eps, square).solve(source) - bump(square.nodes)[0])

    best = rj.optimize_shape(lambda eps: bump_system(eps, square).energy(source), start)
    scanned = [error(eps) for eps in np.linspace(0, 5, 26)]
    assert error(best.eps) < 2 * min(scanned) < scanned[0]


@pytest.mark.parametrize("speed", [0, 200])
def test_reactions_balance_the_load(speed):
    """With u = 0 where the flow enters and leaves, convection carries nothing in all."""
    plate = rectangle(2, 1, 0.1)
    sides = {"left": FIXED, "right": FIXED, "top": rj.Neumann(0.5), "bottom": rj.Robin(2, 1, 1)}
    system = rj.assemble(plate, speed * rj.Partial(1, 0) - rj.Diffusion(3), sides, FLAT)
    u = system.solve(lambda x: x[:, 0] * x[:, 1])
    np.testing.assert_allclose(system.reaction(u, list(sides)), -1, rtol=1e-9)
    np.testing.assert_allclose(system.reaction(u, "top"), 3, rtol=1e-10)


def test_a_wall_carries_a_beam():
    beam = rectangle(2, 0.5, 0.1)
    sides = dict.fromkeys(beam.parts, FREE) | {"left": FIXED, "top": rj.Pressure(2)}
    system = rj.assemble(beam, rj.Elasticity(1e3, 0.3), sides, FLAT)
    u = system.solve((0, -1))
    np.testing.assert_allclose(system.reaction(u, "left"), [0, 5], atol=1e-8)
    with pytest.raises(ValueError, match="`part` is 'wall'"):
        system.reaction(u, "wall")
    with pytest.raises(ValueError, match="Pass the `g` that `solve` got"):
        system.reaction(system.solve(0, {"left": 1}), "left")


@pytest.mark.parametrize("scheme", [rj.Galerkin(), rj.Collocation()], ids=repr)
def test_matrices_for_scipy(scheme):
    system = rj.assemble(DISC, -rj.Laplacian(), FIXED, FLAT, scheme=scheme, oversample=1)
    k, m, places = system.matrix.to_scipy(), system.mass.to_scipy(), system.unknowns
    (value,), mode = scipy.sparse.linalg.eigs(k, 1, m, sigma=0)
    np.testing.assert_allclose(value, scipy.special.jn_zeros(0, 1)[0] ** 2, rtol=1e-4)
    own = system.eigenpairs(1).vectors[places, 0]
    np.testing.assert_allclose(own, (mode / mode[abs(mode).argmax()]).real.ravel(), atol=1e-6)
    np.testing.assert_allclose(system.matrix @ own, value.real * (system.mass @ own), atol=1e-6)


def test_gradients_of_eigenpairs():
    """λ = 2 k π² on the square. The tests of `deform` have the gradient in the shape."""

    def pairs(k, eps):
        system = rj.assemble(GRID, -rj.Diffusion(k), FIXED, rj.Gaussian(eps))
        values, vectors = system.eigenpairs(1)
        return jnp.stack([values[0], vectors[25, 0]])

    by_k, by_eps = jax.jacrev(pairs, (0, 1))(2.0, 2.0)
    np.testing.assert_allclose(by_k[0], 2 * np.pi**2, rtol=1e-5)
    change = (pairs(2.0, 2.01) - pairs(2.0, 1.99)) / 0.02
    np.testing.assert_allclose(by_eps, change, rtol=1e-2)


def test_solve_can_be_compiled():
    system = rj.assemble(DISC, -rj.Laplacian(), FIXED, FLAT)
    exact = (1 - (DISC.nodes**2).sum(axis=1)) / 4
    np.testing.assert_allclose(jax.jit(system.solve)(1.0), exact, atol=1e-9)


def test_a_system_can_be_pickled():
    square = rectangle(1, 1, 0.1)
    system = pickle.loads(pickle.dumps(rj.assemble(square, -rj.Laplacian(), FIXED, FLAT)))
    u = system.solve(lambda x: x[:, 0])
    np.testing.assert_allclose(system.reaction(u, list(square.parts)), -1 / 2, rtol=1e-9)
