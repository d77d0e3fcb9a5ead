"""One small mesh, written in several formats from their specifications."""

import struct

import numpy as np

# The square [0, 2]², point 3 y + x at (x, y).
POINTS = np.array([(x, y, 0.0) for y in range(3) for x in range(3)])
TRIANGLES = np.array([t for k in (0, 1, 3, 4) for t in ((k, k + 1, k + 4), (k, k + 4, k + 3))])
CURVES = {
    "left": [(0, 3), (3, 6)],
    "right": [(2, 5), (5, 8)],
    "bottom": [(0, 1), (1, 2)],
    "top": [(6, 7), (7, 8)],
    "diagonal": [(0, 4)],
}
LABELS = 10 * np.arange(9)[::-1] + 5


def gmsh(version, groups, names=(), *, binary=False, surface=True):
    """`groups` gives some curves their physical tags, and `names` some tags a name."""

    def row(codes, *values):
        if binary:
            return struct.pack("<" + codes, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, rows):
        return b"$%s\n%s\n$End%s\n" % (name, b"".join(rows), name)

    def entity(tag, tags):
        return row(f"i6dQ{len(tags)}iQ", tag, 0, 0, 0, 2, 2, 0, len(tags), *tags, 0)

    blocks = [(1, k + 1, CURVES[c], groups.get(c, [])) for k, c in enumerate(CURVES)]
    blocks += [(2, 1, TRIANGLES, [])] * surface
    listed = [f'1 {tag} "{name}"\n'.encode() for tag, name in dict(names).items()]
    head = [f"{version} {binary:d} 8\n".encode(), row("i", 1) * binary]
    data = section(b"MeshFormat", head) + section(
        b"PhysicalNames", [b"%d\n" % len(listed), *listed]
    )
    nodes = [row("i3d", label, *x) for label, x in zip(LABELS, POINTS, strict=True)]
    if version == "2.2":
        elements = [
            row(f"{6 + len(c)}i", dim, 1, 2, 1, group, tag, *LABELS[[*c]])
            if binary
            else row("", 1, dim, 2, group, tag, *LABELS[[*c]])
            for dim, tag, cells, tags in blocks
            for group in tags or [0]
            for c in cells
        ]
        counted = [b"%d\n" % len(elements), *elements]
        return data + section(b"Nodes", [b"9\n", *nodes]) + section(b"Elements", counted)
    entities = [entity(tag, tags) for _, tag, _, tags in blocks[:5]] + [entity(1, [])]
    data += section(b"Entities", [row("4Q", 0, 5, 1, 0), *entities])
    if new := version == "4.1":
        nodes = [row("4Q", 1, 9, 5, 85), row("3iQ", 2, 1, 0, 9), row("9Q", *LABELS)]
        nodes += [row("3d", *x) for x in POINTS]
    else:
        nodes = [row("2Q", 1, 9), row("3iQ", 1, 2, 0, 9), *nodes]
    elements = [row("4Q", len(blocks), 17, 1, 17) if new else row("2Q", len(blocks), 17)]
    for dim, tag, cells, _ in blocks:
        elements.append(row("3iQ", *((dim, tag) if new else (tag, dim)), dim, len(cells)))
        elements += [row(f"{1 + len(c)}{'Q' if new else 'i'}", 1, *LABELS[[*c]]) for c in cells]
    return data + section(b"Nodes", nodes) + section(b"Elements", elements)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def su2(inlet="inlet"):
    text = "% A square\nNDIME= 2\nNELEM= 8\n" + lines((5, *t) for t in TRIANGLES)
    text += "NPOIN= 9\n" + lines(POINTS[:, :2]) + "NMARK= 2\n"
    for name, curve in ((inlet, "left"), ("1", "right")):
        text += f"MARKER_TAG= {name}\nMARKER_ELEMS= 2\n" + lines((3, *e) for e in CURVES[curve])
    return text


def abaqus(sets):
    """The nodes come in two blocks. Triangle k has the label k + 1."""
    nodes = [(label, *x[:2]) for label, x in zip(LABELS, POINTS, strict=True)]
    cells = lines(((k + 1, *LABELS[t]) for k, t in enumerate(TRIANGLES)), ", ")
    first, second = lines(nodes[:4], ", "), lines(nodes[4:], ", ")
    return f"*Node\n{first}** A comment\n*NODE\n{second}*Element, type=CPE3\n{cells}{sets}"


def polydata(version, binary):
    def array(values, dtype):
        values = np.ravel(values)
        return values.astype(dtype).tobytes() + b"\n" if binary else lines([values]).encode()

    form = "BINARY" if binary else "ASCII"
    data = f"# vtk DataFile Version {version}\nsquare\n{form}\nDATASET POLYDATA\n".encode()
    data += b"POINTS 9 float\n" + array(POINTS, ">f4")
    if version == "4.2":
        return data + b"POLYGONS 8 32\n" + array(np.c_[[3] * 8, TRIANGLES], ">i4")
    data += b"POLYGONS 9 24\nOFFSETS vtktypeint64\n" + array(3 * np.arange(9), ">i8")
    return data + b"CONNECTIVITY vtktypeint64\n" + array(TRIANGLES, ">i8")
