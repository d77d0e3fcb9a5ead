"""Files from VTK's own writers, and ours in VTK's own readers."""

import meshio
import numpy as np
import pytest

import rbfjax as rj

pytestmark = pytest.mark.slow
FLAT_CELLS = (
    "TRIANGLE PIXEL QUADRATIC_TRIANGLE BIQUADRATIC_QUAD LAGRANGE_TRIANGLE LAGRANGE_QUADRILATERAL"
)
SOLID_CELLS = (
    "VOXEL WEDGE PYRAMID QUADRATIC_TETRA QUADRATIC_HEXAHEDRON QUADRATIC_WEDGE "
    "LAGRANGE_TETRAHEDRON LAGRANGE_HEXAHEDRON LAGRANGE_WEDGE"
)


@pytest.fixture(scope="module")
def vtk():
    import vtk

    return vtk


def block_of(vtk, name, order=3):
    """A 2 × 1 (× 1) block. If its cells can bend, its top is the parabola y = 1 + x (2 − x) / 2."""
    from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

    source, is_flat = vtk.vtkCellTypeSource(), name in FLAT_CELLS.split()
    plain = {"PIXEL": "QUAD", "VOXEL": "HEXAHEDRON"}.get(name, name)
    source.SetCellType(getattr(vtk, f"VTK_{plain}"))
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    source.SetOutputPrecision(vtk.vtkAlgorithm.DOUBLE_PRECISION)
    source.Update()
    grid, size = source.GetOutput(), 2.0
    if plain != name:
        image, append = vtk.vtkImageData(), vtk.vtkAppendFilter()
        image.SetDimensions(3, 2, 1 if is_flat else 2)
        append.AddInputData(image)
        append.Update()
        grid = append.GetOutput()
    if "QUADRATIC" in name or "LAGRANGE" in name:
        x = vtk_to_numpy(grid.GetPoints().GetData())
        x[:, 1] += x[:, 0] * (2 - x[:, 0]) / 2 * x[:, 1]
        size += 2 / 3
    words, materials = vtk.vtkStringArray(), numpy_to_vtk(np.arange(grid.GetNumberOfCells()) % 2, 1)
    words.SetName("words")
    materials.SetName("mat_id")
    for _ in range(grid.GetNumberOfCells()):
        words.InsertNextValue("CELLS 1 2")
    grid.GetCellData().AddArray(words)
    grid.GetCellData().AddArray(materials)
    grid.GetFieldData().AddArray(words)
    return grid, size


def written(writer, data, path, *settings):
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for name, *arguments in settings:
        getattr(writer, name)(*arguments)
    assert writer.Write()
    return rj.read_nodes(path)


@pytest.mark.parametrize("name", f"{FLAT_CELLS} {SOLID_CELLS}".split())
def test_every_kind_of_cell_with_its_curved_sides(vtk, name, tmp_path):
    grid, size = block_of(vtk, name)
    for found in (
        written(vtk.vtkXMLUnstructuredGridWriter(), grid, tmp_path / "a.vtu"),
        written(vtk.vtkUnstructuredGridWriter(), grid, tmp_path / "a.vtk"),
        written(
            vtk.vtkUnstructuredGridWriter(),
            grid,
            tmp_path / "a.vtk",
            ["SetFileTypeToBinary"],
            ["SetFileVersion", 42],
        ),
    ):
        assert rj.quadrature(found).sum() == pytest.approx(size, rel=1e-5)
        assert list(found.regions) == ["0", "1"]


@pytest.mark.parametrize(
    "settings",
    [
        [["SetDataModeToAscii"]],
        [["SetDataModeToBinary"]],
        [["SetDataModeToBinary"], ["SetCompressorTypeToNone"], ["SetByteOrderToBigEndian"]],
        [["SetCompressorTypeToNone"]],
        [["SetCompressorTypeToLZMA"], ["SetHeaderTypeToUInt64"]],
        [["EncodeAppendedDataOff"], ["SetBlockSize", 64]],
    ],
)
def test_every_encoding_in_several_pieces(vtk, settings, tmp_path):
    source, writer = vtk.vtkCellTypeSource(), vtk.vtkXMLUnstructuredGridWriter()
    source.SetCellType(vtk.VTK_TRIANGLE)
    source.SetBlocksDimensions(8, 4, 1)
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetNumberOfPieces(3)
    writer.SetFileName(str(path := tmp_path / "a.vtu"))
    for name, *arguments in settings:
        getattr(writer, name)(*arguments)
    assert writer.Write() and path.read_bytes().count(b"<Piece") == 3
    found = rj.read_nodes(path)
    assert len(found.cells["triangle"]) == 64 and found.on_boundary.sum() == 24
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short"):
        rj.read_nodes(path)


def test_surfaces_and_what_stays_unread(vtk, tmp_path):
    cylinder = vtk.vtkCylinderSource()
    cylinder.Update()
    for writer, name in (vtk.vtkXMLPolyDataWriter, "a.vtp"), (vtk.vtkOBJWriter, "a.obj"):
        assert written(writer(), cylinder.GetOutput(), tmp_path / name).nodes.shape == (12, 3)
    for name, cause in ("BEZIER_TRIANGLE", "Bézier"), ("HEXAGONAL_PRISM", "hexagonal prism"):
        with pytest.raises(ValueError, match=f"has {cause} cells"):
            written(vtk.vtkXMLUnstructuredGridWriter(), block_of(vtk, name)[0], tmp_path / "a.vtu")


@pytest.mark.parametrize("kind", ["wedge", "hexahedron", "pyramid", "tetra"])
@pytest.mark.parametrize("mirror", [1, -1])
def test_written_cells_have_positive_volumes(vtk, kind, mirror, tmp_path):
    base = (
        [(0, 0), (1, 0), (0, 1)] if kind in ("wedge", "tetra") else [(0, 0), (1, 0), (1, 1), (0, 1)]
    )
    top = base if kind in ("wedge", "hexahedron") else base[:1]
    points = np.array([(*p, 0.0) for p in base] + [(*p, mirror) for p in top])
    cells = {kind: [np.arange(len(points))]}
    meshio.write_points_cells(tmp_path / "a.msh", points, cells, file_format="gmsh22")
    for name, reader in (
        ("b.vtu", vtk.vtkXMLUnstructuredGridReader()),
        ("b.vtk", vtk.vtkUnstructuredGridReader()),
    ):
        rj.write_fields(tmp_path / name, rj.read_nodes(tmp_path / "a.msh"))
        reader.SetFileName(str(tmp_path / name))
        sizes = vtk.vtkCellSizeFilter()
        sizes.SetInputConnection(reader.GetOutputPort())
        sizes.Update()
        volume = {"wedge": 1 / 2, "hexahedron": 1, "pyramid": 1 / 3, "tetra": 1 / 6}[kind]
        assert sizes.GetOutput().GetCellData().GetArray("Volume").GetValue(0) == pytest.approx(
            volume
        )


def test_files_beside_the_one_asked_for_are_never_the_users(tmp_path):
    import h5py

    nodes = rj.generate_nodes(rj.Polygon([(0, 0), (1, 0), (0, 1)]), 0.5)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["data0"] = [1, 2]
    (tmp_path / "run_0001.vtu").write_text("mine")
    for k in (1, 2):
        u = k * nodes.nodes[:, 0]
        rj.write_fields(tmp_path / "run.xdmf", nodes, u=u)
        rj.write_fields(tmp_path / "run.pvd", nodes, times=[0, 1], u=u)
        assert (meshio.read(tmp_path / "run.xdmf").point_data["u"] == u).all()
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["data0"][:].tolist() == [1, 2]
    assert (tmp_path / "run_0001.vtu").read_text() == "mine"
    ours = {"run.xdmf", "run-1.h5", "run.pvd", "run-1_0000.vtu", "run-1_0001.vtu"}
    assert {path.name for path in tmp_path.iterdir()} == ours | {"run.h5", "run_0001.vtu"}
