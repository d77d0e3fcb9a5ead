import math

import jax
import numpy as np
import pytest

import rbfjax as rj
from reference import error, exact_weights, grid, laplacian, scattered


@pytest.mark.parametrize(
    ("dim", "n", "degree", "method"),
    [
        (2, 28, 0, None),
        pytest.param(2, 30, 1, rj.PolarChebyshev(), marks=pytest.mark.slow),
        (2, 17, 2, None),
        pytest.param(1, 9, 3, None, marks=pytest.mark.slow),
    ]
    + [pytest.param(3, 24, 3, None, marks=pytest.mark.slow)]
    + [
        pytest.param(2, 10, 3, None, marks=pytest.mark.slow),
        pytest.param(3, 40, 3, None, marks=pytest.mark.slow),
    ],
)
def test_stable_and_exact_for_every_monomial(dim, n, degree, method):
    nodes, center = scattered(dim, n), np.full(dim, 0.1)
    mixed = (2,) if dim == 1 else (1,) * dim
    ops = (rj.Laplacian(), rj.Partial(*mixed))
    exponents = rj.expansions.taylor_exponents(dim, degree)
    for eps in (0.0, 1e-6, 0.1, 1.0, 2.5, 20.0):
        rows = rj.weights(ops, center, nodes, rj.Gaussian(eps), degree=degree, method=method)
        for row, terms in zip(rows, (laplacian(dim), {mixed: 1}), strict=True):
            assert error(row, exact_weights(terms, center, nodes, eps, degree)) <= 1e-10
        for powers in exponents:
            factor = math.prod(map(math.perm, powers, mixed))
            expected = factor * np.prod(center ** np.maximum(powers - mixed, 0))
            assert abs(rows[1] @ np.prod(nodes**powers, axis=1) - expected) <= 1e-10


@pytest.mark.slow
def test_grids_keep_their_limit_or_say_that_there_is_none():
    small, large = grid(3, 3), grid(5, 5)
    for nodes, eps in [(small, 0.0), (small, 1e-6), (small, 1.0), (large, 0.02), (large, 1.0)]:
        found = rj.weights(rj.Laplacian(), [0, 0], nodes, rj.Gaussian(eps), degree=1)
        assert error(found, exact_weights(laplacian(2), [0, 0], nodes, eps, 1)) <= 1e-10
    flat, flatter = (exact_weights(laplacian(2), [0, 0], large, eps, 1) for eps in (1e-4, 1e-5))
    assert abs(flatter).max() > 90 * abs(flat).max()
    with pytest.raises(ValueError, match="grows without bound"):
        rj.weights(rj.Laplacian(), [0, 0], large, rj.Gaussian(0), degree=1)


@pytest.mark.parametrize(
    "nodes", [grid(9) * [0.6, 0.8], grid(9) * [1, 0], (grid(9) ** 3 + grid(9)) * [0.3, 0.77]]
)
@pytest.mark.slow
def test_nodes_that_cannot_carry_the_degree(nodes):
    def run(nodes, kernel):
        return rj.weights(rj.Laplacian(), [0, 0], nodes, kernel, degree=1)

    for kernel in (rj.Gaussian(0), rj.Gaussian(1.0), rj.Gaussian(5.0), rj.Polyharmonic(3)):
        with pytest.raises(ValueError, match="cannot carry polynomials"):
            run(nodes, kernel)
    with pytest.raises(Exception, match="cannot carry polynomials"):
        jax.jit(run)(nodes, rj.Polyharmonic(3)).block_until_ready()


@pytest.mark.slow
def test_derivative_in_eps():
    nodes = scattered(2, 17)
    slope = jax.jit(
        jax.jacfwd(lambda e: rj.weights(rj.Laplacian(), [0, 0], nodes, rj.Gaussian(e), degree=2))
    )
    assert (slope(0.0) == 0).all()
    up, down = (exact_weights(laplacian(2), [0, 0], nodes, 0.3 + h, 2) for h in (1e-5, -1e-5))
    assert error(slope(0.3), (up - down) / 2e-5) <= 1e-7
