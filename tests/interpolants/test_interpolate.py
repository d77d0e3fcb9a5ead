import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
from rbfjax.linalg import dense_lu
from reference import error, exact_matrix, grid, halton_ball, laplacian

SQUARE = grid(20, 20) * 0.65 / 2.375
SMALL = halton_ball(2, 20)


def f(x):
    return jnp.cos(x[:, 0] + 0.3) * jnp.exp(x[:, -1] / 2)


@pytest.mark.parametrize(
    ("n", "tolerance"), [(408, 6e-11), pytest.param(1002, 1e-7, marks=pytest.mark.slow)]
)
def test_accuracy_on_halton_nodes_in_the_disc(n, tolerance):
    nodes = halton_ball(2, n)
    for eps in (0.1, 0.0):
        assert (
            abs(rj.interpolate(nodes, f(nodes), rj.Gaussian(eps))(SQUARE) - f(SQUARE)).max()
            < tolerance
        )


@pytest.mark.parametrize(
    ("dim", "n"),
    [
        pytest.param(1, 18, marks=pytest.mark.slow),
        (2, 20),
        pytest.param(3, 30, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit amplifies")
def test_values_and_derivatives_inside_and_outside_the_ball(dim, n):
    nodes = halton_ball(dim, n)
    points = np.outer([0, 0.5, 1.5, 4, 1e3], np.ones(dim)) / dim**0.5
    for eps in (1e-3, 0.8):
        s = rj.interpolate(nodes, np.eye(n), rj.Gaussian(eps), method=rj.PolarChebyshev())
        ops = (rj.Identity(), rj.Laplacian())
        for found, terms in zip(s(points, op=ops), ({(0,) * dim: 1}, laplacian(dim)), strict=True):
            expected = exact_matrix(terms, points, nodes, eps)
            assert (abs(found - expected).max(1) <= 1e-9 * abs(expected).max(1)).all()


def test_complex_trailing_axes_refit_and_pickle(monkeypatch, python, tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 2, 3)) * (1 + 2j)
    matrix = exact_matrix({(0, 0): 1}, SQUARE[:5], SMALL, 0.01)
    s = rj.interpolate(SMALL, f(SMALL), rj.Gaussian(0.01))
    monkeypatch.setattr(dense_lu, "factor", None)
    s = s.refit(values)
    assert error(s(SQUARE[:5]), np.tensordot(matrix, values, 1)) <= 1e-11
    assert s([]).shape == (0, 2, 3) and len(repr(s)) < 100
    (tmp_path / "s.pickle").write_bytes(pickle.dumps((s, SQUARE[:5], np.asarray(s(SQUARE[:5])))))
    script = (
        "import jax, pickle, sys; jax.config.update('jax_enable_x64', True);"
        "s, x, y = pickle.load(open(sys.argv[1], 'rb')); print(abs(s(x) - y).max() < 1e-12)"
    )
    assert python("-c", script, tmp_path / "s.pickle").stdout.strip() == "True"


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def value(eps, scale):
        return rj.interpolate(scale * SMALL, f(SMALL), rj.Gaussian(eps))([0.1, 0.2])[0]

    def exact(eps, scale):
        return (exact_matrix({(0, 0): 1}, [[0.1, 0.2]], scale * SMALL, eps) @ np.asarray(f(SMALL)))[
            0
        ]

    shapes = np.array([0.3, 8.0])
    run = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (0, None)))
    values, (by_eps, by_scale) = run(shapes, 1.0)
    for i, eps in enumerate(shapes):
        expected = [
            exact(eps, 1),
            (exact(eps + 1e-4, 1) - exact(eps - 1e-4, 1)) / 2e-4,
            (exact(eps, 1 + 1e-6) - exact(eps, 1 - 1e-6)) / 2e-6,
        ]
        np.testing.assert_allclose([values[i], by_eps[i], by_scale[i]], expected, rtol=1e-5)


@pytest.mark.slow
def test_warns_when_few_digits_are_left_and_clustering_helps():
    even, clustered = np.linspace(-1, 1, 80), np.cos(np.linspace(0, np.pi, 80))
    points = np.linspace(-1, 1, 300)
    s = rj.interpolate(clustered, np.exp(clustered), rj.Gaussian(0.1))
    assert abs(s(points) - np.exp(points)).max() < 1e-13
    with pytest.warns(rj.ConditioningWarning):
        s = rj.interpolate(even, np.exp(even), rj.Gaussian(0.1))
    with pytest.warns(rj.ConditioningWarning):
        s(points)


@pytest.mark.parametrize("degree", [-1, 1])
@pytest.mark.slow
def test_least_squares(degree):
    nodes, values = halton_ball(2, 90), np.random.default_rng(0).normal(size=90)
    for eps in (0.0, 5.0):
        cardinal = exact_matrix({(0, 0): 1}, nodes, SMALL, eps, degree)
        expected = exact_matrix({(1, 0): 1}, SQUARE[:9], SMALL, eps, degree) @ np.linalg.pinv(
            cardinal
        )
        options = {"degree": degree, "centers": SMALL}
        if degree < 0:
            found = rj.differentiation_matrix(
                rj.Partial(1, 0), SQUARE[:9], nodes, rj.Gaussian(eps), **options
            )
            assert error(found, expected) <= 1e-10
        else:
            s = rj.interpolate(nodes, values, rj.Gaussian(eps), **options)
            assert error(s(SQUARE[:9], op=rj.Partial(1, 0)), expected @ values) <= 1e-10


def test_composite_is_the_product_of_two_matrices():
    op = 2 * rj.Composite(rj.Partial(0, 1), rj.Partial(1, 0)) + rj.Identity()
    outer, inner, value = (
        exact_matrix({orders: 1}, points, SMALL, 0.4)
        for orders, points in [((0, 1), SQUARE[:3]), ((1, 0), SMALL), ((0, 0), SQUARE[:3])]
    )
    found = rj.differentiation_matrix(op, SQUARE[:3], SMALL, rj.Gaussian(0.4))
    assert error(found, 2 * outer @ inner + value) <= 1e-11


def test_a_problem_too_large_for_memory_is_refused():
    nodes = np.random.default_rng(0).uniform(size=(400_000, 2))
    with pytest.raises(MemoryError, match=r"GiB.*neighbors"):
        rj.interpolate(nodes, nodes[:, 0], rj.Gaussian(0.1))
    with pytest.raises(MemoryError, match=r"GiB.*neighbors"):
        rj.RBFInterpolator(nodes, nodes[:, 0])
