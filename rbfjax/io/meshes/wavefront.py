"""Wavefront's OBJ files: their vertices and faces, whatever textures and normals those have."""

import re

import numpy as np

from .contents import Block, Contents, Unreadable, by_value, polygon_fans
from .text import require_last_line


def read_obj(data: bytes) -> Contents:
    points, faces = [], []
    for line in re.sub(r"#.*", "", data.decode().replace("\\\n", " ")).split("\n"):
        keyword, *words = line.split() or [""]
        if keyword == "v":
            points.append([*map(float, words[:3]), 0.0][:3])
        elif keyword == "f":  # A negative index counts back from the latest vertex.
            indices = (int(word.partition("/")[0]) for word in words)
            faces.append([k - 1 if k > 0 else k + len(points) for k in indices])
        elif keyword == "surf":
            raise Unreadable("has free-form surfaces. Export it as triangles.")
    contents = Contents(np.array(points).reshape(-1, 3), [])
    for size, rows in by_value(np.array([len(face) for face in faces], int)):
        polygons = np.array([faces[row] for row in rows])
        if size < 3 or not 0 <= polygons.min() <= polygons.max() < len(points):
            raise Unreadable(
                "has a face that is cut short, or lacks its vertices. Export it again."
            )
        polygons = polygon_fans(contents.points, polygons).reshape(-1, 3) if size > 4 else polygons
        contents.blocks.append(Block.of("polygon", polygons))
    require_last_line(data, len(points), [block.corners for block in contents.blocks])
    return contents
