"""The public solver in ball arithmetic. `test_kernels.py` checks it for every kernel."""

import math

import jax
import numpy as np
import pytest
from flint import arb, ctx

import rbfjax as rj
from reference import grid, halton_ball


def test_digits_beyond_a_float():
    """On −1, 0, 1 the Gaussian's outer weights for d/dx are ± 2ε² e^(−ε²) / (1 − e^(−4ε²))."""
    precision, s = ctx.prec, arb(2) ** -40
    found = rj.reference.weights(rj.Partial(1), 0, [-1, 0, 1], rj.Gaussian(2.0**-20), digits=80)
    assert abs(found[2] - 2 * s * (-s).exp() / (1 - (-4 * s).exp())) < arb(10) ** -80
    flat = rj.reference.weights(rj.Partial(2), 0, [-1, 0, 1], rj.InverseQuadratic(0), digits=50)
    assert abs(flat[1] + 2) < arb(10) ** -50 and ctx.prec == precision


def test_weights_that_vanish_in_the_limit():
    assert rj.reference.weights(rj.Partial(2), 0, [0, 1], rj.Gaussian(0)).tolist() == [0, 0]


def test_exact_data_converge_where_rounded_data_cannot():
    x, points, kernel = np.linspace(-1, 1, 90), np.linspace(-0.99, 0.99, 7), rj.Gaussian(0.1)
    s = rj.reference.interpolate(x, lambda x: [np.sin(x), x**2], kernel)
    np.testing.assert_allclose(s(points), np.c_[np.sin(points), points**2], atol=1e-15)
    np.testing.assert_allclose(s(points, op=rj.Partial(1))[:, 0], np.cos(points), atol=1e-15)
    assert abs(rj.reference.interpolate(x, np.sin(x), kernel)(points)).max() > 1e3


@pytest.mark.slow
def test_spectral_convergence_goes_on_below_double_precision():
    def f(x, y):
        return np.sin(x * x + 2 * y * y) - np.sin(2 * x * x + (y - 0.5) ** 2)

    def miss(n):
        s = rj.reference.interpolate(halton_ball(2, n), f, rj.Gaussian(0.1), digits=30)
        return float(abs(s([0.25, 0.5])[0] - f(arb(0.25), arb(0.5))))

    assert miss(100) > 1e-10 > 1e-17 > miss(500)


def test_messages():
    x, kernel = grid(4, 1), rj.Gaussian(1)
    with pytest.raises(TypeError, match="returned a float"):
        rj.reference.interpolate(x, lambda x, y: math.sin(x), kernel)
    with pytest.raises(np.linalg.LinAlgError, match="singular.*`degree`"):
        rj.reference.weights(rj.Identity(), x[0], x, kernel, degree=1)
    with pytest.raises(ValueError, match="lacks at its centre"):
        rj.reference.weights(rj.Laplacian(), x[0], x, rj.ThinPlate())
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: rj.reference.weights(rj.Identity(), [0, 0], x, kernel))(x)
    with pytest.raises(ValueError, match="uses `bessel_i0e`"):
        rj.reference.weights(rj.Identity(), x[0], x, rj.CustomKernel(jax.scipy.special.i0e))
