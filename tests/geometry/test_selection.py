import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import rbfjax as rj
from domains import cube_mesh, nodes_in, polar_grid, tensor_grid, wave

LINE = np.linspace(0, 1, 22)


def rays(node_set, size):
    x = node_set.nodes
    return np.broadcast_arrays(x[:, None], x[np.asarray(node_set.stencils(size).indices)])


def rightmost(node_set, stencils, eps):
    inner = ~node_set.on_boundary
    matrix = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).to_scipy()
    return np.linalg.eigvals(matrix[inner][:, inner].toarray()).real.max()


@pytest.mark.parametrize("with_normals", [True, False])
def test_no_stencil_crosses_a_slot(with_normals):
    slot = nodes_in("slot", 0.1)
    start, end = rays(slot if with_normals else rj.NodeSet(slot.nodes, slot.parts), 25)
    crossing = start[..., 1] * end[..., 1] < 0
    (x0, y0), (x1, y1) = start[crossing].T, end[crossing].T
    assert crossing.any() and (x0 + (x1 - x0) * y0 / (y0 - y1)).max() < 1e-9 + 0.1 * (
        not with_normals
    )


def test_no_stencil_crosses_a_hole_or_a_corner():
    def along(name):
        start, end = rays(nodes_in(name, 0.1), 25)
        return start + np.linspace(0, 1, 50)[:, None, None, None] * (end - start)

    assert np.linalg.norm(along("pinhole"), axis=-1).min() > 0.06
    assert (along("L") * [1, -1]).min(axis=-1).max() < 1e-9


def test_no_stencil_crosses_a_wall_in_3d_or_a_gap_in_1d():
    for block in (tensor_grid(LINE), tensor_grid(*[LINE[::4]] * 3)):
        other = block.nodes + (1.001 * block.nodes.max()) * np.eye(block.nodes.shape[1])[0]
        both = {"boundary": np.tile(block.on_boundary, 2)}
        pair = rj.NodeSet(np.r_[block.nodes, other], both, np.r_[block.normals, block.normals])
        side = np.asarray(pair.stencils(7 if len(other) < 30 else 27).indices) >= len(other)
        assert (side == side[:, :1]).all()


def test_too_few_nodes_in_sight_warn():
    pair = rj.NodeSet([0, 1, 2, 2.1, 3, 4], {"ends": [1, 0, 1, 1, 0, 1]}, [-1, 0, 1, -1, 0, 1])
    with pytest.warns(rj.ConditioningWarning, match="reach across.*smaller `size`"):
        rj.solve_bvp(pair, rj.Laplacian(), 1, rj.Dirichlet(0), rj.Polyharmonic(3), size=5)


def test_most_stencils_stay_the_nearest():
    disc = nodes_in("disc", 0.06)
    chosen, nearest = disc.stencils(25).indices, rj.nearest(disc.nodes, 25).indices
    assert 0.85 < np.mean((np.asarray(chosen) == np.asarray(nearest)).all(axis=1)) < 1


def test_the_laplacian_has_no_growing_mode_where_nearest_stencils_have():
    plate = nodes_in("plate", 0.1)
    assert rightmost(plate, rj.nearest(plate.nodes, 25), 0) > 0
    assert max(rightmost(plate, plate.stencils(25), eps) for eps in (0, 0.3, 1, 3)) < 0


def random_nodes():
    edge = tensor_grid(LINE, LINE)
    x = np.r_[edge.nodes[edge.on_boundary], np.random.default_rng(0).uniform(size=(400, 2))]
    return rj.NodeSet(x, {"boundary": np.arange(len(x)) < edge.on_boundary.sum()})


SETS = {
    "starfish": (lambda: nodes_in("starfish", 0.0845), (15, 21, 35)),
    "slot": (lambda: nodes_in("slot", 0.1), (15, 21, 35)),
    "thin": (lambda: nodes_in("thin", 0.02), (21, 25)),
    "random": (random_nodes, (21, 25)),
    "graded grid": (lambda: tensor_grid(LINE**2, LINE**2), (15, 25)),
    "stretched grid": (lambda: tensor_grid(LINE[::2], LINE / 50), (15, 25)),
    "ball": (lambda: nodes_in("ball", 0.2), (20, 45)),
    "mesh": (lambda: cube_mesh().refine(), (20, 45)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_no_growing_modes(name):
    node_set, sizes = SETS[name][0](), SETS[name][1]
    assert max(rightmost(node_set, node_set.stencils(n), e) for n in sizes for e in (0, 1)) < 0


@pytest.mark.parametrize("make", [lambda: tensor_grid(LINE[::2], LINE / 50), polar_grid])
def test_stencils_carry_the_polynomials(make):
    node_set = make()
    x = node_set.nodes[np.asarray(node_set.stencils(25, degree=3).indices)]
    x = (x - x[:, :1]) / np.ptp(x, axis=1, keepdims=True)
    cubics = np.stack([x[..., 0] ** i * x[..., 1] ** j for i in range(4) for j in range(4 - i)], -1)
    assert np.linalg.svd(cubics, compute_uv=False).min() > 1e-6


@pytest.mark.slow
def test_short_rows_work_like_the_others(tmp_path):
    thin = nodes_in("thin", 0.02)
    stencils, (u, _, f) = thin.stencils(25), wave(thin.nodes)
    assert len(stencils.sizes) > 1
    rj.save(tmp_path / "stencils.npz", stencils)

    def laplacian(stencils, eps, **options):
        return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), **options) @ u

    eps, inner = np.linspace(0.5, 1, len(u)), ~thin.on_boundary
    found = laplacian(stencils, eps)
    assert abs(found - f)[inner].max() < 1e-2
    for copy in (rj.load(tmp_path / "stencils.npz"), pickle.loads(pickle.dumps(stencils))):
        np.testing.assert_array_equal(laplacian(copy, eps), found)
    mesh = jax.sharding.Mesh(jax.devices(), "rows")
    for other in (eqx.filter_jit(laplacian)(stencils, eps), laplacian(stencils, eps, mesh=mesh)):
        np.testing.assert_allclose(other[inner], found[inner], atol=1e-6)
