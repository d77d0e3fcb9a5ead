"""Classic problems of solids and flows."""

import numpy as np
from scipy.interpolate import CubicSpline

import rbfjax as rj
from outlines import circle
from rbfjax.domains.mesh import Mesh
from rbfjax.domains.nodeset import node_set_of

FLAT, FIXED, FREE = rj.Gaussian(0.0), rj.Dirichlet(0), rj.Traction(0)
STEEL, THIN_PLATE = rj.Elasticity(2e11, 0.3), rj.Elasticity(1, 1 / 3, plane_stress=True)


def kirsch(x):
    """σ round a hole of radius 1 in an infinite plate under unit tension along x."""
    r2, t = (x**2).sum(axis=1), np.arctan2(x[:, 1], x[:, 0])
    c2, c4, s2, s4 = np.cos(2 * t), np.cos(4 * t), np.sin(2 * t), np.sin(4 * t)
    xx = 1 - (1.5 * c2 + c4) / r2 + 1.5 * c4 / r2**2
    yy = -(0.5 * c2 - c4) / r2 - 1.5 * c4 / r2**2
    xy = -(0.5 * s2 + s4) / r2 + 1.5 * s4 / r2**2
    return np.array([[xx, xy], [xy, yy]]).T


def quarter_plate(count):
    """A mapped mesh of the square [0, 4]² less the unit disc."""
    rays = circle(np.linspace(0, np.pi / 2, count))
    reach = 4 / abs(rays).max(axis=1, keepdims=True)
    points = np.concatenate([rays * reach**s for s in np.linspace(0, 1, count)])
    k = np.arange(count**2).reshape(count, count)
    quads = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], axis=-1).reshape(-1, 4)
    half = count // 2
    lines = {"hole": k[0], "bottom": k[:, 0], "left": k[:, -1]}
    lines |= {"right": k[-1, : half + 1], "top": k[-1, half:]}
    tags = {name: [np.c_[line[:-1], line[1:]]] for name, line in lines.items()}
    return node_set_of(Mesh(points, {"quad": quads}, tags))


def plate_with_a_hole(count):
    plate, sides = (
        quarter_plate(count),
        {"left": [FIXED, FREE], "bottom": [FREE, FIXED], "hole": FREE},
    )
    sides["right"] = rj.Traction(lambda x: kirsch(x)[:, 0])
    sides["top"] = rj.Traction(lambda x: kirsch(x)[:, 1])
    return plate, rj.solve_bvp(plate, STEEL, 0, sides, FLAT)


def cooks_membrane(spacing, solid=THIN_PLATE, traction=1 / 16, height=52):
    """The nodes, and the deflection at this height on the loaded edge."""
    corners, names = [(0, 0), (48, 44), (48, 60), (0, 44)], ["free", "load", "free", "wall"]
    found = rj.generate_nodes(rj.Polygon(corners, name=names), spacing)
    sides = {"free": FREE, "load": rj.Traction((0, traction)), "wall": FIXED}
    u, edge = rj.solve_bvp(found, solid, 0, sides, FLAT), found.parts["load"]
    return found, along(found.nodes[edge, 1], u[edge, 1], height)


def along(places, values, place):
    order = np.argsort(places)
    return float(CubicSpline(places[order], np.asarray(values)[order])(place))


def couette_flow(spacing):
    """The arguments of `solve_bvp` for a torque on the inner cylinder, and the exact velocity."""
    inner = rj.Curve(lambda t: 0.5 * circle(t), name="inner")
    found = rj.generate_nodes(rj.Curve(circle, holes=[inner]), spacing)
    turning, squares = found.nodes[:, ::-1] * [-1, 1], (found.nodes**2).sum(axis=1, keepdims=True)
    sides = {"outer": FIXED, "inner": rj.Traction(16 / 3 * turning)}
    return (found, rj.Stokes(1.0), 0, sides), turning * (1 / squares - 1) / 3
