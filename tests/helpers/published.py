"""Benchmarks with published values. Each gives its nodes' number and its relative errors."""

import numpy as np

import rbfjax as rj
from continua import FIXED, FLAT, FREE, along, cooks_membrane
from domains import DOMAINS, box, mapped_mesh
from outlines import circle


def graded(spacing, *corners, reach=0.3, least=0.02):
    """A spacing that falls, within `reach` of some corners, to the share `least` of itself."""

    def at(x):
        distance = np.linalg.norm(x[:, None] - np.array(corners)[None], axis=2).min(axis=1)
        return spacing * np.clip(distance / reach, least, 1)

    return at


def nafems_t4(spacing):
    """A plate that is heated from below and cooled by air: the temperature at (0.6, 0.2)."""
    corners, names = [(0, 0), (0.6, 0), (0.6, 1), (0, 1)], ["hot", "right", "top", "axis"]
    plate = rj.generate_nodes(rj.Polygon(corners, name=names), graded(spacing, (0.6, 0), least=0.1))
    air = rj.Robin(750, 52, 0)
    sides = {"hot": rj.Dirichlet(100), "axis": rj.Neumann(0), "right": air, "top": air}
    u, edge = rj.solve_bvp(plate, -rj.Diffusion(52), 0, sides, FLAT), plate.parts["right"]
    return len(u), along(plate.nodes[edge, 1], u[edge], 0.2) / 18.25376 - 1


def le1_stress(node_set):
    """σ_yy at each node of the membrane."""
    sides = {
        "inner": FREE,
        "outer": rj.Pressure(-10e6),
        "bottom": rj.Sliding(),
        "left": rj.Sliding(),
    }
    system = rj.assemble(node_set, rj.Elasticity(210e9, 0.3, plane_stress=True), sides, FLAT)
    return system.stress(system.solve(0))[:, 1, 1]


def nafems_le1(count):
    """An elliptic membrane that is pulled outwards: σ_yy at (2, 0)."""
    rays, s = circle(np.pi / 2 * np.linspace(0, 1, 2 * count) ** 1.3), np.linspace(0, 1, count)
    axes = np.array([2, 1]) + s[:, None, None] ** 1.5 * np.array([1.25, 1.75])
    mesh = mapped_mesh(axes * rays, ["inner", "outer", "bottom", "left"])
    return len(mesh.nodes), le1_stress(mesh)[0] / 92.66e6 - 1


def cook_in_plane_stress(spacing):
    found, deflection = cooks_membrane(graded(spacing, (0, 44), reach=20, least=0.1))
    return len(found.nodes), deflection / 23.9677 - 1


def cook_nearly_incompressible(spacing):
    spacings = graded(spacing, (0, 44), (48, 60), reach=20, least=0.1)
    found, deflection = cooks_membrane(spacings, rj.Elasticity(250, 0.4999), 6.25, 60)
    return len(found.nodes), deflection / 7.7713 - 1


def l_shape(spacing):
    """The worst of the first four eigenvalues."""
    found = rj.generate_nodes(DOMAINS["L"], graded(spacing, (0, 0), reach=0.4))
    values = rj.assemble(found, -rj.Laplacian(), FIXED, FLAT).eigenpairs(4).values
    exact = np.array([9.639723844022, 15.197251926454, 2 * np.pi**2, 29.521481114145])
    return len(found.nodes), abs(values / exact - 1).max()


def two_materials(count):
    """A cube with conductivities 1 and 100, and a harmonic u on each side: the largest error."""
    cube, rate = box(count, count, count), np.sqrt(2)

    def exact(x):
        depth = rate * (x[:, 0] - 0.5)
        across = np.cosh(depth) + np.sinh(depth) * np.where(depth < 0, 1, 0.01)
        return across * np.cos(x[:, 1]) * np.cos(x[:, 2])

    layers = -rj.Diffusion({"soft": 1, "stiff": 100})
    u = rj.solve_bvp(cube, layers, 0, rj.Dirichlet(exact), FLAT)
    return len(u), abs(u - exact(cube.nodes)).max() / abs(u).max()
