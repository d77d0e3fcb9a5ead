import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rbfjax as rj
from rbfjax.runtime.devices import is_eager


@pytest.mark.parametrize("optimum", [1e-4, 0.9, 3e4])
@pytest.mark.parametrize("start", [0, 1.0])
def test_finds_the_minimum_in_any_units(optimum, start):
    best = rj.optimize_shape(lambda eps: ((eps / optimum) ** 2 - 1) ** 2 + 0.1, start)
    assert best.converged and best.eps == pytest.approx(optimum, rel=1e-3)
    assert best.loss == best.history.loss.min() and len(best.history.eps) == len(best.history.loss)


def test_passes_a_spike_and_ends_at_a_kink():
    best = rj.optimize_shape(lambda eps: abs(eps**2 - 9) + 0.5 / abs(eps**2 - 1.1), 0.0)
    assert best.converged and best.eps == pytest.approx(3, rel=1e-3)


def test_minimum_at_zero():
    best = rj.optimize_shape(lambda eps: eps**2 - 5, 2.0)
    assert best.converged and best.eps == 0


def test_says_when_it_has_not_converged():
    assert not rj.optimize_shape(lambda eps: jnp.nan * eps, 1.0).converged
    assert not rj.optimize_shape(lambda eps: abs(eps**2 - 1.3), 0.0, steps=2).converged


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05), optax.lbfgs()])
def test_pytrees_bounds_and_optimizers(optimizer):
    def loss(eps):
        return jnp.sum((eps["each"] ** 2 - np.array([1, 4, 9])) ** 2) + (eps["one"] ** 2 - 2) ** 2

    start = {"each": np.zeros(3), "one": 0.0}
    best = rj.optimize_shape(loss, start, optimizer=optimizer, bounds=(0, 2.5), steps=400)
    np.testing.assert_allclose(best.eps["each"], [1, 2, 2.5], rtol=1e-2)
    assert best.converged and best.eps["one"] == pytest.approx(2**0.5, rel=1e-2)


def test_a_line_search_traces_the_loss_as_often_for_any_number_of_steps():
    def traces(steps):
        traced = []

        def loss(eps):
            traced.append(not is_eager())
            return jnp.sum((eps**2 - np.array([1, 4, 9])) ** 4)

        rj.optimize_shape(loss, np.zeros(3), optimizer=optax.lbfgs(), steps=steps, tolerance=1e-12)
        return sum(traced), len(traced)

    (few, calls), (many, more_calls) = traces(1), traces(8)
    assert 0 < few == many and more_calls > calls


def test_progress_bar(capsys):
    best = rj.optimize_shape(lambda eps: (eps - 1) ** 2, 0.0, progress=True)
    assert f"{len(best.history.loss)} evaluations" in capsys.readouterr().err
