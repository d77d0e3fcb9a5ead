import jax
import numpy as np
import pytest

from rbfjax.linalg.gmres import gmres


@pytest.mark.parametrize("unit", [1, 1j])
def test_restarted_gmres_agrees_with_lapack_inside_and_outside_jit(unit):
    random = np.random.default_rng(0)
    matrix, b = np.eye(30) + unit * random.normal(size=(30, 30)) / 9, unit * random.normal(size=30)

    def solve(b):
        return gmres(lambda x: matrix @ x, b, 1e-12, 8, 20)

    for x, residual, products in solve(b), jax.jit(solve)(b):
        np.testing.assert_allclose(x, np.linalg.solve(matrix, b), atol=1e-10)
        np.testing.assert_allclose(residual, b - matrix @ x, atol=1e-13)
        assert 8 < products < 160
