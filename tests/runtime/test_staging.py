import jax
import jax.numpy as jnp
import numpy as np

from rbfjax.runtime.staging import Staged


def staged(function):
    return Staged.of(function, np.zeros(2))


def test_numbers_and_arrays_are_leaves_and_all_else_tells_functions_apart():
    first, second = (staged(lambda u, c=c: c * jnp.sin(u) + np.full(2, c)) for c in (2.0, 3.0))
    assert first.recipe == second.recipe
    np.testing.assert_allclose(second(np.ones(2)), 3 * np.sin(1) + 3)
    hidden = [jax.jit(lambda u, c=c: u * np.full(2, c)) for c in (2.0, 3.0)]
    others = [
        *hidden,
        jnp.sin,
        jnp.cos,
        lambda u: u**2,
        lambda u: u**3,
        lambda u: u[0],
        lambda u: u[1],
    ]
    assert len({staged(function).recipe for function in others}) == len(others)


def test_it_knows_which_arguments_it_reads():
    function = Staged.of(lambda a, b, c: 2.5 * b * np.arange(2.0), *np.zeros((3, 2)))
    assert [function.reads(k) for k in range(3)] == [False, True, False]
