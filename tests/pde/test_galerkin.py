"""Problems that collocation gets wrong, against their closed forms, with the default scheme."""

import jax
import numpy as np
import pytest
import scipy

import published
import rbfjax as rj
from continua import FIXED, FLAT, FREE
from domains import box, boxed, error, mapped_mesh, nodes_in, random_square, rms, tensor_grid, wave
from rbfjax.domains.facets import simplices_of

pytestmark = pytest.mark.slow

GRID, INSULATED = box(11, 11), rj.Neumann(0)


def step(x):
    return np.where(x[:, 0] < 0.5, 1.0, 100.0)


def rising(x):
    """Piecewise linear from 0 to 1, with the same flux in both materials."""
    return (np.minimum(x[:, 0], 0.5) + np.maximum(x[:, 0] - 0.5, 0) / 100) / 0.505


@pytest.mark.parametrize("k", [step, {"soft": 1, "stiff": 100}], ids=["function", "regions"])
@pytest.mark.parametrize("counts", [(11,), (11, 11), (7, 4, 4)], ids=str)
def test_conductivity_that_jumps(k, counts):
    grid = box(*counts)
    sides = dict.fromkeys(grid.parts, INSULATED) | {"left": FIXED, "right": rj.Dirichlet(1)}
    system = rj.assemble(grid, -rj.Diffusion(k), sides, FLAT)
    np.testing.assert_allclose(u := system.solve(0), rising(grid.nodes), atol=1e-10)
    np.testing.assert_allclose(system.reaction(u, "right"), 1 / 0.505, rtol=1e-9)
    kinked = rj.solve_bvp(grid, -rj.Diffusion(k), 0, rj.Dirichlet(rising), FLAT)
    np.testing.assert_allclose(kinked, rising(grid.nodes), atol=1e-10)


def test_stiffness_that_jumps():
    solid = rj.Elasticity(step, 0.0)
    sides = dict.fromkeys(GRID.parts, FREE) | {"left": FIXED, "right": rj.Traction((1, 0))}
    u = rj.solve_bvp(GRID, solid, 0, sides, FLAT)
    np.testing.assert_allclose(u[:, 0], 0.505 * rising(GRID.nodes), atol=1e-10)
    assert abs(solid.stress(GRID, u, FLAT) - np.diag([1, 0])[None]).max() < 1e-8


def test_a_jump_that_the_cells_do_not_follow_warns():
    sides = dict.fromkeys(GRID.parts, INSULATED) | {"left": FIXED, "right": rj.Dirichlet(1)}
    with pytest.warns(rj.ConditioningWarning, match="`a` jumps inside cells"):
        u = rj.solve_bvp(random_square(), rj.Diffusion(step), 0, sides, FLAT)
    assert abs(u - rising(random_square().nodes)).max() < 0.1
    with pytest.warns(rj.ConditioningWarning, match="an array does not say where"):
        rj.solve_bvp(GRID, rj.Diffusion(step(GRID.nodes)), 0, sides, FLAT)


def test_a_layer_that_the_nodes_cannot_resolve():
    square, rate = nodes_in("square", 0.02), 500 - np.hypot(500, np.pi)
    x, y = square.nodes.T
    inflow = rj.Dirichlet(np.sin(np.pi * y) * (x == 0))
    u = rj.solve_bvp(square, rj.Partial(1, 0) - 1e-3 * rj.Laplacian(), 0, inflow, FLAT)
    assert u.min() > -1e-6 and u.max() < 1 + 1e-6
    assert abs(u - np.sin(np.pi * y) * np.exp(rate * x))[x < 0.8].max() < 1e-5


def test_collocation_warns_where_it_fails():
    options = {"kernel": FLAT, "scheme": rj.Collocation()}
    with pytest.warns(rj.ConditioningWarning, match=r"`a` jumps.*rj.Galerkin\(\)"):
        rj.solve_bvp(GRID, rj.Diffusion(step), 0, FIXED, **options)
    with pytest.warns(rj.ConditioningWarning, match=r"Péclet number is 50.*rj.Galerkin\(\)"):
        rj.solve_bvp(GRID, rj.Partial(1, 0) - 1e-3 * rj.Laplacian(), 0, FIXED, **options)


def test_a_wave_keeps_its_size():
    """Newmark's average acceleration: the mean w = (u₊ + 2u + u₋) / 4 has w − dt² Δw / 4 = u."""
    square, dt, steps = nodes_in("square", 0.03), 0.005, 2000
    system = rj.assemble(square, rj.Identity() - dt**2 / 4 * rj.Laplacian(), FIXED, FLAT)
    mode, turn = np.sin(np.pi * square.nodes).prod(axis=1), 2 * np.arctan(np.pi * dt / np.sqrt(2))

    def advance(state, _):
        old, u = state
        return (u, 4 * system.solve(u) - 2 * u - old), None

    def at_end(old, u):
        return jax.lax.scan(advance, (old, u), length=steps)[0][1]

    assert abs(at_end(mode * np.cos(turn), mode) - mode * np.cos(steps * turn)).max() < 1e-6
    noise = np.random.default_rng(0).normal(size=len(mode)) * ~square.on_boundary
    assert rms(at_end(noise, noise)) < 2


def test_eigenvalues_on_random_nodes():
    values = rj.assemble(random_square(), -rj.Laplacian(), FIXED, FLAT).eigenpairs(6).values
    np.testing.assert_allclose(values, np.pi**2 * np.array([2, 5, 5, 8, 10, 10]), rtol=1e-5)


@pytest.mark.parametrize(
    ("nodes", "gain"), [(random_square, 30), (lambda: nodes_in("plate", 0.05), 1)]
)
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.filterwarnings("ignore:The Laplacian may have growing modes")
def test_the_default_is_more_accurate_than_collocation(nodes, gain, mixed):
    found = nodes()
    assert gain * error(found, FLAT, mixed) < error(found, FLAT, mixed, scheme=rj.Collocation())


def linear_elements(mesh, f, u):
    """The solution of Δu = f on the mesh's triangles, with the boundary values of u."""
    cells, free = simplices_of(mesh.cells), ~mesh.on_boundary
    corners = np.pad(mesh.nodes[cells], ((0, 0), (0, 0), (1, 0)), constant_values=1)
    areas, slopes = abs(np.linalg.det(corners))[:, None, None] / 2, np.linalg.inv(corners)[:, 1:]
    places = np.repeat(cells, 3, axis=1).ravel(), np.tile(cells, 3).ravel()
    k, m = (
        scipy.sparse.csr_array(((areas * block).ravel(), places))
        for block in (slopes.mT @ slopes, (1 + np.eye(3)) / 12)
    )
    found = u * ~free
    found[free] = scipy.sparse.linalg.spsolve(k[free][:, free], -(m @ f + k @ found)[free])
    return found


def nozzle():
    """Its cells thin towards both walls, to an aspect of several hundred."""
    x, s = np.linspace(0, 3, 61)[:, None], np.tanh(4 * np.linspace(-1, 1, 31)) / np.tanh(4)
    y = s * (0.5 - 0.25 * np.maximum(1 - abs(x - 1.5), 0))
    return mapped_mesh(np.stack([x + 0 * y, y], axis=2), ["in", "out", "bottom", "top"])


def wing():
    """Half of a Joukowski section, under a boundary layer whose first cell is 1e-6 high."""
    radii = 1 + np.r_[0, np.geomspace(1e-6, 3, 40)]
    z = 1.1 * radii[:, None] * np.exp(1j * np.linspace(0, np.pi, 70)) - 0.1
    z = (z + 1 / z) / 4
    return mapped_mesh(np.stack([z.real, z.imag], axis=2), ["wing", "far", "wake", "front"])


@pytest.mark.parametrize("mesh", [nozzle, wing])
def test_stretched_meshes_beat_linear_elements(mesh):
    u, _, f = wave((found := mesh()).nodes)
    ours = rj.solve_bvp(found, rj.Laplacian(), f, rj.Dirichlet(u), FLAT)
    assert rms(ours - u) < rms(linear_elements(found, f, u) - u)


def test_the_estimate_on_a_bar_two_cells_thick():
    bar = tensor_grid(np.linspace(0, 2, 21), *[np.linspace(0, 0.2, 3)] * 2)
    u, _, f = wave(bar.nodes)
    found = rj.estimate_error(bar, rj.Laplacian(), f, rj.Dirichlet(u), FLAT)
    assert 0.1 < found.rms / rms(found.solution - u) < 10


def test_an_axis_on_the_boundary():
    half = boxed(nodes_in("square", 0.04).nodes)
    r, z = half.nodes.T
    u = np.cos(r**2) * np.exp(z)
    f = r * ((4 * r**2 - 1) * u + 4 * np.sin(r**2) * np.exp(z))
    sides = dict.fromkeys(half.parts, rj.Dirichlet(u)) | {"left": INSULATED}
    assert rms(rj.solve_bvp(half, -rj.Diffusion(r), f, sides, FLAT) - u) < 1e-6


@pytest.mark.parametrize("mixed", [False, True])
def test_spacing_that_jumps(mixed):
    line = tensor_grid(np.r_[np.linspace(0, 0.5, 101), np.linspace(0.6, 1, 5)])
    assert error(line, FLAT, mixed) < 3e-4


@pytest.mark.parametrize(
    "kernel",
    [rj.Multiquadric(0.5), rj.InverseQuadratic(0.0), rj.Polyharmonic(5), rj.Wendland(0.2)],
    ids=repr,
)
def test_other_kernels(kernel):
    assert error(GRID, kernel, True, degree=3) < 1e-4


@pytest.mark.parametrize("digits", [3, 6, "float32"])
def test_rounded_coordinates(digits):
    disc = nodes_in("disc", 0.1)
    x = disc.nodes.astype(digits) if digits == "float32" else disc.nodes.round(digits)
    assert error(rj.NodeSet(x, disc.parts, disc.normals), FLAT) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_no_mode_grows_for_any_stencils_and_eps(seed):
    random, square = np.random.default_rng(seed), random_square(60, 8, seed)
    eps, size = random.uniform(0, 6, len(square.nodes)) * (seed > 0), (12, 25, 6, 12)[seed]
    sides = dict.fromkeys(square.parts, rj.Robin(2, 1, 0)) | {"left": FIXED, "top": INSULATED}
    equation = -rj.Diffusion(lambda x: np.exp(3 * x[:, 0]))
    system = rj.assemble(square, equation, sides, rj.Gaussian(eps), scheme=rj.Galerkin(), size=size)
    for matrix in (system.matrix.to_scipy().toarray(), system.mass.to_scipy().toarray()):
        assert abs(matrix - matrix.T).max() < 1e-12 * abs(matrix).max()
        assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize(
    ("problem", "fineness", "limit"),
    [
        (published.nafems_t4, 0.04, 1e-4),
        (published.nafems_le1, 13, 2e-3),
        (published.cook_in_plane_stress, 2.8, 1e-3),
        (published.cook_nearly_incompressible, 2.8, 1e-3),
        (published.l_shape, 0.1, 2e-4),
        (published.two_materials, 9, 1e-3),
    ],
)
def test_published_values(problem, fineness, limit):
    assert (abs(problem(fineness)[1]) < np.array(limit)).all()


def test_bad_input():
    x = GRID.nodes
    cloud = rj.NodeSet(x, {"some": x.sum(axis=1) < 0.35})
    with pytest.raises(ValueError, match=r"rj.Galerkin\(\) needs cells"):
        rj.solve_bvp(cloud, rj.Laplacian(), 0, FIXED, FLAT, scheme=rj.Galerkin())
    with pytest.raises(TypeError, match="`scheme` is 'galerkin'"):
        rj.solve_bvp(GRID, rj.Laplacian(), 0, FIXED, FLAT, scheme="galerkin")
    folded = x + 0.25 * (np.arange(len(x)) == 60)[:, None]

    def solve(positions):
        return rj.solve_bvp(GRID, rj.Laplacian(), 1, FIXED, FLAT, positions=positions)

    with pytest.raises(ValueError, match="`positions` turn a cell inside out"):
        solve(folded)
