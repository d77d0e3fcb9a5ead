import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax as rj
import singular
from continua import FIXED, FLAT
from domains import box, nodes_in, rectangle, wave

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("problem", "tolerance", "most"),
    [(singular.peak, 2e-4, 900), (singular.mild_front, 1e-3, 1000)],
)
def test_the_estimate_is_within_three_times_the_error(problem, tolerance, most):
    count, error, estimate, _ = singular.adapted(problem, tolerance)
    assert count < most and estimate <= tolerance and 1 / 3 < estimate / error < 3


@slow
def test_a_nonlinear_problem_with_periodic_sides_warns_at_max_nodes(tmp_path):
    sides = {"left": rj.Periodic("right"), "top": FIXED, "bottom": FIXED}
    equation = rj.Pointwise(lambda x, u, grad_u: u**3) - rj.Laplacian()

    def f(x):
        return 100 * np.exp(-200 * ((x - [0.15, 0.5]) ** 2).sum(axis=1))

    with pytest.warns(rj.ConditioningWarning, match="would exceed `max_nodes`"):
        found = rj.adapt(
            rectangle(1, 1, 0.1), equation, f, sides, FLAT, tolerance=1e-9, max_nodes=260
        )
    assert found.history.nodes[-1] == len(found.solution) <= 260
    assert found.history.rms[-1] == found.rms < found.history.rms[0]
    rj.save(tmp_path / "found.npz", found)
    assert (rj.load(tmp_path / "found.npz").solution == found.solution).all()


def test_arrays_over_the_nodes_are_refused():
    square = nodes_in("square", 0.1)
    with pytest.raises(ValueError, match="`conditions` holds an array"):
        rj.adapt(square, rj.Laplacian(), 0, rj.Dirichlet(square.nodes[:, 0]), FLAT, tolerance=1)


def test_transfer_has_high_order_and_a_gradient():
    plate = nodes_in("plate", 0.1)
    finer, values = plate.refine(plate.nodes[:, 0] > 0), wave(plate.nodes)[1]
    assert abs(rj.transfer(plate, values, finer) - wave(finer.nodes)[1]).max() < 1e-4
    weights = jax.grad(lambda u: rj.transfer(plate, u, [(0.5, 0.6)])[0])(jnp.zeros(len(values)))
    np.testing.assert_allclose(weights @ plate.nodes, [0.5, 0.6])
    with pytest.raises(ValueError, match="1 points of `to` lie outside"):
        rj.transfer(plate, values, [(0, 0), (0.9, 0.9)])


@slow
def test_transfer_keeps_a_jump_across_a_slot_and_a_kink_between_regions():
    slot, points = nodes_in("slot", 0.1), np.array([(0.73, 0.011), (0.73, -0.011)])
    np.testing.assert_allclose(rj.transfer(slot, np.sign(slot.nodes[:, 1]), points), [1, -1])
    grid, points = box(9, 9), np.array([(0.47, 0.3), (0.55, 0.3)])
    np.testing.assert_allclose(rj.transfer(grid, abs(grid.nodes[:, 0] - 0.5), points), [0.03, 0.05])
