"""Flows with published values. Each gives its nodes' number and its relative errors."""

import jax
import numpy as np
from scipy.interpolate import CubicSpline

import rbfjax as rj
from continua import FIXED, FLAT
from domains import rectangle
from outlines import circle

# Drag, lift and the difference in pressure (Schäfer and Turek 1996).
STEADY = np.array([5.57953523384, 0.010618948146, 0.11752016697])
# The largest drag and lift, and Strouhal's number.
SHEDDING = np.array([3.2274, 0.9866, 0.3019])
# The least u on x = ½, and the largest and the least v on y = ½ (Botella and Peyret 1998).
CAVITY = {100: (-0.2140424, 0.1795728, -0.2538030), 1000: (-0.3885698, 0.3769447, -0.5270771)}
# The mean Nusselt number (de Vahl Davis 1983; the last is from later solvers).
NUSSELT = {1e3: 1.118, 1e4: 2.243, 1e5: 4.519, 1e6: 8.825}


def channel(spacing, speed, growth):
    """The nodes and the conditions. At the rod the spacing is less by the factor `growth`."""
    rod = rj.Curve(lambda t: 0.2 + 0.05 * circle(t), name="rod")
    corners, names = [(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)], ["wall", "out", "wall", "in"]
    found = rj.generate_nodes(
        rj.Polygon(corners, name=names, holes=[rod]),
        lambda x: spacing * np.minimum(1 / growth + 4 * abs(np.hypot(*(x - 0.2).T) - 0.05), 1),
    )
    inflow = rj.Dirichlet((lambda x: 4 * speed * x[:, 1] * (0.41 - x[:, 1]) / 0.41**2, 0))
    return found, {"wall": FIXED, "rod": FIXED, "in": inflow, "out": rj.Neumann(0)}


def steady_cylinder(spacing):
    """2D-1. The normal points into the rod, and the coefficients are 2 F / (U² D)."""
    found, sides = channel(spacing, 0.3, 20)
    system = rj.assemble(found, rj.NavierStokes(1e-3), sides, FLAT)
    u = system.solve(0)
    front, back = rj.transfer(found, u[:, 2], [(0.15, 0.2), (0.25, 0.2)])
    return len(u), np.r_[-500 * system.reaction(u, "rod"), front - back] / STEADY - 1


def vortex_street(spacing, end=4.0):
    """2D-2. A gust behind the rod starts the shedding, of which two late periods are measured."""
    found, sides = channel(spacing, 1.5, 8)
    flow, times = rj.NavierStokes(1e-3), np.linspace(end - 0.7, end, 43)
    gust = 1, np.exp(-100 * ((found.nodes - [0.35, 0.2]) ** 2).sum(axis=1))
    snapshots = rj.evolve(found, flow, 0, sides, FLAT, gust, times, tolerance=1e-3)
    system = rj.assemble(found, flow, sides, FLAT)
    forces = np.array([-20 * system.reaction(u, "rod") for u in snapshots])
    largest = CubicSpline(times, forces)(np.linspace(times[0], end, 1000)).max(axis=0)
    zeros = CubicSpline(times, forces[:, 1]).roots(extrapolate=False)
    return len(found.nodes), np.r_[largest, 0.1 / (zeros[-1] - zeros[-3])] / SHEDDING - 1


def walled_square(spacing):
    """Nodes that are three times as dense at the walls as in the middle."""
    return rectangle(
        1, 1, lambda x: spacing * np.minimum(1 + 8 * np.minimum(x, 1 - x).min(axis=1), 3)
    )


def cavity(spacing, reynolds):
    square, line = walled_square(spacing), np.c_[np.full(2001, 0.5), np.linspace(0, 1, 2001)]
    walls = dict.fromkeys(["left", "right", "bottom"], FIXED) | {"top": rj.Dirichlet((1, 0))}
    u = rj.solve_bvp(square, rj.NavierStokes(1 / reynolds), 0, walls, FLAT)
    vx, vy = rj.transfer(square, u[:, 0], line), rj.transfer(square, u[:, 1], line[:, ::-1])
    return len(u), np.array([vx.min(), vy.max(), vy.min()]) / CAVITY[reynolds] - 1


def convection(spacing, rayleigh, prandtl=0.71):
    """Boussinesq's equations. The columns are the velocity, the pressure and the temperature."""
    square, insulated = walled_square(spacing), [FIXED, rj.Neumann(0)]
    walls = {
        "left": [FIXED, rj.Dirichlet(1)],
        "right": FIXED,
        "top": insulated,
        "bottom": insulated,
    }
    buoyancy = rj.Pointwise(
        lambda x, u, grad_u: rayleigh * prandtl * (u[3] - 0.5) * np.array([0, 1])
    )
    heat = rj.Pointwise(lambda x, u, grad_u: u[:2] @ grad_u[3]) - rj.Laplacian()
    system = rj.assemble(square, [[rj.NavierStokes(prandtl), -buoyancy], [None, heat]], walls, FLAT)
    return len(square.nodes), system.reaction(system.solve(0), "left")[2] / NUSSELT[rayleigh] - 1


def slope_errors(function, at, step=1e-4):
    """The relative gaps between the gradient and central differences."""
    moves = step * np.eye(len(at))
    differences = np.array([function(at + d) - function(at - d) for d in moves]) / (2 * step)
    return jax.grad(function)(at) / differences - 1


def drag_gradient(spacing):
    """In the viscosity, in ε, and in the length of the rod along the stream."""
    found, sides = channel(spacing, 0.3, 8)
    stretch = found.deform((found.nodes - 0.2) * [1, 0] * found.parts["rod"][:, None]) - found.nodes

    def drag(p):
        flow, kernel = rj.NavierStokes(1e-3 * p[0]), rj.Gaussian(4 * p[1])
        system = rj.assemble(
            found, flow, sides, kernel, positions=found.nodes + (p[2] - 1) * stretch
        )
        return -500 * system.reaction(system.solve(0), "rod")[0]

    return len(found.nodes), slope_errors(drag, np.ones(3))
