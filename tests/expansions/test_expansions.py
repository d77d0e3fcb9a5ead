import jax
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
import reference  # noqa: F401  (sets the working precision)
from rbfjax import expansions as ex
from rbfjax.expansions import analytic

POINTS = {
    1: [[0.0], [1.0], [-1.0], [0.37], [-0.8]],
    2: [[0, 0], [1, 0], [0.6, -0.8], [0, -0.5], [-0.3, 0.45]],
    3: [[0, 0, 0], [0, 0, 1], [0, 0, -0.6], [0.6, 0, 0.8], [0.36, -0.48, 0.8], [-0.3, 0.2, 0.4]],
}
FORMULAS = {
    1: lambda x, eps, j, m, nu: analytic.derivatives_1d(x, eps, j),
    2: analytic.derivatives_2d,
    3: analytic.derivatives_3d,
}


def operator_named(name, dim):
    if name in ("value", "laplacian"):
        return rj.Identity() if name == "value" else rj.Laplacian()
    return rj.Partial(*(name.count(axis) for axis in "xyz"[:dim]))


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_autodiff_agrees_with_the_appendix(dim):
    points, indices = np.array(POINTS[dim], float), ex.polar_chebyshev_indices(dim, 20).tolist()
    table = [[FORMULAS[dim](x, 0.9, *index) for index in indices] for x in points]
    for name in table[0][0]:
        function = operator_named(name, dim)(lambda x: ex.polar_chebyshev(x, 0.9, 20))
        found = jax.jit(jax.vmap(function))(points)
        expected = np.array([[entry[name] for entry in row] for row in table])
        scale = np.maximum(abs(expected).max(axis=1, keepdims=True), 1e-3)
        assert (abs(found - expected) <= 1e-11 * scale).all(), name


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("eps", [0.0, 0.3, 1.2])
def test_polar_chebyshev_sums_to_the_gaussian(dim, eps):
    x, y = np.random.default_rng(dim).uniform(-0.57, 0.57, (2, dim))
    terms = jax.jit(
        lambda eps: (
            ex.polar_chebyshev_scales(dim, eps, 30)
            * ex.polar_chebyshev_coefficients(y, eps, 30)
            * ex.polar_chebyshev(x, eps, 30)
        )
    )(eps)
    assert terms.sum() == pytest.approx(np.exp(-(eps**2) * np.sum((x - y) ** 2)), abs=1e-14)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_taylor_terms_and_tail_sum_to_the_gaussian(dim):
    x, y = np.random.default_rng(dim).uniform(-1, 1, (2, dim))
    terms = ex.taylor_scales(dim, 2.0, 3) * ex.taylor(x, 2.0, 3) * ex.taylor(y, 2.0, 3)
    total = terms.sum() + jax.jit(ex.taylor_tail, static_argnums=3)(x, y, 2.0, 3)
    assert total == pytest.approx(np.exp(-4 * np.sum((x - y) ** 2)), abs=1e-15)
    assert len(terms) == len(ex.taylor_exponents(dim, 3))


@pytest.mark.parametrize("eps", [1e-8, 1e-3, 1.0, 6.0])
def test_tail_has_no_cancellation(eps):
    s, x, y = arb(eps) ** 2, arb(0.7), arb(0.9)
    z = 2 * s * x * y
    exact = (z.exp() - sum(z**k / arb.fac_ui(k) for k in range(6))) * (-s * (x * x + y * y)).exp()
    assert ex.taylor_tail([0.7], [0.9], eps, 5) == pytest.approx(float(exact), rel=1e-13, abs=0)


def test_operators_add_and_scale():
    op = 2 * rj.Partial(1, 2) - rj.Laplacian(power=2) / 4 + sum([rj.Identity() * np.float64(3)])
    value = op(lambda x: jax.numpy.exp(2 * x[0] - x[1]))(np.zeros(2))
    assert value == pytest.approx(2 * 2 - 25 / 4 + 3)
