import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from scipy.optimize import brentq

import nonlinear
import rbfjax as rj
from continua import FIXED, FLAT
from domains import box, boxed, mapped_mesh, nodes_in, rectangle, rms

slow = pytest.mark.slow
DISC, SQUARE = nodes_in("disc", 0.1), rectangle(1, 1, 0.1)
RADII = np.hypot(*DISC.nodes.T)
MIXED = {
    "left": rj.Dirichlet(lambda x: x[:, 1]),
    "right": FIXED,
    "top": rj.Robin(1, 2, 1),
    "bottom": rj.Neumann(0.3),
}


def bratu(lam, **options):
    source = rj.Pointwise(lambda x, u, grad_u: lam * jnp.exp(u))
    return rj.solve_bvp(DISC, -rj.Laplacian() - source, 0, FIXED, FLAT, **options)


def gelfand(lam, branch=(0, 1)):
    """Bratu's solution on the unit disc, where λ = 8 b / (1 + b)²."""
    b = brentq(lambda b: 8 * b / (1 + b) ** 2 - lam, *branch)
    return 2 * np.log((1 + b) / (1 + b * RADII**2))


def test_bratu_compiles_once_and_finds_both_branches_and_the_fold(compiled):
    assert abs(bratu(1.0) - gelfand(1.0)).max() < 1e-6
    compiled.clear()
    lower, upper = bratu(1.5), bratu(1.5, guess=lambda x: 3 * (1 - np.hypot(*x.T) ** 2))
    assert not compiled
    assert abs(lower - gelfand(1.5)).max() < 1e-6
    assert abs(upper - gelfand(1.5, (1, 9))).max() < 1e-3
    with pytest.raises(ValueError, match=r"came [5-7]\d% of the way"):
        bratu(2.5)
    assert np.isnan(bratu(2.5, throw=False)).all()


def test_solve_nonlinear_compiles_once_and_sees_what_its_function_closes_over(compiled):
    system = rj.assemble(DISC, -rj.Laplacian(), FIXED, FLAT)

    def source(u):
        return lam * jnp.exp(u)

    for lam in 1.0, 1.5, 1.9:
        compiled.clear()
        assert abs(system.solve_nonlinear(source) - gelfand(lam)).max() < 1e-5
        assert lam == 1 or not compiled


@slow
def test_solve_nonlinear_with_a_stiff_source_and_by_least_squares():
    exact = np.cos(np.pi / 2 * RADII**2)
    laplacian = -2 * np.pi * np.sin(np.pi / 2 * RADII**2) - np.pi**2 * RADII**2 * exact
    for scheme in rj.Galerkin(), rj.Collocation():
        system = rj.assemble(DISC, -rj.Laplacian(), FIXED, FLAT, scheme=scheme)
        u = system.solve_nonlinear(lambda u: 1e4 * (np.sinh(exact) - jnp.sinh(u)) - laplacian)
        assert abs(u - exact).max() < 1e-5


@slow
def test_gradients_and_failures_under_jit_and_vmap():
    weights = rj.quadrature(DISC)
    mass = jax.jit(jax.vmap(jax.value_and_grad(lambda lam: weights @ jnp.exp(bratu(lam)))))
    b = np.array([brentq(lambda b, lam=lam: 8 * b / (1 + b) ** 2 - lam, 0, 1) for lam in (1, 1.5)])
    exact = np.pi * (1 + b), np.pi * (1 + b) ** 3 / (8 * (1 - b))
    np.testing.assert_allclose(mass(np.array([1, 1.5])), exact, rtol=1e-4)
    with pytest.raises(Exception, match="of the way"):
        jax.block_until_ready(mass(np.array([1, 2.5])))


@slow
def test_a_solver_on_the_device_and_the_estimate():
    u = bratu(1.5, solver=lineax.BiCGStab(1e-10, 1e-10))
    assert abs(u - gelfand(1.5)).max() < 1e-6
    source = rj.Pointwise(lambda x, u, grad_u: 1.5 * jnp.exp(u))
    found = rj.estimate_error(DISC, -rj.Laplacian() - source, 0, FIXED, FLAT)
    assert 1 / 3 < found.rms / rms(u - gelfand(1.5)) < 3


TENSOR, LAYERS = np.array([[2, 0.7], [0.7, 1]]), -rj.Diffusion({"soft": 1, "stiff": 30})
LINEAR = {
    "tensor": (-rj.Diffusion(TENSOR), -rj.Divergence(lambda x, u, grad_u: TENSOR @ grad_u)),
    "layers": (LAYERS, LAYERS + rj.Pointwise(lambda x, u, grad_u: 0 * u)),
}


@slow
@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_function_gives_the_linear_scheme(name):
    grid = box(9, 9)
    linear, general = (rj.assemble(grid, equation, MIXED, FLAT) for equation in LINEAR[name])
    expected, u = (system.solve(np.cos(grid.nodes[:, 0])) for system in (linear, general))
    np.testing.assert_allclose(u, expected, atol=1e-8)
    for part in MIXED:
        assert abs(general.reaction(u, part) - linear.reaction(expected, part)) < 1e-7


@slow
@pytest.mark.parametrize(
    ("problem", "limit"), [(nonlinear.minimal_surface, 1e-5), (nonlinear.hanging_bar, 1e-10)]
)
def test_closed_forms_at_high_order(problem, limit):
    coarse, fine = problem(0.1)[1], problem(0.05)[1]
    assert fine < limit and fine < coarse / 12


@slow
def test_a_large_given_displacement_starts_from_no_inverted_cell():
    moved = SQUARE.nodes @ np.array([[-0.6, 0.3], [0, 0.8]])
    u = rj.solve_bvp(SQUARE, -rj.Divergence(nonlinear.piola), 0, rj.Dirichlet(moved), FLAT)
    np.testing.assert_allclose(u, moved, atol=1e-9)


@slow
def test_p_laplacians_which_have_no_jacobian_at_zero():
    for p in 1.5, 3.0, 6.0:
        flux = rj.Divergence(lambda x, u, g, p=p: jnp.linalg.norm(g) ** (p - 2) * g)
        u, q = rj.solve_bvp(DISC, -flux, 1, FIXED, FLAT), p / (p - 1)
        assert abs(u - (1 - RADII**q) / q / 2 ** (q - 1)).max() < 2e-3


@slow
def test_an_outflow_layer_spoils_nothing_upstream():
    x, walls = SQUARE.nodes[:, 0], dict.fromkeys(["top", "bottom"], rj.Neumann(0))
    equation = rj.Pointwise(lambda x, u, grad_u: (1 + u) * grad_u[0]) - 1e-4 * rj.Laplacian()
    u = rj.solve_bvp(SQUARE, equation, 1 + x, walls | {"left": FIXED, "right": FIXED}, FLAT)
    assert abs(u - x * (x < 1)).max() < 1e-5


def sheared_mesh():
    y = np.stack(np.meshgrid(*[np.linspace(0, 1, 11)] * 2, indexing="ij"), axis=-1)
    return mapped_mesh(y + 0.2 * y[..., ::-1] ** 2, "abcd")


NODE_SETS = {
    "line": lambda: boxed(np.linspace(0, 1, 21)[:, None]),
    "mesh": sheared_mesh,
    "rounded": lambda: boxed(SQUARE.nodes.round(3)),
    "thin": lambda: nodes_in("thin", 0.03),
    "cube": lambda: box(5, 5, 5),
}


@slow
@pytest.mark.parametrize("name", NODE_SETS)
def test_kirchhoffs_transform_on_other_nodes(name):
    found, flux = NODE_SETS[name](), rj.Divergence(lambda x, u, grad_u: jnp.exp(u) * grad_u)
    exact = np.log(1 + found.nodes.sum(axis=1))
    assert abs(rj.solve_bvp(found, -flux, 0, rj.Dirichlet(exact), FLAT) - exact).max() < 5e-4


@slow
def test_pure_neumann_data():
    flux, (c, s) = (
        rj.Divergence(lambda x, u, g: (1 + u**2) * g),
        (f(np.pi * SQUARE.nodes[:, 0]) for f in (np.cos, np.sin)),
    )
    system = rj.assemble(SQUARE, -flux, rj.Neumann(0), FLAT, mean=c.mean())
    f = np.pi**2 * c * (1 + c**2 - 2 * s**2)
    assert abs(system.solve(f) - c).max() < 1e-3
    with pytest.raises(ValueError, match="has no solution"):
        system.solve(f + 3)
    np.testing.assert_allclose(system.solve(0, mean=2), 2)


@slow
def test_two_fields_in_each_way_of_writing_them():
    x, y = SQUARE.nodes.T
    exact, f = np.c_[x * y, 1 + x], np.c_[x * y * (1 + x), x * y**2]
    both = rj.Pointwise(lambda x, u, grad_u: jnp.array([u[0] * u[1], u[0] * grad_u[0, 0]]))
    first, second = (
        rj.Pointwise(lambda x, u, g: u[0] * u[1]),
        rj.Pointwise(lambda x, u, g: u * g[0]),
    )
    minus = -rj.Laplacian()
    for equation in minus + both, [[minus + first, None], [second, minus]]:
        u = rj.solve_bvp(SQUARE, equation, f, rj.Dirichlet(exact), FLAT)
        np.testing.assert_allclose(u, exact, atol=1e-8)


CUBIC = rj.Pointwise(lambda x, u, grad_u: u**3) - rj.Laplacian()
BAD = {
    r"gives shape \(\). Return shape \(2,\)": (rj.Divergence(lambda x, u, g: u.sum()), {}),
    "cannot be traced": (rj.Pointwise(lambda x, u, g: np.exp(u)), {}),
    "Pass a function of": (rj.Pointwise(3), {}),
    "out of bounds": ([[rj.Pointwise(lambda x, u, g: u[2]), None], [None, rj.Laplacian()]], {}),
    "takes the time": (rj.Pointwise(lambda x, u, g, t: t * u) - rj.Laplacian(), {}),
    "is complex": (1j * CUBIC, {}),
    "no nonlinear term": (CUBIC, {"scheme": rj.Collocation()}),
    "has no direction": ([[rj.Stokes(1), rj.Identity()], [None, rj.Laplacian()]], {}),
    "first entry of the first row": ([[rj.Laplacian(), None], [None, rj.Stokes(1)]], {}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    equation, options = BAD[message]
    with pytest.raises((TypeError, ValueError), match=message):
        rj.solve_bvp(SQUARE, equation, 0, FIXED, FLAT, **options)
