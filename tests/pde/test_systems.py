import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from scipy.optimize import brentq

import rbfjax as rj
from continua import FIXED, FLAT, FREE, STEEL, cooks_membrane, couette_flow, plate_with_a_hole
from domains import cube_mesh, nodes_in, rectangle, tensor_grid, wave
from mesh_files import gmsh


@pytest.mark.slow
def test_a_hole_triples_the_stress():
    plate, u = plate_with_a_hole(41)
    assert abs(STEEL.stress(plate, u, FLAT)[:, 0, 0].max() - 3) < 5e-3
    # The hole becomes an ellipse, whose axes change by 3 and −1 times (1 − ν²) / E.
    rim = plate.parts["hole"]
    assert abs(u[rim] * 2e11 / 0.91 - plate.nodes[rim] * [3, -1]).max() < 5e-4


@pytest.mark.parametrize("spacing", [2.0, 1.86, 1.6])
def test_cooks_membrane_despite_its_corners(spacing):
    """The deflection at the middle of the loaded edge converges to 23.96 or 23.97."""
    assert abs(cooks_membrane(spacing)[1] - 23.96) < 0.05


@pytest.mark.slow
def test_a_slender_cantilever_sags_and_vibrates_as_a_beam():
    beam, solid = rectangle(5, 0.1, 0.025), rj.Elasticity(1.0, 0.0)
    system = rj.assemble(beam, solid, dict.fromkeys(beam.parts, FREE) | {"left": FIXED}, FLAT)
    assert abs(system.solve((0, -1))[:, 1].min() / (1.5 * 5**4 / 0.1**2) + 1) < 2e-3
    modes = system.eigenpairs(1)
    assert abs(modes.values[0] / (1.875104**4 * 0.1**2 / 12 / 5**4) - 1) < 2e-3
    assert modes.vectors.shape == (len(beam.nodes), 2, 1)


def test_layers_of_two_materials_and_new_loads():
    grid = tensor_grid(*[np.linspace(0, 1, 11)] * 2)
    x, rim = grid.nodes, grid.on_boundary
    parts = {"left": x[:, 0] == 0, "right": x[:, 0] == 1, "rest": rim & (x[:, 1] % 1 == 0)}
    solid = rj.Elasticity(lambda x: np.where(x[:, 1] < 0.5, 1.0, 50.0), 0.0)
    sides = {"left": FIXED, "right": [FIXED, FREE], "rest": FREE}
    system = rj.assemble(rj.NodeSet(x, parts, grid.normals), solid, sides, FLAT)
    assert abs(system.solve(0, {"right": (0.1, 0)}) - x * [0.1, 0]).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scattered", "grid"])
def test_the_lid_driven_cavity(kind):
    """On the centre line the least horizontal velocity of Stokes flow is −0.2078."""
    found = (
        nodes_in("square", 0.035)
        if kind == "scattered"
        else tensor_grid(*[np.linspace(0, 1, 29)] * 2)
    )
    x = found.nodes
    lid = (x[:, 1] == 1) * np.where(x[:, 0] % 1 == 0, 0.5, 1)
    u = rj.solve_bvp(found, rj.Stokes(1e3), 0, rj.Dirichlet((lid, 0)), FLAT)
    assert abs(u[abs(x[:, 0] - 0.5) < 0.03, 0].min() + 0.2078) < 5e-3
    assert abs(u[:, 2].mean()) < 1e-6


def test_poiseuille_flow_and_its_pressure():
    channel, water = rectangle(3, 1, 0.12), rj.Stokes(1e-3)
    x, y = channel.nodes.T
    sides = dict.fromkeys(channel.parts, rj.Dirichlet((y * (1 - y), 0)))
    u = rj.solve_bvp(channel, water, 0, sides | {"right": [FREE, FIXED]}, FLAT)
    np.testing.assert_allclose(u, np.c_[y * (1 - y), 0 * x, 2e-3 * (3 - x)], atol=1e-9)
    stress = water.stress(channel, u, FLAT)
    np.testing.assert_allclose(stress[:, 0], np.c_[2e-3 * (x - 3), 1e-3 * (1 - 2 * y)], atol=1e-9)
    with pytest.raises(ValueError, match="as much must leave"):
        rj.solve_bvp(channel, water, 0, sides | {"right": FIXED}, FLAT)


@pytest.mark.slow
def test_couette_flow_between_cylinders_and_its_estimate():
    arguments, exact = couette_flow(0.04)
    u, error, _ = rj.estimate_error(*arguments, FLAT)
    assert abs(u[:, :2] - exact).max() < 3e-4
    assert abs(u[:, :2] - exact).max() < abs(error[:, :2]).max() < 0.02


@pytest.mark.slow
def test_a_cube_under_its_own_weight():
    cube = cube_mesh().refine()
    x, lam, mu = cube.nodes, 0.3 / 1.3 / 0.4, 1 / 2.6
    parts = {"base": x[:, 2] == 0, "top": x[:, 2] == 1}
    parts |= {"x": x[:, 0] % 1 == 0, "y": x[:, 1] % 1 == 0}
    sides = {"base": FIXED, "top": FREE, "x": [FIXED, FREE, FREE], "y": [FREE, FIXED, FREE]}
    u = rj.solve_bvp(cube._with(parts=parts), rj.Elasticity(1, 0.3), (0, 0, -1), sides, FLAT)
    exact = np.outer(x[:, 2] ** 2 / 2 - x[:, 2], [0, 0, 1]) / (lam + 2 * mu)
    assert abs(u - exact).max() < 1e-7


@pytest.mark.slow
def test_gradients_of_a_solid_in_its_material_load_and_shape():
    """A disc of radius R under a pressure p, in plane stress, has u = −p (1 − ν) x / E."""
    disc = nodes_in("disc", 0.2)

    def shrinkage(young, poisson, pressure, radius):
        x, solid = radius * disc.nodes, rj.Elasticity(young, poisson, plane_stress=True)
        load = {"outer": rj.Traction(-pressure * disc.normals)}
        # A spring that the exact solution does not stretch holds the disc in place.
        exact = -pressure * (1 - poisson) / young * x
        u = rj.solve_bvp(disc, [solid, rj.Identity()], exact, load, FLAT, positions=x)
        return -(u * disc.nodes).sum() / (disc.nodes**2).sum()

    slopes = jax.grad(shrinkage, (0, 1, 2, 3))(2.0, 0.25, 3.0, 1.5)
    np.testing.assert_allclose(slopes, 1.6875 * np.array([-1 / 2, -4 / 3, 1 / 3, 2 / 3]), rtol=1e-5)


@pytest.mark.slow
def test_gradients_of_a_closed_flow_in_its_viscosity_and_speed():
    """Poiseuille flow U y (1 − y) loses a pressure of 2 μ U per length, whatever the `mean`."""
    channel = rectangle(3, 1, 0.12)
    x, y = channel.nodes.T

    def inlet_pressure(viscosity, speed, mean):
        walls = rj.Dirichlet((speed * y * (1 - y), 0))
        return rj.solve_bvp(channel, rj.Stokes(viscosity), 0, walls, FLAT, mean=mean)[x == 0, 2][0]

    slopes = jax.grad(inlet_pressure, (0, 1, 2))(0.5, 3.0, 7.0)
    np.testing.assert_allclose(slopes, [6 * x.mean(), x.mean(), 1], rtol=1e-6)


def coupled(found):
    """A system in sin and cos, with a condition of each kind."""
    x, (u, gradient, laplacian) = found.nodes, wave(found.nodes)
    v, a = np.cos(x[:, 0]), 2 + x[:, 1]
    equation = [[rj.Diffusion(a), rj.Partial(1, 0)], [(x[:, 0], rj.Identity()), -rj.Laplacian()]]
    f = np.c_[a * laplacian + gradient[:, 1] - np.sin(x[:, 0]), x[:, 0] * u + v]
    flux = rj.Neumann((gradient * found.normals).sum(axis=1))
    robin = rj.Robin(2, 1, 2 * v - np.sin(x[:, 0]) * found.normals[:, 0])
    sides = {"outer": [rj.Dirichlet(u), robin], "hole0": [flux, rj.Dirichlet(v)]}
    return (found, equation, f, sides), np.c_[u, v]


@pytest.mark.slow
def test_a_matrix_of_terms_with_conditions_by_component():
    arguments, exact = coupled(nodes_in("plate", 0.1))
    u, _, rms = rj.estimate_error(*arguments, FLAT)
    assert abs(u - exact).max() < 1e-4 and 0.1 < rms / np.sqrt(np.mean((u - exact) ** 2)) < 10


@pytest.mark.slow
def test_a_matrix_of_terms_on_the_device_and_its_gradient():
    (found, equation, f, sides), exact = coupled(nodes_in("plate", 0.1))
    system = rj.assemble(found, equation, sides, FLAT, solver=lineax.BiCGStab(1e-11, 1e-11))
    assert abs(system.solve(f) - exact).max() < 1e-4
    slope = jax.grad(lambda c: system.solve(c * f, 0).sum())(1.0)
    assert abs(slope / system.solve(f, 0).sum() - 1) < 1e-7


def test_bratu_and_its_gradient():
    """On the unit disc u(0) = 2 log(1 + b), where λ = 8 b / (1 + b)²."""
    disc = nodes_in("disc", 0.1)
    system, weights = rj.assemble(disc, -rj.Laplacian(), FIXED, FLAT), rj.quadrature(disc)

    @jax.jit
    @jax.value_and_grad
    def mass(lam):
        return weights @ jnp.exp(system.solve_nonlinear(lambda u: lam * jnp.exp(u)))

    b = brentq(lambda b: 8 * b / (1 + b) ** 2 - 1.5, 0, 1)
    exact = np.pi * (1 + b), np.pi * (1 + b) ** 3 / (8 * (1 - b))
    np.testing.assert_allclose(mass(1.5), exact, rtol=1e-4)
    with pytest.raises(Exception, match="did not converge"):  # Past the fold at λ = 2
        jax.block_until_ready(mass(2.1))


@pytest.mark.slow
def test_navier_stokes_by_kovasznays_flow():
    found, rate = nodes_in("square", 0.05), 10 - np.sqrt(100 + 4 * np.pi**2)
    x, y = found.nodes.T
    decay = np.exp(rate * x)
    exact = np.c_[
        1 - decay * np.cos(2 * np.pi * y), rate / (2 * np.pi) * decay * np.sin(2 * np.pi * y)
    ]
    dx, dy = rj.discretize((rj.Partial(1, 0), rj.Partial(0, 1)), found.stencils(25), FLAT)
    system = rj.assemble(found, rj.Stokes(1 / 20), rj.Dirichlet(exact), FLAT)
    u = system.solve_nonlinear(lambda u: -(u[:, :1] * (dx @ u) + u[:, 1:2] * (dy @ u))[:, :2])
    assert abs(u[:, :2] - exact).max() < 1e-3


def test_conditions_on_groups_and_on_a_part_within_another(tmp_path):
    (tmp_path / "a.msh").write_bytes(gmsh("4.1", {"left": [5, 7], "right": [5], "diagonal": [8]}))
    found = rj.read_nodes(tmp_path / "a.msh").refine().refine()
    sides = {"5": FIXED, "boundary": FIXED, "8": rj.Dirichlet(1)}
    u = rj.solve_bvp(found, rj.Laplacian(), 0, sides, FLAT, size=13)
    assert (u[found.groups["8"]] == 1).all() and 0 < u[~found.on_boundary].min() < 0.1
    with pytest.warns(UserWarning, match="'7' holds nowhere"):
        rj.solve_bvp(found, rj.Laplacian(), 0, sides | {"7": rj.Neumann(1)}, FLAT, size=13)


SOLID = rj.Elasticity(1, 0.3)
BAD = {
    "free to shift or turn": (SOLID, [FIXED, FREE], {}),
    "or a list of 2": (SOLID, [FIXED] * 3, {}),
    "must have 2 components": (SOLID, rj.Dirichlet((0, 0, 0)), {}),
    "Give a solid or a flow": (SOLID, rj.Neumann(0), {}),
    "between −1 and 0.5": (rj.Elasticity(1, 0.5), FIXED, {}),
    "`oversample` is for a single": (SOLID, FIXED, {"oversample": 3}),
    "needs rj.Elasticity": (rj.Laplacian(), FREE, {}),
    "k lists of k entries": ([[rj.Laplacian(), None]], FIXED, {}),
    "only up to a constant": (
        [[rj.Laplacian(), 0], [0, rj.Laplacian()]],
        [FIXED, rj.Neumann(0)],
        {},
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_systems(message):
    equation, conditions, options = BAD[message]
    with pytest.raises((ValueError, TypeError), match=message):
        rj.solve_bvp(nodes_in("disc", 0.2), equation, 0, conditions, FLAT, **options)
