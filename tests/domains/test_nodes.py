import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay, KDTree

import rbfjax as rj
from outlines import SIDES, SQUARE, ball, circle
from rbfjax.geometry.selection.balanced import balanced_supports
from rbfjax.geometry.selection.search import VisibleSearch
from reference import grid


def gaps(nodes):
    return KDTree(nodes).query(nodes, 2)[0][:, 1]


def graded(x):
    return 0.03 + 0.04 * (1 + x[:, 0])


@pytest.mark.parametrize(
    ("domain", "spacing"),
    [
        (rj.Curve(circle), graded),
        (rj.Curve(lambda t: circle(-t)), 0.1),
        (ball(2), graded),
        (ball(3), 0.25),
    ],
)
def test_spacing_normals_and_nested_refinement_in_the_ball(domain, spacing):
    coarse = rj.generate_nodes(domain, spacing)
    fine = coarse.refine()
    np.testing.assert_array_equal(fine.nodes[: len(coarse.nodes)], coarse.nodes)
    probes = np.random.default_rng(0).uniform(-1, 1, (3000, coarse.nodes.shape[1]))
    probes = probes[np.linalg.norm(probes, axis=1) < 1]
    for level, found in enumerate([coarse, fine]):
        x, edge = found.nodes, found.on_boundary

        def h(x, level=level):
            return (spacing(x) if callable(spacing) else spacing) / 2**level

        np.testing.assert_allclose(found.normals[edge], x[edge], atol=1e-8)
        assert (np.linalg.norm(x[~edge], axis=1) < 1).all() and not found.normals[~edge].any()
        assert (gaps(x) / h(x)).min() > 0.4 and 0.7 < np.median(gaps(x) / h(x)) < 1.1
        assert (KDTree(x).query(probes)[0] / h(probes)).max() < 1.2


def test_polygon_with_a_hole_and_named_edges():
    hole = rj.Curve(lambda t: 0.4 * circle(t))
    found = rj.generate_nodes(rj.Polygon(SQUARE, holes=[hole], name=SIDES), 0.1).refine()
    x, parts = found.nodes, found.parts
    assert list(parts) == [*SIDES, "hole0"] and np.linalg.norm(x, axis=1).min() > 0.4 - 1e-12
    np.testing.assert_array_equal(parts["left"], x[:, 0] == -1)
    np.testing.assert_allclose(found.normals[parts["hole0"]], -x[parts["hole0"]] / 0.4, atol=1e-8)
    np.testing.assert_allclose(found.normals[parts["bottom"]] - [0, -1], 0, atol=1e-9)


def test_parts_of_a_signed_distance():
    found = rj.generate_nodes(ball(2, parts={"north": lambda x: x[:, 1] > 0}), 0.2)
    np.testing.assert_array_equal(found.parts["north"], found.on_boundary & (found.nodes[:, 1] > 0))
    assert list(found.parts) == ["north", "outer"]


def test_planar_mesh_with_tags_and_an_unused_point(tmp_path):
    points = grid(5, 4)
    stored = np.pad(np.r_[points, [[9, 9]]], ((0, 0), (0, 1)))
    triangles = Delaunay(points).simplices
    tags = [np.full(3, 7), np.ones(len(triangles), int)]
    mesh = meshio.Mesh(
        stored,
        [("line", [[0, 1], [1, 2], [2, 3]]), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"inlet": np.array([7, 1])},
    )
    meshio.write(tmp_path / "square.msh", mesh, "gmsh22", binary=False)
    found = rj.read_nodes(tmp_path / "square.msh")
    np.testing.assert_array_equal(found.nodes, points)
    for each in (found, found.refine()):
        x = each.nodes
        np.testing.assert_array_equal(each.on_boundary, (abs(x) == [0.5, 0.375]).any(axis=1))
        np.testing.assert_array_equal(each.parts["inlet"], x[:, 0] == -0.5)
        assert (each.normals[each.parts["inlet"]] == [-1, 0]).all()
    assert len(x) == 9 * 7


def test_tags_written_by_scikit_fem(tmp_path):
    cells, marks = [("triangle", [[0, 1, 2], [0, 2, 3]])], {"skfem:b:top": [np.array([0, 2])]}
    meshio.write(
        tmp_path / "two.vtu",
        meshio.Mesh(np.pad(SQUARE / 1, ((0, 0), (0, 1))), cells, cell_data=marks),
    )
    assert rj.read_nodes(tmp_path / "two.vtu").parts["top"].tolist() == [False, False, True, True]


def test_tetrahedra_refine_twice(tmp_path):
    points = np.r_[np.zeros((1, 3)), np.eye(3)]
    meshio.write(tmp_path / "one.vtu", meshio.Mesh(points, [("tetra", [[0, 1, 2, 3]])]))
    found = rj.read_nodes(tmp_path / "one.vtu").refine().refine()
    assert len(found.nodes) == 35 and found.nodes[~found.on_boundary].tolist() == [[0.25] * 3]
    slanted = found.on_boundary & (found.nodes > 0).all(axis=1)
    np.testing.assert_allclose(found.normals[slanted], 3**-0.5)


def test_periodic_stencils():
    x = np.stack(np.meshgrid(np.arange(20) / 20 - 3, np.linspace(0, 1, 21)), -1).reshape(-1, 2)
    stencils = rj.nearest(x, 13, period=(1, 0))
    matrix = rj.discretize(rj.Partial(1, 0), stencils, rj.Gaussian(4), method=rj.Direct())
    found = np.asarray(matrix @ np.sin(2 * np.pi * x[:, 0])).reshape(21, 20)[10]
    ratio = found[[0, 19, 9, 10]] / (2 * np.pi * np.cos(2 * np.pi * x[[0, 19, 9, 10], 0]))
    np.testing.assert_allclose(ratio, float(ratio[0]), rtol=1e-6)
    assert abs(ratio[0] - 1) < 1e-3
    with pytest.raises(ValueError, match="endpoint=False"):
        rj.nearest(x, 13, period=1)


def test_supports_reach_past_a_cluster():
    angles = np.radians([0, 12, 25, 60, 120, 170, 240, 300])
    nodes = np.r_[[[0, 0]], circle(angles) * (1 + np.arange(8) / 20)[:, None]]
    (support,) = balanced_supports(VisibleSearch(rj.NodeSet(nodes, {})), np.array([0]))
    turns = np.sort(angles[support[1:] - 1])
    spaces = np.diff(turns, append=turns[0] + 2 * np.pi)
    assert support[0] == 0 and (support > 0).sum() == 6 and spaces.max() <= 3 * spaces.min()


BAD = {
    "`spacing` must be": lambda: rj.generate_nodes(ball(2), -1),
    "not closed": lambda: rj.Curve(lambda t: circle(t / 2)),
    r"`holes\[0\]`": lambda: rj.Polygon(SQUARE, holes=[rj.Polygon(SQUARE + 1)]),
    "enlarge the box": lambda: rj.generate_nodes(
        rj.SignedDistance(ball(2).function, [0, 0], [0.9, 2]), 0.1
    ),
    "does not know its domain": lambda: rj.NodeSet(SQUARE, {}).refine(),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_geometry(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
