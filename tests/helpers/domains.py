"""Node sets and exact solutions for the tests of stencil selection and of the solvers."""

import itertools
from functools import cache

import numpy as np
import scipy
from scipy.spatial import Delaunay

import rbfjax as rj
from outlines import ball, circle
from rbfjax.demo import starfish
from rbfjax.domains.mesh import Mesh
from rbfjax.domains.nodeset import node_set_of

CORNERS = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
DOMAINS = {
    "square": rj.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]),
    "disc": rj.Curve(circle),
    "plate": rj.Polygon(CORNERS, holes=[rj.Curve(lambda t: 0.4 * circle(t))]),
    "pinhole": rj.Polygon(CORNERS, holes=[rj.Curve(lambda t: 0.08 * circle(t))]),
    "L": rj.Polygon([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)]),
    "slot": rj.Polygon([*CORNERS[:2], (1, -0.01), (0, -0.01), (0, 0.01), (1, 0.01), *CORNERS[2:]]),
    "thin": rj.Polygon([(0, 0), (2, 0), (2, 0.07), (0, 0.07)]),
    "ball": ball(3),
}


@cache
def nodes_in(name, spacing):
    return starfish(spacing) if name == "starfish" else rj.generate_nodes(DOMAINS[name], spacing)


def tensor_grid(*axes):
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    normals = 1.0 * (x == x.max(axis=0)) - (x == x.min(axis=0))
    return rj.NodeSet(x, {"boundary": normals.any(axis=1)}, normals)


def rectangle(length, height, spacing):
    corners = [(0, 0), (length, 0), (length, height), (0, height)]
    return rj.generate_nodes(rj.Polygon(corners, name=["bottom", "right", "top", "left"]), spacing)


def boxed(x, **options):
    """Nodes that fill a box, with a part for each side."""
    names = ["left", "right", "bottom", "top", "front", "back"]
    sides = [own == end for own in x.T for end in (own.min(), own.max())]
    normals = 1.0 * (x == x.max(axis=0)) - (x == x.min(axis=0))
    return rj.NodeSet(x, dict(zip(names, sides, strict=False)), normals, **options)


def box(*counts):
    """A grid in the unit box, whose regions "soft" and "stiff" meet at x = ½."""
    x = tensor_grid(*(np.linspace(0, 1, count) for count in counts)).nodes
    return boxed(x, regions={"soft": x[:, 0] <= 0.5, "stiff": x[:, 0] >= 0.5})


def random_square(inner=661, side=25, seed=0):
    """Uniformly random nodes inside, and even ones on the boundary."""
    rim = tensor_grid(*[np.linspace(0, 1, side + 1)] * 2)
    return boxed(np.r_[rim.nodes[rim.on_boundary], np.random.default_rng(seed).random((inner, 2))])


def mapped_mesh(points, sides):
    """The quadrilaterals of (rows, columns, 2) points. `sides` names the first and last row, and
    then the first and last column."""
    k = np.arange(points.size // 2).reshape(points.shape[:2])
    quads = np.stack([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]], axis=-1).reshape(-1, 4)
    lines = zip(sides, (k[0], k[-1], k[:, 0], k[:, -1]), strict=True)
    tags = {name: [np.c_[line[:-1], line[1:]]] for name, line in lines}
    return node_set_of(Mesh(points.reshape(-1, 2), {"quad": quads}, tags))


def polar_grid():
    r, angle = np.meshgrid(np.linspace(0.5, 1, 25), np.arange(40) * np.pi / 20)
    r, directions = r.reshape(-1, 1), circle(angle.ravel())
    side = 1.0 * (r == 1) - (r == 0.5)
    return rj.NodeSet(r * directions, {"boundary": side[:, 0] != 0}, side * directions)


def cube_mesh():
    """Tetrahedra that are finer on the faces than inside, as a mesh generator leaves them."""
    faces = np.array(
        [p for p in itertools.product(np.linspace(0, 1, 5), repeat=3) if {0, 1} & {*p}]
    )
    inner = np.array([[0.5] * 3, *itertools.product((0.3, 0.7), repeat=3)])
    shake = np.random.default_rng(0).uniform(-0.03, 0.03, faces.shape) * (faces % 1 != 0)
    points = np.r_[faces + shake, inner]
    cells = Delaunay(points).simplices
    volumes = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return node_set_of(Mesh(points, {"tetra": cells[volumes > 1e-12]}, {}))


def wave(x):
    """u = sin(k·x + 0.3), its gradient and its Laplacian."""
    k = np.array([2, 1, 1.3])[: x.shape[1]]
    return np.sin(x @ k + 0.3), np.cos(x @ k + 0.3)[:, None] * k, -(k @ k) * np.sin(x @ k + 0.3)


def poisson(node_set, mixed=False, solution=wave):
    """The arguments of `solve_bvp` before the kernel, and the exact solution."""
    x = node_set.nodes
    flux = node_set.on_boundary & (x[:, 0] > x[:, 0].mean()) & mixed
    parts = {"value": node_set.on_boundary & ~flux, "flux": flux}
    u, gradient, f = solution(x)
    slope = (gradient * node_set.normals).sum(axis=1)
    conditions = {"value": rj.Dirichlet(u), "flux": rj.Neumann(slope)}
    return (rj.NodeSet(x, parts, node_set.normals), rj.Laplacian(), f, conditions), u


def rms(values):
    return float(np.sqrt(np.mean(np.asarray(values) ** 2)))


def error(node_set, kernel, mixed=False, solution=wave, **options):
    arguments, u = poisson(node_set, mixed, solution)
    return rms(rj.solve_bvp(*arguments, kernel, **options) - u)


def jittered_square(count, dim=2):
    """A grid whose inner nodes have moved at random, with the parts "left" and "rest"."""
    x = np.argwhere(np.ones((count,) * dim)) / (count - 1)
    normals = 1.0 * (x == 1) - (x == 0)
    outer, left = normals.any(axis=1), x[:, 0] == 0
    x[~outer] += np.random.default_rng(0).uniform(-0.2, 0.2, x[~outer].shape) / (count - 1)
    return rj.NodeSet(x, {"left": left, "rest": outer & ~left}, normals)


def refined_simplices(corners, parts):
    """The nodes of a Delaunay mesh after cutting its edges into `parts`: a lattice in each cell."""
    dim = corners.shape[1]
    steps = np.argwhere(np.ones((parts + 1,) * (dim + 1)))
    cells = corners[scipy.spatial.Delaunay(corners).simplices]
    nodes = (steps[steps.sum(axis=1) == parts] / parts @ cells).reshape(-1, dim)
    twins = scipy.spatial.KDTree(nodes).query_pairs(1e-12, output_type="ndarray")
    return np.delete(nodes, twins[:, 1], axis=0)
