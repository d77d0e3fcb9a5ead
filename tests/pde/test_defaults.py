"""With no option but the kernel, a solution is right or comes with a warning."""

import warnings

import numpy as np
import pytest

import rbfjax as rj
from domains import cube_mesh, error, nodes_in, poisson, polar_grid, rms, tensor_grid
from reference import fibonacci_sphere

STARFISH = nodes_in("starfish", 0.0845)
LINE = np.linspace(0, 1, 22)


def bump(x):
    u = np.sin(np.pi * x).prod(axis=1)
    return u, np.pi * np.cos(np.pi * x) * np.sin(np.pi * x[:, ::-1]), -2 * np.pi**2 * u


def corner(x):
    return (1j * ((x @ [1, 1j]) * np.exp(-0.75j * np.pi)) ** (2 / 3)).imag, 0 * x, 0


@pytest.mark.slow
def test_heat_steps_follow_the_closed_form():
    square, step = nodes_in("square", 0.05), [rj.Identity(), (-2e-4, rj.Laplacian())]
    u = start = bump(square.nodes)[0]
    for _ in range(100):
        u = rj.solve_bvp(square, step, u, rj.Dirichlet(0), rj.Gaussian(1.0))
    np.testing.assert_allclose(u, start / (1 + 4e-4 * np.pi**2) ** 100, atol=1e-5)
    with pytest.warns(rj.ConditioningWarning, match="growing mode.*Leave `size` out"):
        rj.solve_bvp(square, step, start, rj.Dirichlet(0), rj.Gaussian(1.0), size=25)


def test_the_two_sides_of_a_slot_stay_apart():
    slot, options = nodes_in("slot", 0.05), {"kernel": rj.Polyharmonic(3), "degree": 3}
    u = ((slot.nodes @ [-1, -1j]) ** 2.5).imag
    for found in (
        rj.solve_bvp(slot, rj.Laplacian(), 0, rj.Dirichlet(u), **options),
        rj.solve_bvp(slot, rj.Laplacian(), 0, rj.Dirichlet(u), size=25, **options),
        rj.solve_poisson(slot.nodes, slot.on_boundary, 0, u, **options),
    ):
        assert abs(found - u).max() < 1.5e-4


@pytest.mark.slow
def test_schemes_and_flux_conditions_respect_a_slot():
    def solution(x):
        z = x @ [-1, -1j]
        return (z**2.5).imag, -2.5 * np.c_[(z**1.5).imag, (z**1.5).real], 0

    slot = nodes_in("slot", 0.05)
    u = solution(slot.nodes)[0]
    for scheme in (rj.Multipoint(), rj.Compact()):
        found = rj.solve_poisson(slot.nodes, slot.on_boundary, 0, u, rj.Gaussian(1), scheme=scheme)
        assert abs(found - u).max() < 2e-3
    for options in ({}, {"oversample": 3}):
        assert error(slot, rj.Polyharmonic(3), True, solution, degree=3, **options) < 5e-3


def test_the_starfish_has_no_spike_in_eps():
    u, _, f = bump(STARFISH.nodes)
    for eps in np.linspace(0, 0.2, 21):
        found = rj.solve_poisson(STARFISH.nodes, STARFISH.on_boundary, f, u, rj.Gaussian(eps))
        assert rms(found - u) < 3e-5


@pytest.mark.slow
def test_a_spike_of_nearest_stencils_warns():
    outcomes = []
    for eps in np.linspace(0, 0.08, 81):
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcomes.append((error(STARFISH, rj.Gaussian(eps), False, bump, size=21), len(caught)))
    errors, warned = np.array(outcomes).T
    assert errors.max() > 0.02 and warned[errors > 0.02].all() and not warned[errors < 1e-3].any()


@pytest.mark.parametrize("mixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_oversampling_removes_the_spikes_of_nearest_stencils(mixed):
    options = {"size": 21, "oversample": 3}
    errors = [error(STARFISH, rj.Gaussian(e), mixed, bump, **options) for e in np.arange(16) / 100]
    assert max(errors) < min(2 * np.median(errors), 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("oversample", [1, 3])
def test_a_singular_solution_converges(oversample):
    sets = (nodes_in("L", h) for h in (0.1, 0.025))
    coarse, fine = (error(s, rj.Gaussian(0.5), False, corner, oversample=oversample) for s in sets)
    assert fine < min(coarse / 3, 2e-3)


@pytest.mark.slow
def test_the_ball_converges():
    sets = [nodes_in("ball", spacing) for spacing in (0.2, 0.14, 0.1)]
    dirichlet = []
    for ball in sets:
        (_, _, f, _), u = poisson(ball)
        dirichlet.append(
            rms(rj.solve_poisson(ball.nodes, ball.on_boundary, f, u, rj.Gaussian(0)) - u)
        )
    for errors in (dirichlet, [error(ball, rj.Gaussian(1), True) for ball in sets]):
        assert errors[0] > errors[1] > errors[2] and errors[2] < min(errors[0] / 5, 5e-5)
    assert error(sets[0], rj.Gaussian(1), True, oversample=3) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 45])
def test_a_refined_tetrahedral_mesh(size):
    """The centre's value is from the triple sine series."""
    cube, k = cube_mesh().refine().refine(), np.arange(1, 200, 2)
    terms = np.prod(np.meshgrid(*[np.sin(k * np.pi / 2) / k] * 3), axis=0)
    exact = 64 / np.pi**5 * np.sum(terms / np.sum(np.meshgrid(*[k**2] * 3), axis=0))
    options = {"kernel": rj.Polyharmonic(3), "degree": 3, "size": size}
    u = rj.solve_bvp(cube, rj.Laplacian(), -1, rj.Dirichlet(0), **options)
    assert u[abs(cube.nodes - 0.5).sum(axis=1).argmin()] == pytest.approx(exact, rel=5e-3)


SETS = {
    "L": lambda: nodes_in("L", 0.1),
    "thin": lambda: nodes_in("thin", 0.02),
    "grid": lambda: tensor_grid(LINE, LINE),
    "stretched grid": lambda: tensor_grid(LINE[::2], LINE / 50),
    "polar grid": polar_grid,
    "line": lambda: tensor_grid(LINE),
    "mesh": lambda: cube_mesh().refine(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_mixed_conditions_are_accurate_and_heat_steps_bounded(name):
    (node_set, _, _, conditions), _ = poisson(SETS[name](), mixed=True)
    assert error(node_set, rj.Gaussian(0.5), True) < 1e-3
    for step in (1e-6, 1e-4, 1e-3, 1e-1):
        equation = [rj.Identity(), (-step, rj.Laplacian())]
        system = rj.assemble(node_set, equation, conditions, rj.Gaussian(0.5))
        u = np.random.default_rng(0).uniform(-1, 1, len(node_set.nodes))
        for _ in range(200):
            u = system.solve(u, 0)
        assert rms(u) < 1


def test_a_piece_that_no_condition_fixes_warns():
    x = np.r_[LINE, 2 + LINE]
    ends = {"left": x == 0, "others": np.isin(x, (1, 2, 3))}
    pair = rj.NodeSet(x, ends, 1.0 * np.isin(x, (1, 3)) - np.isin(x, (0, 2)))
    conditions = {"left": rj.Dirichlet(0), "others": rj.Neumann(0)}
    with pytest.raises((rj.ConditioningWarning, ValueError), match="singular"):
        rj.solve_bvp(pair, rj.Laplacian(), 1, conditions, rj.Gaussian(0))


def test_nodes_without_unknowns_or_with_scattered_given_values():
    x = np.random.default_rng(0).uniform(size=(200, 2))
    u = (x**2).sum(axis=1)
    np.testing.assert_array_equal(rj.solve_poisson(x, u >= 0, 4, u, rj.Gaussian(0)), u)
    given = (np.arange(200) < 8) | (abs(x - 0.5).max(axis=1) > 0.42)
    np.testing.assert_allclose(rj.solve_poisson(x, given, 4, u, rj.Gaussian(0)), u, atol=1e-8)


@pytest.mark.slow
def test_nodes_on_a_sphere():
    x = fibonacci_sphere(400)
    equation, cap = rj.LaplaceBeltrami(), rj.NodeSet(x, {"cap": x[:, 2] > 0.8})
    u = rj.solve_bvp(cap, equation, -2 * x[:, 0], rj.Dirichlet(x[:, 0]), rj.Gaussian(1))
    np.testing.assert_allclose(u, x[:, 0], atol=1e-4)
