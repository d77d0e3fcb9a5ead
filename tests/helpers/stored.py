"""The objects in tests/stored/, each with what to ask of it and the closed form of the answer.

`python tests/helpers/stored.py VERSION` stores them as new files: by pickle, as Equinox's leaves
and by `rj.save`. A file of a released version never changes. Those named "short" hold stencils of
two sizes, as `node_set.stencils` can give, and those named "shared" stencils that share supports.
Those named "smooth" and "fits" hold `smooth_fits` and `later_fits`, and those named "mesh"
`node_sets`.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import rbfjax as rj

FOLDER = Path(__file__).parents[1] / "stored"
LINE = np.linspace(-1, 1, 4)
GRID = np.stack(np.meshgrid(LINE, LINE), axis=-1).reshape(-1, 2)
CLOUD, POINTS = (np.sin(np.arange(2 * n).reshape(n, 2) ** 2) for n in (10, 3))
SPHERE = (
    np.c_[CLOUD, CLOUD[::-1, 0]] / np.linalg.norm(np.c_[CLOUD, CLOUD[::-1, 0]], axis=1)[:, None]
)
TILT = np.array([[1.0, 0, 1], [0, 1, 2]])
PAIRS = np.r_[LINE, LINE + 1e-7]
CAP = np.c_[CLOUD / 30, np.sqrt(1 - ((CLOUD / 30) ** 2).sum(axis=1))]


def plane(x):
    return 1 + 2 * x[:, 0] - x[:, 1]


def traced_fit():
    return eqx.filter_jit(rj.interpolate)(CLOUD, plane(CLOUD), rj.Gaussian(0))


def objects():
    flat, stencils = rj.Gaussian(0), rj.nearest(CLOUD, 10)
    matrix = rj.discretize(rj.Partial(1, 0), stencils, flat)
    return {
        "taylor": rj.interpolate(CLOUD, plane(CLOUD), flat),
        "grid": rj.interpolate(GRID, plane(GRID), flat),
        "chebyshev": rj.interpolate(CLOUD, plane(CLOUD), flat, method=rj.PolarChebyshev()),
        "polynomials": rj.interpolate(CLOUD, plane(CLOUD), rj.Gaussian(0.1), degree=1),
        "least squares": rj.interpolate(GRID, plane(GRID), rj.Matern(1), degree=1, centers=CLOUD),
        "scipy": rj.RBFInterpolator(CLOUD, plane(CLOUD)),
        "neighbors": rj.RBFInterpolator(CLOUD, plane(CLOUD), 8),
        "barycentric": rj.barycentric_interpolate((LINE, LINE), plane(GRID).reshape(4, 4).T, 0),
        "sphere": rj.interpolate(SPHERE, plane(SPHERE), flat, method=rj.SphericalHarmonics()),
        "line": rj.interpolate(PAIRS, 1 + 2 * PAIRS, flat),
        "bessel": rj.interpolate(CLOUD, plane(CLOUD), rj.Bessel(0)),
        "cap": rj.interpolate(CAP, plane(CAP), flat, method=rj.SphericalHarmonics()),
        "traced": traced_fit(),
        "kernels": (rj.Multiquadric(2), rj.InverseQuadratic(2), rj.Wendland(0.1), rj.ThinPlate()),
        "methods": (rj.Taylor(max_degree=6), rj.Direct()),
        "matrix": matrix,
        "transpose": matrix.T,
        "stencils": (2 * rj.Partial(1, 0) + rj.Laplacian(), stencils, flat),
        "boundary": rj.BoundaryConditions(LINE == 1, [[0, 0, 1, -1]]),
    }


def smooth_fits():
    """Kernels other than the Gaussian, which 0.4.0 solved directly, fitted in and outside jit."""
    x, u, fit = CLOUD, plane(CLOUD), eqx.filter_jit(rj.interpolate)
    return {
        "multiquadric": rj.interpolate(x, u, rj.Multiquadric(0.1), degree=1),
        "traced quadric": fit(x, u, rj.InverseQuadratic(0.1), degree=1),
        "traced bessel": fit(x, u, rj.Bessel(2.0), degree=1),
        "quadric least squares": fit(GRID, plane(GRID), rj.Multiquadric(2), degree=1, centers=x),
        "scipy quadric": rj.RBFInterpolator(x, u, kernel="multiquadric", epsilon=0.1, degree=1),
    }


def later_fits():
    x, u, slopes = CLOUD, plane(CLOUD), np.tile([2.0, -1], (10, 1))
    return {
        "flat quadric": rj.interpolate(x, u, rj.Multiquadric(0)),
        "slopes": rj.interpolate(x, u, rj.Gaussian([0.1, 0.2]), gradients=slopes, degree=1),
        "patches": rj.interpolate(GRID, plane(GRID), rj.Polyharmonic(3), patch_size=12),
        "plane": rj.RBFInterpolator(x @ TILT, u),
    }


def node_sets(path):
    """From a file with the square of `mesh_files`, whose left side is a part."""
    found = {"mesh": rj.read_nodes(path)}
    if hasattr(found["mesh"], "surface"):
        k = np.arange(200) + 0.5
        z, angle = 1 - k / 100, k * np.pi * (3 - 5**0.5)
        x = np.c_[np.sqrt(1 - z**2)[:, None] * np.c_[np.cos(angle), np.sin(angle)], z]
        found["tangent stencils"] = rj.NodeSet(x, {}, x, surface=True).stencils(13)
    if hasattr(found["mesh"], "regions"):
        found["regions"] = rj.NodeSet(LINE, {}, regions={"soft": LINE < 0})
    return found


def error(name, found):
    if name == "regions":
        return abs(found.nodes[found.regions["soft"], 0] - LINE[:2]).max()
    if name == "mesh":
        left = found.nodes[found.parts["1"]] - [[0, 0], [0, 1], [0, 2]]
        return abs(left).max() + len(found.groups) + found.surface
    if name == "tangent stencils":
        return abs(found.normals - found.points).max()
    if name == "plane":
        return abs(found(POINTS @ TILT) - plane(POINTS)).max()
    if name == "line":
        return abs(found(PAIRS) - 1 - 2 * PAIRS).max()
    if name == "cap":
        return abs(found(CAP) - plane(CAP)).max()
    if name in ("kernels", "methods"):
        options = [(x, None) if name == "kernels" else (rj.Gaussian(2), x) for x in found]
        op, x = rj.Partial(1, 0), POINTS[0]
        rows = [rj.weights(op, x, CLOUD, k, degree=1, method=method) for k, method in options]
        return abs(np.array(rows) @ plane(CLOUD) - 2).max()
    if name == "sphere":
        return abs(found(SPHERE[:, ::-1]) - plane(SPHERE[:, ::-1])).max()
    if name in ("matrix", "transpose"):
        return abs((found if name == "matrix" else found.T) @ plane(CLOUD) - 2).max()
    if name in ("stencils", "short stencils", "shared stencils"):
        return abs(rj.discretize(*found) @ plane(CLOUD) - 4).max()
    if name == "boundary":
        return abs(found.extend(LINE[:3]) - LINE[[0, 1, 2, 2]]).max()
    return abs(found(POINTS) - plane(POINTS)).max()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found, name = objects(), FOLDER / sys.argv[1]
    with open(f"{name}.pickle", "xb") as file:
        pickle.dump(found, file)
    eqx.tree_serialise_leaves(f"{name}.eqx", found)
    rj.save(f"{name}.npz", found)
