import re

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from rbfjax.__main__ import main
from rbfjax.demo import starfish
from rbfjax.meshes import read_mesh
from reference import grid


def test_demo_on_the_starfish(tmp_path, capsys):
    main(["demo", "--output", str(tmp_path / "plot.png")])
    printed = capsys.readouterr().out
    flat, best, _, stable, direct = map(float, re.findall(r"rms error (\S+)", printed))
    assert best < flat / 10 and stable < direct / 10
    assert "Converged" in printed and "stencils per second" in printed
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    assert abs(len(starfish()[0]) - 363) < 10


def test_planar_mesh_with_an_unused_point(tmp_path):
    points = grid(5, 4)
    stored = np.pad(np.r_[points, [[9, 9]]], ((0, 0), (0, 1)))
    cells = [("line", [[0, 1]]), ("triangle", Delaunay(points).simplices)]
    meshio.write(tmp_path / "square.vtu", meshio.Mesh(stored, cells))
    nodes, boundary = read_mesh(tmp_path / "square.vtu")
    np.testing.assert_array_equal(nodes, points)
    np.testing.assert_array_equal(boundary, (abs(points) == abs(points).max(axis=0)).any(axis=1))


def test_tetrahedra(tmp_path):
    points = np.r_[np.zeros((1, 3)), np.eye(3), [[0.2, 0.2, 0.2]]]
    meshio.write(tmp_path / "one.vtu", meshio.Mesh(points, [("tetra", Delaunay(points).simplices)]))
    assert read_mesh(tmp_path / "one.vtu")[1].tolist() == [True] * 4 + [False]


def test_missing_and_unreadable_files(tmp_path):
    with pytest.raises(SystemExit, match="does not exist"):
        main(["demo", str(tmp_path / "none.msh")])
    (tmp_path / "bad.vtu").write_text("not a mesh")
    with pytest.raises(SystemExit, match="cannot parse.*Export"):
        main(["demo", str(tmp_path / "bad.vtu")])
