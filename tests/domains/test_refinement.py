import numpy as np
import pytest

import rbfjax as rj
from domains import box, boxed, cube_mesh, mapped_mesh, nodes_in
from mesh_files import gmsh
from outlines import circle
from rbfjax.geometry.search import closest


def near(found, point, radius):
    return np.linalg.norm(found.nodes - point, axis=1) < radius


def spacings(found):
    return closest(found.nodes, found.nodes, 2)[0][:, 1]


def quarter_ring():
    rays = circle(np.linspace(0, np.pi / 2, 13))
    return mapped_mesh(np.linspace(0.4, 1, 6)[:, None, None] * rays, ["hole0", "outer", "a", "b"])


def by_hand():
    plate = nodes_in("plate", 0.1)
    return rj.NodeSet(plate.nodes, plate.parts, plate.normals)


@pytest.mark.parametrize(
    ("make", "limit"),
    [(lambda: nodes_in("plate", 0.2), 1e-12), (by_hand, 1e-7), (quarter_ring, 1e-7)],
)
def test_new_nodes_lie_on_the_curve(make, limit):
    found = first = make()
    for _ in range(3):
        found = found.refine(near(found, (0.3, 0.3), 0.2))
    found = found.refine() if found.cells else found
    hole = found.nodes[found.parts["hole0"]]
    assert (found.nodes[: len(first.nodes)] == first.nodes).all()
    assert len(hole) > first.parts["hole0"].sum() + 10
    assert abs(np.hypot(*hole.T) - 0.4).max() < limit
    assert abs(found.normals[found.parts["hole0"]] + hole / 0.4)[2:].mean() < 1e-2
    assert abs(rj.quadrature(found).sum() / rj.quadrature(first).sum() - 1) < 1e-4


def test_the_spacing_halves_near_the_marks_alone_and_everywhere_without_a_mask():
    square = nodes_in("square", 0.05)
    finer, count = square.refine(near(square, 0, 0.3)), len(square.nodes)
    ratios = spacings(finer)[:count] / spacings(square)
    np.testing.assert_allclose(ratios[near(square, 0, 0.3)], 0.5)
    assert (ratios[~near(square, 0, 0.45)] == 1).all()
    np.testing.assert_allclose(spacings(finer.refine())[: len(finer.nodes)], spacings(finer) / 2)
    assert len(square.refine(np.zeros(count, bool)).nodes) == count
    with pytest.raises(ValueError, match="`mask` must be a boolean mask"):
        square.refine([1, 2])


SHAPES = {
    "line": (lambda: boxed(np.linspace(0, 1, 9)[:, None]), 1),
    "grid": (lambda: box(9, 9), 1),
    "thin": (lambda: nodes_in("thin", 0.05), 0.14),
    "tetrahedra": (cube_mesh, 1),
    "ball": (lambda: nodes_in("ball", 0.3), 4 * np.pi / 3),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_domain_stays_the_same(name):
    found, volume = SHAPES[name][0](), SHAPES[name][1]
    for _ in range(2):
        count, found = len(found.nodes), found.refine(near(found, found.nodes[0], 0.5))
        assert len(found.nodes) > count
    assert abs(rj.quadrature(found).sum() / volume - 1) < (3e-3 if name == "ball" else 1e-12)


def test_a_mesh_keeps_its_names_through_a_file(tmp_path):
    (tmp_path / "a.msh").write_bytes(gmsh("4.1", {"left": [5], "diagonal": [8]}))
    first = found = rj.read_nodes(tmp_path / "a.msh")
    for _ in range(4):
        rj.save(tmp_path / "a.npz", found.refine(near(found, 0, 0.6)))
        found = rj.load(tmp_path / "a.npz")
    assert list(found.parts) == list(first.parts) and list(found.groups) == list(first.groups)
    assert (found.point_numbers[len(first.nodes) :] == -1).all()
    for part in first.parts:
        assert abs(rj.quadrature(found, part).sum() - rj.quadrature(first, part).sum()) < 1e-12
