"""Larsson et al. (2013), Fig. 5.3: the orders of stencils in 3-D."""

import numpy as np
import pytest

from convergence import rms_errors


@pytest.mark.parametrize(
    ("n", "order"),
    [
        (10, 2),
        (20, 3),
        pytest.param(35, 4, marks=pytest.mark.slow),
        (56, 5),
        pytest.param(84, 6, marks=pytest.mark.slow),
    ],
)
def test_orders(n, order):
    # Higher orders need wider stencils to stay above rounding.
    slopes = np.log2(rms_errors(n, 0.005 * 1.5**order) / rms_errors(n, 0.0025 * 1.5**order))
    np.testing.assert_allclose(slopes, [order, order - 1], atol=0.4)
