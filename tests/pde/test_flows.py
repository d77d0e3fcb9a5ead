import numpy as np
import pytest

import flows
import rbfjax as rj
from continua import FIXED, FLAT
from domains import rectangle

pytestmark = pytest.mark.slow
SQUARE = rectangle(1, 1, 0.08)


@pytest.mark.parametrize("kind", [rj.Stokes, rj.NavierStokes])
def test_poiseuilles_flow_leaves_through_a_free_outlet(kind):
    x, y = SQUARE.nodes.T
    sides = {"left": rj.Dirichlet((y * (1 - y), 0)), "top": FIXED, "bottom": FIXED}
    system = rj.assemble(SQUARE, kind(0.01), sides | {"right": rj.Neumann(0)}, FLAT)
    u = system.solve(0)
    np.testing.assert_allclose(u, np.c_[y * (1 - y), 0 * y, 0.02 * (1 - x)], atol=1e-9)
    np.testing.assert_allclose(system.stress(u)[:, 0, 1], 0.01 * (1 - 2 * y), atol=1e-9)
    assert abs(system.reaction(u, list(sides))[0]) < 1e-9


def taylor_green(x, t):
    (c, d), (r, s), decay = np.cos(np.pi * x.T), np.sin(np.pi * x.T), np.exp(-0.02 * np.pi**2 * t)
    return decay * np.c_[r * d, -c * s, decay * (c**2 + d**2) / 2]


def test_taylor_and_greens_vortex_with_its_pressure_from_the_start():
    def velocity(x, t):
        return taylor_green(x, t)[:, :2]

    problem, times = (SQUARE, rj.NavierStokes(0.01), 0), [0, 0.5, 1]
    u = rj.evolve(*problem, rj.Dirichlet(velocity), FLAT, velocity, times)
    exact = np.array([taylor_green(SQUARE.nodes, t) for t in times])
    exact[..., 2] -= exact[..., 2].mean(axis=1, keepdims=True)
    assert (abs(u - exact).max(axis=(0, 1)) < np.array([3e-4, 3e-4, 3e-3])).all()
    sliding = rj.evolve(*problem, rj.Sliding(), FLAT, velocity, times)
    assert (abs(sliding - exact).max(axis=(0, 1)) < np.array([1e-3, 1e-3, 5e-3])).all()
    leak = rj.Dirichlet(lambda x, t: velocity(x, t) + x * (t > 0.11))
    with pytest.raises(ValueError, match="At t = 0.2: .* as much must leave"):
        rj.evolve(*problem, leak, FLAT, velocity, times, step=0.1, tolerance=1e-3)


@pytest.mark.parametrize(
    ("problem", "arguments", "limit"),
    [
        (flows.steady_cylinder, (0.065,), [1e-3, 0.5, 5e-3]),
        (flows.cavity, (0.025, 1000), 2e-2),
        (flows.convection, (0.04, 1e4), 3e-3),
        (flows.drag_gradient, (0.12,), 1e-5),
    ],
)
def test_published_values_on_coarse_nodes(problem, arguments, limit):
    assert (abs(problem(*arguments)[1]) < np.array(limit)).all()
