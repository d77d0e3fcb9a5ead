import jax
import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

import rbfjax as rj
from domains import cube_mesh, nodes_in, tensor_grid
from outlines import circle
from rbfjax.domains.mesh import Mesh
from rbfjax.domains.nodeset import node_set_of

PI, LINE = np.pi, np.linspace(0, 1, 12)


def squares(x):
    return (x**2).sum(axis=1)


def growth(x):
    return np.exp(x.sum(axis=1))


def test_square_less_a_disc():
    plate = nodes_in("plate", 0.05)
    x, weights, rim = plate.nodes, rj.quadrature(plate), rj.quadrature(plate, "hole0")
    assert abs(weights @ squares(x) - (8 / 3 - PI * 0.4**4 / 2)) < 1e-10
    assert abs(weights).sum() < 1.1 * weights.sum() and not rim[~plate.parts["hole0"]].any()
    assert abs(rim @ x[:, 0] ** 2 - PI * 0.4**3) < 1e-9
    # ∮ x·n is twice the area, although a corner has the normal of one side only.
    flux = rj.quadrature(plate, ["outer", "hole0"]) @ (x * plate.normals).sum(axis=1)
    assert abs(flux - 2 * (4 - 0.16 * PI)) < 1e-9


def test_the_order_on_a_disc():
    sets = [nodes_in("disc", h) for h in (0.2, 0.1)]
    errors = [abs(rj.quadrature(s) @ np.exp(squares(s.nodes)) - PI * (np.e - 1)) for s in sets]
    assert errors[1] < 1e-5 and errors[0] > 2**6 * errors[1]


@pytest.mark.parametrize(
    ("name", "exact"),
    [("L", 2), ("slot", 8 / 3 - 0.02 / 3 - 2e-6 / 3), ("thin", 0.07 * 8 / 3 + 2 * 0.07**3 / 3)],
)
def test_notches_and_thin_domains(name, exact):
    found = nodes_in(name, 0.05 if name == "thin" else 0.1)
    assert abs(rj.quadrature(found) @ squares(found.nodes) - exact) < 1e-13


@pytest.mark.parametrize(
    "axes", [[LINE], [LINE**2, LINE], [LINE, np.linspace(0, 1, 70)], [np.linspace(0, 1, 7)] * 3]
)
def test_grids(axes):
    grid = tensor_grid(*axes)
    assert abs(rj.quadrature(grid) @ growth(grid.nodes) / (np.e - 1) ** len(axes) - 1) < 3e-6
    assert abs(rj.quadrature(grid, "boundary").sum() - 2 * len(axes)) < 1e-12


def test_a_mesh_of_quadrilaterals_has_a_curved_boundary_until_it_is_refined():
    radii, rays = np.linspace(0.5, 1, 6), circle(np.arange(40) * PI / 20)
    i, j = np.argwhere(np.ones((5, 40))).T
    quads = 40 * np.c_[i, i + 1, i + 1, i] + np.c_[j, j, j + 1, j + 1] % 40
    points = (radii[:, None, None] * rays).reshape(-1, 2)
    assert (
        abs(rj.quadrature(node_set_of(Mesh(points, {"quad": quads}, {}))).sum() - 0.75 * PI) < 1e-8
    )
    halves = {"triangle": np.r_[quads[:, :3], quads[:, [0, 2, 3]]]}
    fine = node_set_of(Mesh(points, halves, {})).refine()
    assert abs(rj.quadrature(fine).sum() - 15 * np.sin(PI / 20)) < 1e-12


def test_the_faces_of_a_mesh(tmp_path):
    cube = cube_mesh()
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(cube.nodes, cube.cells))
    cube = rj.read_nodes(tmp_path / "a.vtu", parts={"top": lambda x: x[:, 2] == 1})
    areas = [rj.quadrature(cube, part).sum() for part in (None, "top", "boundary")]
    np.testing.assert_allclose(areas, [1, 1, 5], atol=1e-12)


def test_a_cylinder_with_its_edges():
    disc = nodes_in("disc", 0.2).nodes
    triangles, count = Delaunay(disc).simplices, len(disc)
    points = np.concatenate([np.c_[disc, np.full(count, z)] for z in np.linspace(0, 1, 6)])
    wedges = np.concatenate([np.c_[triangles, triangles + count] + k * count for k in range(5)])
    solid = node_set_of(Mesh(points, {"wedge": wedges}, {}))
    assert abs(rj.quadrature(solid) @ squares(points) - 5 * PI / 6) < 1e-3
    assert abs(rj.quadrature(solid, "boundary").sum() - 4 * PI) < 1e-3


def test_a_ball_from_its_distance():
    ball = nodes_in("ball", 0.2)
    assert abs(rj.quadrature(ball) @ squares(ball.nodes) / (4 * PI / 5) - 1) < 1e-3


def test_gradients_in_the_shape():
    disc = nodes_in("disc", 0.2)

    def measures(stretch):
        x = disc.nodes * (1 + stretch * np.array([[1, 0]]))
        return [rj.quadrature(disc, part, positions=x).sum() for part in (None, "outer")]

    # An ellipse has the area π a b, and to first order the perimeter π (a + b).
    np.testing.assert_allclose(jax.jit(jax.jacfwd(measures))(0.0), PI, rtol=1e-6)
    assert abs(measures(1.0)[1] - 9.688448220548) < 1e-5


def test_bad_input():
    disc = nodes_in("disc", 0.2)
    with pytest.raises(ValueError, match=r"the parts are \['outer'\]"):
        rj.quadrature(disc, "inlet")
    with pytest.raises(ValueError, match="no boundary with normals"):
        rj.quadrature(rj.NodeSet(disc.nodes, disc.parts))
    plate = nodes_in("plate", 0.1)
    with pytest.raises(ValueError, match="normals point outwards"):
        rj.quadrature(rj.NodeSet(plate.nodes, plate.parts, -plate.normals))
