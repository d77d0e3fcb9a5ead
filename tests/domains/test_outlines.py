"""Outlines with corners and regions, solids, and what is refused."""

import pickle

import meshio
import numpy as np
import pytest
import scipy

import rbfjax as rj
from continua import FLAT
from domains import tensor_grid
from outlines import SIDES, SQUARE, circle
from published import le1_stress

OUTER, INNER = np.array([3.25, 2.75]), np.array([2.0, 1.0])


def ellipse(x, axes):
    return np.linalg.norm(x / axes, axis=1) - 1


def box(x, half=1.0):
    return (abs(x) - half).max(axis=1)


def disc(center, radius):
    return rj.Curve(lambda t: center + radius * circle(t))


def fine_polygon(count, digits):
    rays = circle(np.linspace(0, np.pi / 2, count + 1))
    names = ["outer"] * count + ["left"] + ["inner"] * count + ["bottom"]
    return rj.Polygon(np.r_[rays * OUTER, rays[::-1] * INNER].round(digits), name=names)


MEMBRANES = {
    "outline": rj.Outline(
        [
            rj.Line((2, 0), (3.25, 0), name="bottom"),
            rj.Parametric(lambda t: OUTER * circle(t), 0, np.pi / 2, name="outer"),
            rj.Line((0, 1), (0, 2.75), name="left"),
            rj.Parametric(lambda t: INNER * circle(t), 0, np.pi / 2, name="inner"),
        ]
    ),
    "polygon": fine_polygon(50, 16),
    "rounded polygon": fine_polygon(200, 5),
    "signed distance": rj.SignedDistance(
        lambda x: np.max([ellipse(x, OUTER), -ellipse(x, INNER), *-x.T], axis=0),
        (0, 0),
        OUTER,
        parts={
            "inner": lambda x: abs(ellipse(x, INNER)) < 1e-9,
            "bottom": lambda x: abs(x[:, 1]) < 1e-9,
            "left": lambda x: abs(x[:, 0]) < 1e-9,
        },
    ),
}


@pytest.mark.parametrize("name", MEMBRANES)
def test_the_stress_in_nafems_le1(name):
    found = rj.generate_nodes(MEMBRANES[name], lambda x: 0.02 + 0.1 * np.hypot(*(x - [2, 0]).T))
    (corner,) = np.flatnonzero((found.nodes == [2, 0]).all(axis=1))
    assert abs(le1_stress(found)[corner] / 92.7e6 - 1) < 3e-3
    assert found.parts["outer"][(found.nodes == [3.25, 0]).all(axis=1)].all()


def test_arcs_run_either_way_and_refine_on_their_circles():
    cap = rj.Arc((1, -1), (1, 1), through=(2, 0), name="cap")
    bite = rj.Arc((0, -1), (0, 1), center=(-1, 0), name="bite")
    outline = rj.Outline([cap, rj.Line((0, 1), (1, 1)), bite, rj.Line((0, -1), (1, -1))])
    coarse = pickle.loads(pickle.dumps(rj.generate_nodes(outline, 0.15)))
    for found in coarse, coarse.refine(), coarse.refine(coarse.nodes[:, 1] > 0):
        assert abs(rj.quadrature(found).sum() - 3) < 1e-5
        on_cap = found.nodes[found.parts["cap"]] - [1, 0]
        assert abs(np.hypot(*on_cap.T) - 1).max() < 1e-12
        assert abs(found.normals[found.parts["cap"]] - on_cap).max() < 1e-8


def test_a_polygon_keeps_its_vertices_if_they_are_few_or_it_is_told_to():
    for count, smooth in (30, True), (100, False):
        vertices = circle(2 * np.pi * np.arange(count) / count)
        found = rj.generate_nodes(rj.Polygon(vertices, smooth=smooth), 0.3)
        assert (found.nodes[found.on_boundary] == vertices).all()


def test_layers_and_an_inclusion_as_regions(tmp_path):
    layer = rj.Polygon([(-2, -2), (0.1, -2), (0.1, 2), (-2, 2)])
    regions = {"left": layer, "grain": disc([0.1, 0.2], 0.4)}
    found = rj.generate_nodes(rj.Polygon(SQUARE, name=SIDES, regions=regions), 0.15)
    rj.save(tmp_path / "set", finer := found.refine(found.regions["grain"]))
    sides = dict.fromkeys(SIDES, rj.Neumann(0)) | {
        "left": rj.Dirichlet(0),
        "right": rj.Dirichlet(1),
    }
    for nodes in found, rj.load(tmp_path / "set"):
        rim = nodes.regions["grain"] & nodes.groups["interface"]
        assert abs(np.hypot(*(nodes.nodes[rim] - [0.1, 0.2]).T) - 0.4).max() < 1e-9
        assert (nodes.nodes[nodes.regions["left"] & ~rim, 0] < 0.1 + 1e-12).all()
    assert finer.groups["interface"].sum() > found.groups["interface"].sum() + 15
    layers = rj.generate_nodes(
        rj.Polygon(SQUARE, name=SIDES, regions={"left": layer}), 0.3
    ).refine()
    u = rj.solve_bvp(layers, rj.Diffusion({"left": 1.0, "rest": 9.0}), 0, sides, FLAT)
    assert abs(u - np.interp(layers.nodes[:, 0], [-1, 0.1, 1], [0, 1.1 / 1.2, 1])).max() < 1e-8


def test_a_region_may_share_an_arc_with_the_outline():
    rim = [rj.Arc((1, 0), (0, 1), center=(0, 0)), rj.Line((0, 1), (1, 0))]
    found = rj.generate_nodes(rj.Curve(circle, regions={"cap": rj.Outline(rim)}), 0.1)
    assert abs(found.nodes[found.groups["interface"]].sum(axis=1) - 1).max() < 1e-12
    assert (found.nodes[found.regions["cap"]].sum(axis=1) > 1 - 1e-12).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: rj.Polygon([(0, 0), (2, 2), (2, 0), (0, 1)]),
            r"crosses or touches itself at \(0.66",
        ),
        (lambda: rj.Curve(lambda t: np.c_[np.sin(t), np.sin(2 * t)]), "crosses"),
        (lambda: rj.Polygon(SQUARE, holes=[disc(0, 0.3), disc(0.2, 0.3)]), "overlap"),
        (lambda: rj.Polygon(SQUARE, holes=[disc(0, 0.5), disc(0, 0.3)]), "lie in one another"),
        (
            lambda: rj.Polygon(2 * SQUARE, holes=[rj.Polygon(SQUARE, holes=[disc(0, 0.3)])]),
            "island",
        ),
        (lambda: rj.Polygon(SQUARE, holes=[disc(0.9, 0.3)]), "clear of its boundary"),
        (lambda: rj.Polygon(SQUARE, regions={"a": disc(5, 0.3)}), "outside the domain"),
        (lambda: rj.Outline([rj.Line((0, 0), (1, 0)), rj.Line((1, 0), (1, 1))]), "misses"),
        (lambda: rj.Arc((1, 0), (-1, 0), center=(0, 0)), "half circle"),
        (lambda: rj.Arc((1, 0), (0, 2), center=(0, 0)), "not as far"),
        (lambda: rj.SignedDistance(lambda x: -ellipse(x, 1), (-2, -2), (2, 2)), "change its sign"),
        (lambda: rj.SignedDistance(lambda x: -box(x), (-1, -1), (1, 1)), "change its sign"),
    ],
)
def test_what_is_no_domain_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        rj.generate_nodes(make(), 0.2)


def test_normals_that_point_inwards_are_refused_where_they_count():
    grid = tensor_grid(*[np.linspace(0, 1, 9)] * 2)
    x, right = grid.nodes, grid.nodes[:, 0] == 1
    parts = {"rest": grid.on_boundary & (~right | (x[:, 1] % 1 == 0)), "right": right}
    sides = {"rest": rj.Dirichlet(0), "right": rj.Neumann(1)}
    for flipped in grid.on_boundary, right:
        wrong = rj.NodeSet(x, parts, np.where(flipped[:, None], -grid.normals, grid.normals))
        with pytest.raises(ValueError, match="`normals` point into the domain at 7 nodes"):
            rj.solve_bvp(wrong, rj.Laplacian(), 0, sides, FLAT)


def test_steeply_graded_spacing_is_followed_and_a_hopeless_one_refused_at_once():
    square = rj.Polygon((SQUARE + 1) / 2, name=SIDES)
    found = rj.generate_nodes(square, lambda x: 1e-7 + 0.1 * np.hypot(*x.T))
    for side in "bottom", "left":
        assert abs(found.parts[side].sum() - 1 - 10 * np.log(1 + 1e6)) < 2
    asked = []
    with pytest.raises(MemoryError, match="1e\\+12 nodes"):
        rj.generate_nodes(square, lambda x: asked.append(len(x)) or np.full(len(x), 1e-6))
    assert sum(asked) < 1000


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_signed_distance_has_nodes_on_corners_and_edges(dim):
    notched = rj.SignedDistance(lambda x: np.maximum(box(x), -box(x - 1)), [-1] * dim, [1] * dim)
    found = rj.generate_nodes(notched, 0.3)
    for nodes in found, found.refine(found.nodes[:, 0] > 0.5):
        assert abs(rj.quadrature(nodes).sum() - (2**dim - 1)) < 1e-10
        assert abs(abs(nodes.normals[nodes.on_boundary]).max(axis=1) - 1).max() < 1e-6


@pytest.mark.slow
def test_a_closed_surface_with_a_cavity_is_filled(tmp_path):
    corners = np.array(list(np.ndindex(2, 2, 2))) * 2.0 - 1
    faces, turn = (
        scipy.spatial.ConvexHull(corners).simplices,
        scipy.linalg.expm(np.cross(np.eye(3), [1, 2, 3])),
    )
    points = np.r_[corners * [1.5, 1, 1], corners / 2] @ turn
    meshio.write_points_cells(tmp_path / "a.obj", points, {"triangle": np.r_[faces, faces + 8]})
    inner = {"cavity": lambda x: box(x @ turn.T) < -0.4}
    found = rj.generate_nodes(rj.Solid(rj.read_nodes(tmp_path / "a.obj"), parts=inner), 0.3)
    assert abs(rj.quadrature(found).sum() - 11) < 1e-9
    assert abs(rj.quadrature(found, "cavity").sum() - 6) < 1e-9
    assert ((found.normals * found.nodes).sum(axis=1)[found.parts["cavity"]] < -0.49).all()
    saddle = found.nodes[:, 0] ** 2 - found.nodes[:, 1] ** 2
    u = rj.solve_bvp(found, rj.Laplacian(), 0, rj.Dirichlet(saddle), FLAT)
    assert abs(u - saddle).max() < 1e-6


@pytest.mark.parametrize(
    ("count", "crowding", "noise"), [(100, 20, 0), (1000, 10, 1e-3), (1000, 1, 2e-2)]
)
def test_uneven_and_noisy_triangles_do_no_worse_than_their_own_area(
    count, crowding, noise, tmp_path
):
    random = np.random.default_rng(0)
    points = random.normal(size=(count, 3)) * [1, 1, crowding]
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    triangles = scipy.spatial.ConvexHull(points).simplices
    points *= 1 + noise * random.normal(size=(count, 1))
    meshio.write_points_cells(tmp_path / "a.vtu", points, {"triangle": triangles})
    a, b, c = points[triangles.T]
    flat = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    weights = rj.quadrature(rj.read_nodes(tmp_path / "a.vtu"))
    assert abs(weights.sum() - 4 * np.pi) <= 1.01 * abs(flat - 4 * np.pi)
    assert abs(weights).sum() < 1.5 * flat


@pytest.mark.slow
def test_flat_faces_leave_no_flat_cell():
    found = rj.generate_nodes(rj.SignedDistance(box, [-1.2] * 3, [1.2] * 3), 0.17)
    saddle = found.nodes[:, 0] ** 2 - found.nodes[:, 1] ** 2
    assert (
        abs(rj.solve_bvp(found, rj.Laplacian(), 0, rj.Dirichlet(saddle), FLAT) - saddle).max()
        < 1e-9
    )
