import jax
import meshio
import numpy as np
import pytest
import scipy

import rbfjax as rj
from surfaces import FLAT, OPS, errors, surface, torus, wave


@pytest.mark.slow
def test_convergence_on_a_torus():
    coarse, fine = errors(surface(16, 40)), errors(surface(32, 80))
    assert fine.max() < 1e-2 and (coarse > 2**4 * fine).all()


@pytest.mark.slow
def test_an_stl_file_with_mixed_orientations(tmp_path):
    points, normals, triangles = torus(24, 60)
    triangles[::3] = triangles[::3, ::-1]
    meshio.write(tmp_path / "a.stl", meshio.Mesh(points, [("triangle", triangles)]), binary=True)
    found = rj.read_nodes(tmp_path / "a.stl")
    nearest = scipy.spatial.KDTree(points).query(found.nodes)[1]
    assert found.surface and abs(found.normals - normals[nearest]).max() < 0.02
    assert errors(found).max() < 0.03
    assert abs(rj.quadrature(found).sum() / (1.6 * np.pi**2) - 1) < 2e-4


@pytest.mark.slow
def test_rough_normals_cost_little():
    points, normals, _ = torus(24, 60)
    tilted = normals + np.random.default_rng(0).uniform(-0.03, 0.03, normals.shape)
    assert errors(rj.NodeSet(points, {}, tilted, surface=True)).max() < 0.05


def test_diffusion_has_no_growing_mode_and_keeps_its_mass():
    found = surface(16, 40)
    matrix = rj.discretize(OPS[0], found.stencils(25), FLAT).to_scipy().toarray()
    assert np.linalg.eigvals(matrix).real.max() < 1e-9
    (u, exact), weights = wave(found.nodes), rj.quadrature(found)
    step = rj.assemble(found, [rj.Identity(), rj.Diffusion(-0.1)], {}, FLAT)
    assert abs(step.solve(u - 0.1 * exact[:, 0]) - u).max() < 5e-3
    heat = np.exp(found.nodes[:, 0])
    assert abs(weights @ step.solve(heat) / (weights @ heat) - 1) < 1e-3


@pytest.mark.slow
def test_gradients_in_the_nodes_and_eps():
    found = surface(16, 40)
    stencils, u = found.stencils(25), wave(found.nodes)[0]

    def size(scale):
        moved = stencils.with_nodes(scale * found.nodes)
        return abs(rj.discretize(OPS[0], moved, rj.Gaussian(0.5 / scale)) @ u).sum()

    value, slope = jax.value_and_grad(size)(1.0)
    assert abs(slope / value + 2) < 1e-7


@pytest.mark.slow
def test_rows_that_are_far_apart_are_right_or_loud():
    assert errors(surface(24, 60, 0)).max() < 0.03
    with pytest.warns(rj.ConditioningWarning, match="amplify errors"):
        errors(surface(40, 24, 0))


def test_bad_surfaces():
    points, normals, _ = torus(16, 40)
    with pytest.raises(ValueError, match="a normal at every node"):
        rj.NodeSet(points, {}, surface=True)
    with pytest.raises(ValueError, match=r"rj\.SurfaceGradient"):
        rj.discretize(rj.Laplacian(), surface(16, 40).stencils(13), FLAT)
    normals[points[:, 0] > 0] *= -1
    with pytest.warns(rj.ConditioningWarning) as caught:
        rj.NodeSet(points, {}, normals, surface=True).stencils(13)
    assert "normals turn sharply" in str(caught[0].message)
