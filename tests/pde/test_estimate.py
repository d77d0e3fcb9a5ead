import jax
import numpy as np
import pytest

import rbfjax as rj
from domains import error, nodes_in, poisson, rms, tensor_grid, wave

PLATE = nodes_in("plate", 0.1)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_estimate_follows_the_error(mixed):
    arguments, u = poisson(PLATE, mixed)
    for eps in (0, 1):
        found = rj.estimate_error(*arguments, rj.Gaussian(eps), oversample=1)
        assert 1 / 3 < found.rms / rms(found.solution - u) < 3
        assert found.rms == pytest.approx(rms(found.error))
    assert found.error @ (found.solution - u) > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": rj.Polyharmonic(3), "degree": 3},
        {"kernel": rj.Gaussian(1), "size": 18},
        {"kernel": rj.Gaussian(1), "oversample": 3},
    ],
)
def test_other_discretisations_and_pure_neumann(options):
    u, gradient, f = wave(PLATE.nodes)
    a, flux = 2 + PLATE.nodes[:, 0], rj.Neumann((gradient * PLATE.normals).sum(axis=1))
    source = a * f + gradient[:, 0]
    found = rj.estimate_error(PLATE, rj.Diffusion(a), source, flux, mean=u.mean(), **options)
    assert 0.1 < found.rms / rms(found.solution - u) < 10


@pytest.mark.slow
def test_the_estimate_has_a_gradient_in_eps():
    arguments, _ = poisson(PLATE, mixed=True)

    def loss(eps):
        return rj.estimate_error(*arguments, rj.Gaussian(eps)).rms

    difference = (loss(1.001) - loss(0.999)) / 0.002
    assert jax.grad(loss)(1.0) == pytest.approx(float(difference), rel=1e-3)


@pytest.mark.slow
def test_the_estimate_is_a_loss_for_eps():
    arguments, _ = poisson(PLATE, mixed=True)

    def loss(eps):
        return rj.estimate_error(*arguments, rj.Gaussian(eps)).rms

    best = rj.optimize_shape(loss, 1.0, bounds=(0, 2), tolerance=1e-2)
    least = min(error(PLATE, rj.Gaussian(eps), True) for eps in np.linspace(0, 1.2, 25))
    assert error(PLATE, rj.Gaussian(best.eps), True) < 3 * least


def test_too_few_nodes():
    arguments, _ = poisson(tensor_grid(np.linspace(0, 1, 7)))
    with pytest.raises(ValueError, match="needs larger stencils.*more nodes"):
        rj.estimate_error(*arguments, rj.Gaussian(1))
