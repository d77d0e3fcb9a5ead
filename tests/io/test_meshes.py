import pickle
import sys

import jax
import meshio
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import rbfjax as rj
from mesh_files import LABELS, POINTS, TRIANGLES, abaqus, gmsh, polydata, su2

LEFT, RIGHT, RIM = [0, 3, 6], [2, 5, 8], [0, 1, 2, 3, 5, 6, 7, 8]
REST = [0, 1, 2, 6, 7, 8]
VERSIONS = [(v, binary) for v in ("2.2", "4", "4.1") for binary in (False, True)]
TILT = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()


@pytest.fixture
def read(tmp_path):
    def read(name, content, cells=None, **options):
        """From bytes, text, or points and cells."""
        if cells is not None:
            meshio.write(tmp_path / name, meshio.Mesh(content, cells), **options)
        else:
            (tmp_path / name).write_bytes(content.encode() if type(content) is str else content)
        return rj.read_nodes(tmp_path / name)

    return read


def rows(masks):
    return {name: np.flatnonzero(mask).tolist() for name, mask in masks.items()}


@pytest.mark.parametrize(("version", "binary"), VERSIONS)
def test_gmsh_groups_overlap_run_backwards_and_lie_inside(read, version, binary):
    groups = {"left": [5, -7], "right": [5], "diagonal": [8]}
    found = read("a.msh", gmsh(version, groups, {7: "in let", 8: "wire"}, binary=binary))
    assert rows(found.parts) == {"5": sorted(LEFT + RIGHT), "in let": LEFT, "boundary": REST}
    assert rows(found.groups) == {"wire": [0, 4]} and not found.on_boundary[4]
    np.testing.assert_array_equal(found.nodes, POINTS[:, :2])
    np.testing.assert_array_equal(found.point_labels, LABELS)
    fine = found.refine()
    assert fine.nodes[fine.groups["wire"]].tolist() == [[0, 0], [1, 1], [0.5, 0.5]]
    assert fine.point_numbers.tolist() == [*range(9)] + [-1] * 16


def test_a_tag_called_boundary_keeps_to_its_facets(read):
    found = read("a.msh", gmsh("4.1", {"left": [1]}, {1: "boundary"}))
    assert rows(found.parts) == {"boundary": LEFT, "untagged": [0, 1, 2, 5, 6, 7, 8]}
    assert list(found.refine().parts) == ["boundary", "untagged"]


ENCODINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked": lambda text: text.encode("utf-16-be"),
    "blank line": lambda text: f"\n{text}".encode(),
    "cp1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
}


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_text_as_windows_saves_it(read, encode, tmp_path):
    texts = {
        "a.MSH": gmsh("4.1", {"left": [1]}, {1: "entrée"}).decode(),
        "a.su2": su2("entrée"),
        "a.inp": abaqus("*Nset, nset=entrée\n85, 55, 25\n"),
    }
    for name, text in texts.items():
        assert rows(read(name, encode(text)).parts)["entrée"] == LEFT
    for name in ("a.vtk", "a.vtu", "a.stl"):
        read(name, POINTS, [("triangle", TRIANGLES)], binary=False)
        assert read(name, encode((tmp_path / name).read_text())).on_boundary.sum() == 8


def test_su2_markers(read):
    assert rows(read("a.su2", su2()).parts) == {"inlet": LEFT, "1": RIGHT, "boundary": REST}


def test_abaqus_sets_surfaces_and_an_instance(read):
    sets = (
        "*Element, type=T2D2, elset=Line1\n20, 85, 55\n21, 55, 25\n*Elset, elset=inlet\n20, 21,\n"
        "*Nset, nset=inlet, generate\n25, 85, 30\n*Nset, nset=probe\n45\n*End Part\n"
        "*Assembly\n*Instance, name=I, part=P\n1., 0., 0.\n*End Instance\n*Node\n85, 9., 9., 9.\n"
        "*Elset, elset=_s, internal, instance=I\n3, 7\n*Surface, type=ELEMENT, name=load\n_S, S2\n"
    )
    found = read("a.inp", "*Part, name=P\n" + abaqus(sets))
    assert rows(found.parts) == {"inlet": LEFT, "load": RIGHT, "boundary": REST}
    assert rows(found.groups) == {"Line1": LEFT, "probe": [4]}
    np.testing.assert_array_equal(found.nodes, POINTS[:, :2] + [1, 0])


@pytest.mark.parametrize("version", ["4.2", "5.1"])
@pytest.mark.parametrize("binary", [False, True])
def test_polydata(read, version, binary):
    found = read("a.vtk", polydata(version, binary))
    assert rows(found.parts) == {"boundary": RIM}
    np.testing.assert_array_equal(found.cells["triangle"], TRIANGLES)


@pytest.mark.parametrize("gap", [0, 1e-13, -1e-9])
def test_a_seam_of_repeated_vertices_closes(read, gap):
    points = np.r_[[[9, 9, 9]], POINTS, POINTS + [2 + gap, 0, 0]]
    found = read("a.vtu", points, [("triangle", np.r_[TRIANGLES + 1, TRIANGLES + 10])])
    assert found.nodes[~found.on_boundary][:, 0] == pytest.approx([1, 2, 3])
    np.testing.assert_array_equal(points[found.point_numbers, :2], found.nodes)


def test_a_slot_and_a_thin_strip_stay_and_an_unjoined_seam_warns(read):
    cells = [("triangle", np.r_[TRIANGLES, TRIANGLES + 9])]
    assert read("a.vtu", np.r_[POINTS, POINTS + [2.01, 0, 0]], cells).on_boundary.sum() == 16
    strip = read("a.vtu", POINTS * [1, 1e-9, 0], [("triangle", TRIANGLES)])
    assert strip.nodes.shape == (9, 2) and rows(strip.parts) == {"boundary": RIM}
    with pytest.warns(UserWarning, match="seam counts as a wall"):
        read("a.vtu", np.r_[POINTS, POINTS + [2, 0.3, 0]], cells)


def test_repeated_and_collapsed_cells_leave_the_boundary(read):
    cells = [("triangle", np.r_[TRIANGLES[1:], TRIANGLES[1:, ::-1], [[0, 0, 1]]])]
    found = read("a.vtu", POINTS, [*cells, ("quad", [[0, 1, 4, 4]])])
    assert rows(found.parts) == {"boundary": RIM} and found.normals[1].tolist() == [0, -1]


def test_flat_meshes_with_noise_or_a_tilt(read, tmp_path):
    noisy = POINTS + np.random.default_rng(0).normal(size=(9, 1)) * [0, 0, 1e-9]
    cells = [("triangle", TRIANGLES)]
    np.testing.assert_array_equal(read("a.vtu", noisy, cells).nodes, POINTS[:, :2])
    found = read("a.vtu", tilted := noisy @ TILT + 5, cells)
    offsets = found.nodes - found.nodes[0]
    np.testing.assert_allclose(offsets @ offsets.T, POINTS @ POINTS.T, atol=1e-8)
    rj.write_fields(tmp_path / "b.vtu", found, offsets=offsets)
    written = meshio.read(tmp_path / "b.vtu")
    np.testing.assert_allclose(written.points, tilted, atol=1e-8)
    np.testing.assert_allclose(written.point_data["offsets"], tilted - tilted[0], atol=1e-8)


def test_a_path_from_home(read, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    rj.write_fields("~/b.vtu", read("a.su2", su2()))
    assert len(rj.read_nodes("~/b.vtu").nodes) == 9


@pytest.mark.parametrize("name", ["a.vtk", "a.msh", "a.stl", "a.ply", "a.dat", "a.mdpa", "a.su2"])
def test_a_file_cut_short_never_gives_part_of_the_mesh(read, name, tmp_path):
    if name in ("a.msh", "a.su2"):
        read(name, su2() if name == "a.su2" else gmsh("4.1", {}, binary=True))
    else:
        read(name, POINTS, [("triangle", TRIANGLES)])
    whole, refused = (tmp_path / name).read_bytes(), 0
    for length in range(0, len(whole), 5):
        try:
            assert len(read(name, whole[:length]).cells["triangle"]) == 8
        except ValueError:
            refused += 1
    assert refused > len(whole) / 8


CAUSES = {
    "is empty": ("a.msh", " \n"),
    "surfaces were not saved": ("a.msh", gmsh("4.1", {"left": [1]}, surface=False)),
    "is cut short": ("a.msh", gmsh("2.2", {})[:-60]),
    "'2,0' among its numbers": ("a.msh", gmsh("2.2", {}).replace(b" 2.0", b" 2,0")),
    "uses node 85, but": ("a.msh", gmsh("2.2", {}).replace(b"\n85 ", b"\n86 ")),
    "is a spreadsheet": ("a.xlsx", "PK"),
    "list of points": ("a.dat", "0 1\n2 3\n4 5\n"),
    "is a geometry": ("a.geo", "Point(1) = {0, 0, 0};"),
    "no known format": ("a.grid", "grid"),
    "2 instances": ("a.inp", "*Instance, part=P\n*End Instance\n" * 2),
    r"no cells.*rj\.NodeSet": ("a.vtu", POINTS, [("vertex", [[0]])]),
    "not flat": ("a.vtu", POINTS + POINTS[:, :1] ** 2 * [0, 0, 1], [("triangle", TRIANGLES)]),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_the_cause_is_named(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(*CAUSES[cause])


def test_binary_lists_of_points_lead_to_node_sets(tmp_path):
    np.save(tmp_path / "a.npy", POINTS)
    savemat(tmp_path / "a.mat", {"x": POINTS})
    for name in ("a.npy", "a.mat"):
        with pytest.raises(ValueError, match=r"list of points.*rj\.NodeSet"):
            rj.read_nodes(tmp_path / name)


def test_h5py_is_named(read, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "h5py", None)
    item = '<DataItem Dimensions="9 3" Format="HDF">a.h5:/x</DataItem>'
    grid = f'<Grid><Geometry GeometryType="XYZ">{item}</Geometry></Grid>'
    with pytest.raises(ImportError, match="pip install h5py"):
        read("a.xdmf", f'<Xdmf Version="3.0"><Domain>{grid}</Domain></Xdmf>')
    with pytest.raises(ImportError, match="pip install h5py"):
        read("a.med", b"\x89HDF\r\n\x1a\n\0")
    with pytest.raises(ImportError, match="pip install h5py"):
        rj.write_fields(tmp_path / "a.xdmf", read("a.su2", su2()))


@pytest.mark.parametrize("name", ["b.vtu", "b.vtk", "b.msh"])
def test_fields_come_back_with_the_cells(read, name, tmp_path):
    found, u = read("a.su2", su2()), np.arange(9) / 7
    fields = {"u": jax.device_put(u), "v": found.nodes, "s": np.eye(2) * u[:, None, None]}
    rj.write_fields(tmp_path / name, found, **fields, z=1j * u, inlet=found.parts["inlet"])
    written = meshio.read(tmp_path / name, "gmsh" if name == "b.msh" else None)
    np.testing.assert_array_equal(written.cells_dict["triangle"], TRIANGLES)
    expected = {"u": u, "v": POINTS, "z_imag": u, "inlet": np.isin(range(9), LEFT)}
    for key, values in (expected | {"s": np.outer(u, np.diag([1, 1, 0]))}).items():
        np.testing.assert_array_equal(written.point_data[key], values)


def test_tetrahedra_are_written_with_positive_volumes(read, tmp_path):
    points = np.r_[np.zeros((1, 3)), np.eye(3), np.ones((1, 3))]
    found = read("a.vtu", points, [("tetra", [[0, 2, 1, 3], [1, 2, 3, 4]])])
    rj.write_fields(tmp_path / "b.vtu", found)
    corners = points[meshio.read(tmp_path / "b.vtu").cells_dict["tetra"]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx([1, 2])


def test_nodes_without_cells_and_bad_fields(tmp_path):
    rod, path = rj.NodeSet([0, 1, 3], {}), tmp_path / "a.vtu"
    rj.write_fields(path, rod, u=[1, np.nan, 2])
    with pytest.raises(ValueError, match="`u` has shape"):
        rj.write_fields(path, rod, u=[1, 2])
    with pytest.raises(ValueError, match="one of the endings"):
        rj.write_fields(tmp_path / "a.stl", rod, u=[1, 2, 3])
    with pytest.raises(TypeError, match="`u` is traced"):
        jax.jit(lambda u: rj.write_fields(path, rod, u=u))(np.ones(3))
    written = meshio.read(path)
    assert written.points[:, 0].tolist() == [0, 1, 3] and len(written.cells_dict["vertex"]) == 3
    np.testing.assert_array_equal(written.point_data["u"], [1, np.nan, 2])
    assert list(tmp_path.iterdir()) == [path]


def test_a_stored_node_set_keeps_its_mesh(read, tmp_path):
    found = read("a.msh", gmsh("4.1", {"left": [1], "diagonal": [2]}))
    rj.save(tmp_path / "a.npz", found)
    for again in (rj.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(found))):
        assert repr(again.refine()) == repr(found.refine()) and again.point_labels[0] == 85


def test_parts_named_by_the_user(read, tmp_path):
    read("a.msh", gmsh("4.1", {"left": [5], "right": [5]}))
    found = rj.read_nodes(tmp_path / "a.msh", parts={"east": lambda x: x[:, 0] == 2})
    assert rows(found.parts) == {"east": RIGHT, "5": LEFT, "boundary": REST}
    assert (found.normals[RIGHT] == [1, 0]).all() and found.refine().parts["east"].sum() == 5
