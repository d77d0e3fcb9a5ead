"""Terms and conditions: tensors, regions, sums, complex numbers, periodic parts and walls."""

import jax
import meshio
import numpy as np
import pytest

import rbfjax as rj
from continua import FIXED, FLAT, FREE
from domains import box, boxed, mapped_mesh, nodes_in, rectangle, tensor_grid, wave
from outlines import circle

GRID, INSULATED = box(11, 11), rj.Neumann(0)
SCHEMES = pytest.mark.parametrize("scheme", [rj.Galerkin(), rj.Collocation()], ids=repr)


@SCHEMES
def test_a_tensor(scheme):
    a, k, square = np.array([[2, 0.7], [0.7, 1]]), np.array([2, 1]), rectangle(1, 1, 0.07)
    u, gradient, _ = wave(square.nodes)
    sides = dict.fromkeys(square.parts, rj.Dirichlet(u))
    sides["right"] = rj.Neumann(gradient @ a[0] / a[0, 0])
    found = rj.solve_bvp(square, -rj.Diffusion(a), k @ a @ k * u, sides, FLAT, scheme=scheme)
    assert abs(found - u).max() < 2e-5


@SCHEMES
def test_terms_add_and_scale(scheme):
    x = GRID.nodes
    k, u = 1 + x[:, 0], (x**2).sum(axis=1)
    f, term = u - 0.1 * (4 + 6 * x[:, 0]), rj.Diffusion(k)
    for equation in (
        rj.Identity() - 0.1 * term,
        -term / 10 + rj.Identity(),
        [rj.Identity(), term * -0.05, (-0.05, term)],
        [[rj.Identity() - np.float64(0.1) * term]],
    ):
        found = rj.solve_bvp(GRID, equation, f, rj.Dirichlet(u), FLAT, scheme=scheme)
        np.testing.assert_allclose(found.ravel(), u, atol=1e-9)
    with pytest.raises(ValueError, match="must be a number"):
        term * k
    with pytest.raises(TypeError, match="Cannot add int"):
        term + 1


@SCHEMES
def test_a_system_of_one_is_the_same_problem(scheme):
    one, matrix = (
        rj.solve_bvp(nodes_in("disc", 0.1), equation, 1, FIXED, FLAT, scheme=scheme)
        for equation in (rj.Laplacian(), [[rj.Laplacian()]])
    )
    np.testing.assert_array_equal(one[:, None], matrix)


@SCHEMES
def test_a_wave_leaves_through_an_absorbing_side(scheme):
    duct, k = rectangle(1, 0.5, 0.04), 8.0
    sides = dict.fromkeys(duct.parts, INSULATED)
    sides |= {"left": rj.Dirichlet(1j), "right": rj.Robin(-1j * k, 1, 0)}
    u = rj.solve_bvp(duct, rj.Laplacian() + k**2 * rj.Identity(), 0, sides, FLAT, scheme=scheme)
    assert abs(u - 1j * np.exp(1j * k * duct.nodes[:, 0])).max() < 1e-3


@SCHEMES
def test_complex_coefficients(scheme):
    u = (1 - 2j) * (GRID.nodes**2).sum(axis=1)
    equation, f = rj.Diffusion(2 + 1j) + 3j * rj.Identity(), 4 * (2 + 1j) * (1 - 2j) + 3j * u
    found = rj.solve_bvp(GRID, equation, f, rj.Dirichlet(u), FLAT, scheme=scheme)
    np.testing.assert_allclose(found, u, atol=1e-9)


@pytest.mark.parametrize("kind", ["msh", "inp", "vtk"])
def test_regions_come_from_the_file(kind, tmp_path):
    x, k = np.pad(GRID.nodes, ((0, 0), (0, 1))), np.arange(121).reshape(11, 11)
    quads = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], axis=-1).reshape(-1, 4)
    cells = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    ids, path = 1 + (np.arange(200) >= 100), tmp_path / f"layers.{kind}"
    options = {
        "msh": {
            "cell_data": {"gmsh:physical": [ids], "gmsh:geometrical": [ids]},
            "field_data": {"soft": np.array([1, 2]), "stiff": np.array([2, 2])},
        },
        "inp": {"cell_sets": {"soft": [np.arange(100)], "stiff": [np.arange(100, 200)]}},
        "vtk": {"cell_data": {"mat_id": [ids]}},
    }[kind]
    meshio.Mesh(x, [("triangle", cells)], **options).write(
        path, "gmsh22" if kind == "msh" else None
    )
    names = ["1", "2"] if kind == "vtk" else ["soft", "stiff"]
    for mesh in (rj.read_nodes(path), rj.read_nodes(path).refine()):
        s = mesh.nodes[:, 0] - 0.5
        np.testing.assert_array_equal([mesh.regions[name] for name in names], [s <= 0, s >= 0])
    u, f = np.where(s < 0, s - s**2, s / 4), dict(zip(names, (2, 0), strict=True))
    layers = -rj.Diffusion(dict(zip(names, (1, 4), strict=True)))
    np.testing.assert_allclose(rj.solve_bvp(mesh, layers, f, rj.Dirichlet(u), FLAT), u, atol=1e-10)


def test_every_region_needs_a_value():
    with pytest.raises(ValueError, match=r"`a` has no value for the regions \['stiff'\]"):
        rj.solve_bvp(GRID, rj.Diffusion({"soft": 1}), 0, FIXED, FLAT)
    with pytest.raises(ValueError, match=r"`young` names \['steel'\], but the regions are"):
        rj.solve_bvp(GRID, rj.Elasticity({"steel": 1}, 0.3), 0, FIXED, FLAT)


def test_stress_on_either_side_of_an_interface():
    solid = rj.Elasticity({"soft": 1, "stiff": 100}, 0.0)
    sides = {"left": FREE, "right": FREE, "bottom": FIXED, "top": rj.Dirichlet((0, 0.01))}
    system, x = rj.assemble(GRID, solid, sides, FLAT), GRID.nodes[:, 0]
    u = system.solve(0)
    for region, is_soft in (("soft", x <= 0.5), ("stiff", x < 0.5)):
        for stress in (system.stress(u, region=region), solid.stress(GRID, u, FLAT, region=region)):
            np.testing.assert_allclose(stress[:, 1, 1], np.where(is_soft, 0.01, 1), atol=1e-9)


@pytest.mark.parametrize(
    ("counts", "limit"),
    [((41,), 1e-6), ((21, 21), 1e-4), pytest.param((13, 9, 9), 1e-2, marks=pytest.mark.slow)],
    ids=str,
)
def test_periodic_parts(counts, limit):
    cell = box(*counts)
    u = np.sin(2 * np.pi * cell.nodes[:, 0] + 1) * np.exp(cell.nodes[:, 1:2].sum(axis=1))
    sides = {name: rj.Dirichlet(u) for name in list(cell.parts)[2:]} | {
        "left": rj.Periodic("right")
    }
    f = (1 + 4 * np.pi**2 - (len(counts) > 1)) * u
    found = rj.solve_bvp(cell, rj.Identity() - rj.Laplacian(), f, sides, FLAT)
    assert abs(found - u).max() < limit


def test_a_cell_that_is_periodic_both_ways():
    cell, sides = box(21, 21), {"left": rj.Periodic("right"), "top": rj.Periodic("bottom")}
    system = rj.assemble(cell, -rj.Laplacian(), sides, FLAT, mean=0)
    u = np.sin(2 * np.pi * cell.nodes.sum(axis=1))
    assert abs(system.solve(8 * np.pi**2 * u, mean=u.mean()) - u).max() < 3e-4
    values = system.eigenpairs(5, shift=-1).values
    np.testing.assert_allclose(values / (4 * np.pi**2), [0, 1, 1, 1, 1], atol=1e-6)


def test_periodic_parts_must_be_translates():
    x = GRID.nodes.copy()
    x[:, 1] **= 1 + 0.2 * x[:, 0]
    sides = {"left": rj.Periodic("right"), "top": FIXED, "bottom": FIXED}
    with pytest.raises(ValueError, match="'left' and 'right'.*not translates"):
        rj.solve_bvp(boxed(x), rj.Laplacian(), 1, sides, FLAT)
    with pytest.raises(ValueError, match="has a condition of its own"):
        rj.solve_bvp(GRID, rj.Laplacian(), 1, sides | {"right": FIXED}, FLAT)


@pytest.mark.parametrize("poisson", [0.3, 0.499999])
def test_a_pipe_under_pressure_between_inclined_walls(poisson):
    """Lamé's solution for radii 1 and 2, on a sector."""
    points = np.geomspace(1, 2, 13)[:, None, None] * circle(np.linspace(0.3, 1.2, 15))
    pipe = mapped_mesh(points, ["inner", "outer", "first", "last"])
    sides = {"inner": rj.Pressure(3), "outer": FREE, "first": rj.Sliding(), "last": rj.Sliding()}
    system = rj.assemble(pipe, rj.Elasticity(1, poisson), sides, FLAT)
    u, squares = system.solve(0), (pipe.nodes**2).sum(axis=1, keepdims=True)
    assert abs(u - (1 + poisson) * (1 - 2 * poisson + 4 / squares) * pipe.nodes).max() < 2e-4
    assert abs(np.trace(system.stress(u), axis1=1, axis2=2) - 2).max() < 0.01
    hoop_force = -3 * np.array([-np.sin(0.3), np.cos(0.3)])
    np.testing.assert_allclose(system.reaction(u, "first"), hoop_force, atol=1e-6)


@SCHEMES
def test_the_first_dirichlet_part_wins(scheme):
    lid, corners = {"top": rj.Dirichlet(1)}, np.array([10, 120])
    walls = dict.fromkeys(["left", "right", "bottom"], FIXED)
    for sides, value in ((lid | walls, 1), (walls | lid, 0)):
        u = rj.solve_bvp(GRID, rj.Laplacian(), 0, sides, FLAT, scheme=scheme)
        np.testing.assert_array_equal(u[corners], value)
        assert abs(u[60] - 0.25) < 0.01


@pytest.mark.parametrize("equation", [rj.Laplacian(), rj.Laplacian() - 300 * rj.Partial(1, 0)])
def test_given_values_are_kept_and_f_is_not_read_there(equation):
    g, rim = np.random.default_rng(0).random(121), GRID.on_boundary
    u = rj.solve_bvp(GRID, equation, np.where(rim, np.nan, 1), rj.Dirichlet(g), FLAT)
    np.testing.assert_array_equal(u[rim], g[rim])
    np.testing.assert_allclose(u, rj.solve_bvp(GRID, equation, 1, rj.Dirichlet(g), FLAT), atol=1e-9)


def test_a_source_array_beside_a_weak_reaction_on_few_rows():
    strip = box(13, 5)
    u, _, f = wave(strip.nodes)
    found = rj.solve_bvp(strip, rj.Identity() - rj.Laplacian(), u - f, rj.Dirichlet(u), FLAT)
    assert abs(found - u).max() < 2e-3


def test_a_source_array_beside_a_strong_reaction():
    square = nodes_in("square", 0.05)
    u, _, f = wave(square.nodes)
    found = rj.solve_bvp(
        square, rj.Identity() - 1e-3 * rj.Laplacian(), u - 1e-3 * f, rj.Dirichlet(u), FLAT
    )
    assert abs(found - u).max() < 2e-6


@pytest.mark.parametrize("form", ["number", "array", "function", "regions"])
@pytest.mark.parametrize("grading", [0, 4])
def test_a_reaction_layer_does_not_overshoot(form, grading):
    """The layers at both ends are 0.003 thick. Only the graded grid resolves them."""
    s, rate = np.linspace(-1, 1, 41 if grading else 11), 300
    x = tensor_grid(np.tanh(grading * s) / np.tanh(grading) / 2 if grading else s / 2, s[::4]).nodes
    strip = boxed(x, regions={"all": np.ones(len(x), bool)})
    sides = dict.fromkeys(strip.parts, INSULATED) | {"left": FIXED, "right": FIXED}
    f = {"number": 1, "array": np.ones(len(x)), "function": lambda y: 1, "regions": {"all": 1}}
    u = rj.solve_bvp(strip, rj.Identity() - rj.Laplacian() / rate**2, f[form], sides, FLAT)
    assert abs(u - 1 + np.cosh(rate * x[:, 0]) / np.cosh(rate / 2)).max() < 0.01


def test_the_derivative_in_a_uniform_source_is_the_solution_for_its_change():
    system = rj.assemble(box(11), rj.Identity() - rj.Laplacian(), FIXED, FLAT)
    change = np.linspace(0, 1, 11)
    found = jax.jvp(system.solve, (np.ones(11),), (change,))[1]
    np.testing.assert_allclose(found, change - np.sinh(change) / np.sinh(1), atol=1e-8)
    found = jax.jvp(lambda f: system.solve(lambda x: 1 + f * x[:, 0]), (0.0,), (1.0,))[1]
    np.testing.assert_allclose(found, change - np.sinh(change) / np.sinh(1), atol=1e-8)


def test_oblique_derivatives():
    u, gradient, f = wave(GRID.nodes)
    tilted = GRID.normals + [0, 0.4]
    sides = dict.fromkeys(GRID.parts, rj.Dirichlet(u))
    sides["right"] = rj.Neumann((gradient * tilted).sum(axis=1))
    assert abs(rj.solve_bvp(GRID, rj.Laplacian(), f, sides, FLAT, normals=tilted) - u).max() < 1e-5


def test_a_thin_beam_bends_or_warns():
    def deflection(rows):
        beam = boxed(tensor_grid(np.linspace(0, 1, 41), np.linspace(0, 0.02, rows)).nodes)
        sides = dict.fromkeys(beam.parts, FREE) | {"left": FIXED, "right": rj.Traction((0, 1))}
        return rj.solve_bvp(beam, rj.Elasticity(1, 0.0), 0, sides, FLAT)[-1, 1]

    np.testing.assert_allclose(deflection(3), 4 / 0.02**2, rtol=1e-3)
    with pytest.warns(rj.ConditioningWarning, match="one cell thick"):
        deflection(2)
