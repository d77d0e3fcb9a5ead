import jax
import numpy as np
import pytest

import nonlinear
import rbfjax as rj
import surfaces
from continua import FIXED, FLAT
from domains import boxed, nodes_in, rectangle
from rbfjax.pde.evolution.tableaus import TABLEAUS

slow = pytest.mark.slow
SQUARE, ROD = nodes_in("square", 0.07), boxed(np.linspace(0, 1, 41)[:, None])
MODE, X = np.sin(np.pi * SQUARE.nodes).prod(axis=1), ROD.nodes[:, 0]
HEAT = SQUARE, -rj.Laplacian(), 0, FIXED, FLAT


@pytest.mark.parametrize("order", TABLEAUS)
def test_the_tableaus_have_order_four_and_their_estimates_three(order):
    (a, error), c = TABLEAUS[order], TABLEAUS[order].c
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    np.testing.assert_allclose(trees @ a[-1], 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]), atol=1e-15)
    np.testing.assert_allclose(trees[:4] @ error, 0, atol=1e-15)


def test_heat_meets_the_tolerance_and_the_order(capsys):
    times = np.array([0, 0.03, 0.1])
    exact = np.exp(-2 * np.pi**2 * times)[:, None] * MODE
    assert abs(rj.evolve(*HEAT, MODE, times, progress=True) - exact).max() < 1e-5
    assert "evolve: 100%" in capsys.readouterr().err
    coarse, fine = (
        abs(rj.evolve(*HEAT, MODE, [0.1], step=h)[0] - exact[2]).max() for h in (0.05, 0.025)
    )
    assert 14 < coarse / fine < 20
    (later,) = rj.evolve(*HEAT, exact[1], [0.1], start=0.03)
    assert abs(later - exact[2]).max() < 1e-5


def test_initial_data_that_miss_the_boundary_values():
    k = np.pi * np.arange(1, 99, 2)[:, None]
    exact = (4 / k * np.exp(-0.02 * k**2) * np.sin(k * X)).sum(axis=0)
    assert abs(rj.evolve(ROD, -rj.Laplacian(), 0, FIXED, FLAT, 1, [0.02])[0] - exact).max() < 1e-4


def test_schroedingers_equation():
    (u,) = rj.evolve(ROD, -1j * rj.Laplacian(), 0, FIXED, FLAT, np.sin(np.pi * X), [0.5])
    assert abs(u - np.exp(-0.5j * np.pi**2) * np.sin(np.pi * X)).max() < 1e-4


@slow
@pytest.mark.parametrize("scheme", [rj.Galerkin(), rj.Collocation()])
def test_a_source_and_boundary_data_in_numpy_that_move(scheme):
    def exact(x, t):
        return np.sin(x[:, 0] + 3 * t) * np.exp(x[:, 1])

    def f(x, t):
        return 3 * np.cos(x[:, 0] + 3 * t) * np.exp(x[:, 1])

    found, fixed = rectangle(1, 1, 0.08), rj.Dirichlet(exact)
    sides = dict.fromkeys(found.parts, fixed) | {"top": rj.Neumann(exact)}
    (u,) = rj.evolve(found, -rj.Laplacian(), f, sides, FLAT, exact, [1], scheme=scheme)
    assert abs(u - exact(found.nodes, 1)).max() < 1e-4


@slow
def test_coefficients_that_change_in_time_on_a_periodic_rod():
    equation = [-rj.Diffusion(lambda x, t: 0.1 * t + 0.01), (lambda x, t: 2 * t, rj.Partial(1))]
    equation.append(rj.Pointwise(lambda x, u, grad_u, t: t * u))
    (u,) = rj.evolve(
        ROD, equation, 0, {"left": rj.Periodic("right")}, FLAT, np.sin(2 * np.pi * X), [0.8]
    )
    decay = np.exp(-4 * np.pi**2 * 0.04 - 0.32)
    assert abs(u - decay * np.sin(2 * np.pi * (X - 0.64))).max() < 1e-4


@slow
def test_a_source_that_is_switched_on_from_rest():
    u = rj.evolve(ROD, -rj.Laplacian(), lambda x, t: 1.0 * (t > 0.33), rj.Neumann(0), FLAT, 0, [1])
    assert abs(u - 0.67).max() < 1e-3


@slow
def test_diffusion_on_a_surface():
    found = surfaces.surface(16, 40)
    u, derivatives = surfaces.wave(found.nodes)
    (moved,) = rj.evolve(found, -rj.LaplaceBeltrami(), -derivatives[:, 0], {}, FLAT, u, [0.1])
    assert abs(moved - u).max() < 1e-2


@slow
def test_burgers_front_converges_in_space():
    coarse, fine = nonlinear.burgers(0.1)[1], nonlinear.burgers(0.05)[1]
    assert fine < 3e-5 and fine < coarse / 12


@slow
def test_a_shock_that_the_nodes_cannot_resolve_keeps_its_speed():
    flux = rj.Divergence(lambda x, u, grad_u: u**2 / 2 - 1e-4 * grad_u)
    step = rj.Dirichlet(lambda x: 1.0 * (x[:, 0] < 0.2625))
    (u,) = rj.evolve(ROD, flux, 0, step, FLAT, step.g, [1], tolerance=1e-3)
    assert abs(X[u > 0.5].max() - 0.7625) < 0.03 and abs(u - 0.5).max() < 0.8


@slow
def test_a_standing_wave_keeps_its_energy():
    energy, error = nonlinear.standing_wave(0.1, 100, step=0.4)[1]
    assert energy < 1e-11 and error < 2
    energy, error = nonlinear.standing_wave(0.1, 3)[1]
    assert energy < 1e-9 and error < 1e-4


@slow
def test_a_wave_that_enters_through_the_boundary():
    def wave(x, t):
        return np.sin(3 * (x[:, 0] - t))

    options = {"order": 2, "velocity": -3 * np.cos(3 * X), "return_velocity": True}
    u, v = rj.evolve(ROD, -rj.Laplacian(), 0, rj.Dirichlet(wave), FLAT, wave, [0, 2], **options)
    assert abs(u - np.sin(3 * (X - [[0], [2]]))).max() < 1e-4
    assert abs(v + 3 * np.cos(3 * (X - [[0], [2]]))).max() < 2e-3


@slow
def test_a_blow_up_gives_its_time():
    problem = ROD, -rj.Laplacian() - rj.Pointwise(lambda x, u, g: u**2), 0, rj.Neumann(0), FLAT
    with pytest.raises(ValueError, match=r"blows up at t = 0\.(49|50)"):
        rj.evolve(*problem, 2, [1], tolerance=1e-3)
    with pytest.raises(ValueError, match=r"blows up at t = 0\.4"):
        rj.evolve(*problem, 2, [1], step=0.1)
    assert np.isnan(rj.evolve(*problem, 2, [1], step=0.1, throw=False)).all()


@slow
def test_the_gradient_through_burgers_equation():
    assert (abs(nonlinear.burgers_gradient(0.15, with_eps=False)[1]) < 1e-5).all()


@slow
def test_the_gradient_of_a_wave_under_jit_with_steps_of_its_own_choice():
    def peak(c):
        mode = np.sin(np.pi * X)
        return rj.evolve(
            ROD, -(c**2) * rj.Laplacian(), 0, FIXED, FLAT, 0, [0.7], order=2, velocity=c * mode
        )[0, 20]

    assert abs(jax.jit(jax.grad(peak))(1.0) - 0.7 * np.cos(0.7 * np.pi)) < 1e-4


BAD = {
    "must be a list that increases": {"times": [1, 0.5]},
    "holds at 2": {"start": 2},
    "are for `order=2`": {"velocity": 0},
    "`step` is -1": {"step": -1},
    "`initial` gives shape": {"initial": np.zeros(3)},
    "diffuses backwards": {"equation": rj.Laplacian()},
    "a or b changes in time": {"conditions": rj.Robin(lambda x, t: t, 1, 0)},
    "`max_steps` ran out at t = 0.2": {"step": 0.1, "max_steps": 2},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    given = {"equation": -rj.Laplacian(), "conditions": FIXED, "initial": 0, "times": [1]}
    with pytest.raises(ValueError, match=message):
        rj.evolve(ROD, f=0, kernel=FLAT, **given | BAD[message])
