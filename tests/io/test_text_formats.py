"""Tables of points, and the keywords of Abaqus, Medit, MFEM and OBJ."""

import numpy as np
import pytest

import rbfjax as rj
from outlines import circle

POINTS = [[0.25, 1200.5], [1.5, -2.75], [1000.125, 0.5]]
QUAD = "*ELEMENT, TYPE=CPS4, ELSET=E\n1, 1, 2, 3, 4\n"
NODES = "1, 0., 0.\n2, 2.D0, 0.\n3, .2d1, 1.\n4, , 1.\n"


@pytest.fixture
def read(tmp_path):
    def reading(name, text, encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return rj.read_nodes(tmp_path / name, **options)

    return reading


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.25 1200.5\n  1.5\t-2.75\n1.000125e3 .5", "utf-8"),
        ("# x y\n0.25 1200.5\n1.5 -2.75\n# a note\n1000.125 0.5\n", "utf-8"),
        (
            "sep=;\r\nHöhe 2024;\r\n;\r\nY (m);X (m);\r\n"
            "1.200,5;0,25;\r\n-2,75;1,5;\r\n;;\r\n0,5;1.000,125;\r\n",
            "cp1252",
        ),
        (
            'id,x,y\n,m,m\n1,0.25,"1,200.5"\n2,1.5,(2.75)\n3,"1,000.125",0.5\nTotal,1001.875,1198.25\n',
            "utf-8-sig",
        ),
        (
            "Points:0\tPoints:1\tPoints:2\n0,25\t1 200,5\t0\n1,5\t−2,75\t0\n1000,125\t0,5\t0\n",
            "utf-16",
        ),
        (",0,1\n0,0.25,1200.5\n1,1.5,-2.75\n2,1000.125,0.5\n", "utf-8"),
    ],
)
def test_a_table_however_it_was_saved(read, text, encoding):
    assert read("a.csv", text, encoding).nodes.tolist() == POINTS


def test_a_tables_other_columns(read, tmp_path):
    text = "x,y,z,nx,ny,part,site\n0,0,5,-1,0,left,a\n1,0,,0,0,,b\n2,1,7,2,0,,c\n"
    rj.save(
        tmp_path / "set",
        read("a.txt", text, columns=["x", 1], parts={"low": lambda x: x[:, 0] == 1}),
    )
    found = rj.load(tmp_path / "set")
    assert {k: np.flatnonzero(m).tolist() for k, m in found.parts.items()} == {
        "low": [1],
        "left": [0],
        "boundary": [2],
    }
    assert found.normals.tolist() == [[-1, 0], [0, 0], [1, 0]]
    np.testing.assert_array_equal(found.point_data["z"], [5, np.nan, 7])
    assert found.point_data["site"].tolist() == list("abc")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n#REF!,1\n2,3\n4,5\n", "'#REF!' in line 2, column 'x'"),
        ("1,2\n3,\n5,6\n", "'' in line 2"),
        ("x\ty\n1,234\t5\n6\t7\n", "decimals or thousands"),
        ("x,y\n0,5,1,5\n2,5,3,5\n", "more numbers in line 2"),
        ("1 2 3 4\n5 6 7 9\n", "pass `columns`"),
        ("1 .5 .1\n2 .7 .3\n3 .2 .2\n", "pass `columns`"),
    ],
)
def test_a_doubtful_table_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read("a.csv", text)


def test_abaqus_coordinate_systems_and_data_from_another_file(read, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES)
    found = read("a.inp", "*SYSTEM\n10.,0.,0., 10.,1.,0.\n*NODE,\n INPUT=nodes.txt\n" + QUAD)
    assert found.nodes.tolist() == [[10, 0], [10, 2], [9, 2], [9, 0]]
    text = "*SYSTEM\n0,0,0, 1,0,0\n0,-1,0\n*NODE, SYSTEM=C\n1,1,0\n2,2,0\n3,2,30\n"
    text += "*SYSTEM\n*NODE\n4,0,-1\n"
    np.testing.assert_allclose(
        read("a.inp", text + QUAD).nodes, [[1, 0], [2, 0], [3**0.5, -1], [0, -1]]
    )


def test_abaqus_generates_elements_or_names_the_keyword(read):
    nodes = "".join(f"{1 + i + 10 * j}, {i}, {j}\n" for i in range(4) for j in range(3))
    text = f"*NODE\n{nodes}*ELEMENT, TYPE=CPS4\n1,1,2,12,11\n*ELGEN, ELSET=E\n1,3,,,2,10,5\n"
    found = read("a.inp", text)
    assert (
        len(found.cells["quad"]) == 6 and found.regions["E"].all() and found.on_boundary.sum() == 10
    )
    for keyword in "*NMAP, NSET=A, TYPE=SCALE", "*Ncopy", "*NODE, SYSTEM=S\n99,1,1,1":
        with pytest.raises(ValueError, match=rf"\{keyword[:5].upper()}.*not applied"):
            read("a.inp", f"{text}{keyword}\n")


def test_medit_with_counts_beside_keywords_and_sections_of_no_use(read):
    text = (
        "MeshVersionFormatted 2\nDimension\n2\nVertices 4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n"
        "Corners 1 1\n"
        "Edges\n2\n1 2 3\n2 3 4\nRequiredEdges\n1\n1\nTriangles 2\n1 2 3 0\n1 3 4 0\nEnd\n"
    )
    assert {k: m.sum() for k, m in read("a.mesh", text).parts.items()} == {
        "3": 2,
        "4": 2,
        "boundary": 3,
    }


def test_mfem_with_a_curved_side(read):
    head = "MFEM mesh v1.0\n# A note\ndimension\n2\nelements\n1\n7 2 0 1 2\n"
    head += "boundary\n1\n3 1 1 2\nvertices\n3\n"
    assert rj.quadrature(read("a.mesh", head + "2\n0 0\n1 0\n0 1\n")).sum() == pytest.approx(0.5)
    space = "nodes\nFiniteElementSpace\nFiniteElementCollection: H1_2D_P2\nVDim: 2\nOrdering: 0\n"
    found = read("a.mesh", head + space + "0 1 0 .5 .75 0\n0 0 1 0 .75 .5\n")
    assert rj.quadrature(found).sum() == pytest.approx(0.5 + 1 / 3)
    assert list(found.regions) == ["7"] and found.parts["3"].tolist() == [False, True, True]
    with pytest.raises(ValueError, match="is an MFEM NURBS mesh v1.0, which is not read"):
        read("a.mesh", "MFEM NURBS mesh v1.0\ndimension\n2\n")


def test_obj_with_textures_and_indices_from_the_end(read):
    text = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1 1 0 0\nvt 0 0\nvn 0 0 1\n"
    found = read(
        "a.obj", text + "f 1/1 3/1 2/1\nf 1//1 2//1 4//1\nf -4/1/1 -1/1/1 -2/1/1\nf 2 3 4\n"
    )
    assert found.surface and rj.quadrature(found).sum() == pytest.approx(1.5 + 0.75**0.5)


def test_second_order_cells_keep_their_curved_sides(read, tmp_path):
    """Six triangles of a disc, whose rim is parabolas."""
    rim = circle(np.pi / 6 * np.arange(12))
    nodes = "".join(f"{k}, {x}, {y}\n" for k, (x, y) in enumerate([*rim, *rim[::2] / 2, (0, 0)], 1))
    rows = [
        (k + 1, 19, 2 * k + 1, (2 * k + 2) % 12 + 1, 13 + k, 2 * k + 2, 13 + (k + 1) % 6)
        for k in range(6)
    ]
    cells = "".join(", ".join(map(str, row)) + "\n" for row in rows)
    rj.save(tmp_path / "set", read("a.inp", f"*NODE\n{nodes}*ELEMENT, TYPE=CPS6\n{cells}"))
    found, area = rj.load(tmp_path / "set"), 1.5 * 3**0.5 + 4 * (1 - 0.75**0.5)
    assert len(found.nodes) == 7
    for each in found, found.refine().refine(), found.refine(found.nodes[:, 0] > 0.9):
        assert rj.quadrature(each).sum() == pytest.approx(area, rel=1e-10)
    finer = found.refine()
    assert abs(np.hypot(*finer.nodes[finer.on_boundary].T) - 1).max() < 1e-14
    assert abs(finer.normals - finer.nodes)[finer.on_boundary].max() < 1e-12
