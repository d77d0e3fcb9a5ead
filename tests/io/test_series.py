from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import rbfjax as rj
from domains import nodes_in

PLATE = nodes_in("plate", 0.2)


def test_a_time_series_on_generated_nodes_has_its_times_and_cells(tmp_path):
    times, x = np.array([0, 0.1, 1 / 3]), PLATE.nodes
    rj.write_fields(
        tmp_path / "a & b.pvd", PLATE, times=times, v=times[:, None, None] * x, y=x[:, 1]
    )
    frames = list(ElementTree.parse(tmp_path / "a & b.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == list(times)
    last = meshio.read(tmp_path / frames[-1].get("file"))
    np.testing.assert_allclose(last.point_data["v"][:, :2], x / 3)
    assert (last.point_data["y"] == x[:, 1]).all()
    corners = x[last.cells_dict["triangle"]]
    assert abs(np.linalg.det(np.diff(corners, axis=1)).sum() / 2 - (4 - 0.16 * np.pi)) < 0.03


def test_a_bad_series_writes_nothing_and_other_formats_may_name_a_field_times(tmp_path):
    with pytest.raises(ValueError, match="needs a list of `times`"):
        rj.write_fields(tmp_path / "a.pvd", PLATE, u=PLATE.nodes)
    with pytest.raises(ValueError, match="`u` has shape"):
        rj.write_fields(tmp_path / "a.pvd", PLATE, times=[0, 1], u=[PLATE.nodes] * 3)
    assert not list(tmp_path.iterdir())
    rj.write_fields(tmp_path / "a.vtu", PLATE, times=PLATE.nodes[:, 0])
    assert "times" in meshio.read(tmp_path / "a.vtu").point_data
