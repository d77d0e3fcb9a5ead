"""Asserts, on two devices, that results follow their inputs and the user's meshes."""

import contextlib

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import rbfjax as rj  # noqa: E402
from domains import jittered_square  # noqa: E402

square = jittered_square(10)
nodes, kernel = square.nodes, rj.Gaussian(1.0)
stencils, u = rj.nearest(nodes, 6, at=nodes[:99]), np.sin(nodes[:, 0])


def laplacian(eps, stencils=stencils, **options):
    return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), **options)


def solution(f, **options):
    return rj.solve_bvp(square, rj.Laplacian(), f, rj.Dirichlet(0), kernel, size=13, **options)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(np.asarray(expected)).max())


product, solved = laplacian(1.0) @ u, solution(u)
slope = jax.grad(lambda eps: (laplacian(eps) @ u).sum())(1.0)

second = jax.devices()[1]
moved, there, field = jax.device_put((stencils, nodes, u), second)
for result in (
    laplacian(1.0, moved).weights,
    laplacian(jax.device_put(1.0, second)).weights,
    jax.grad(lambda eps: laplacian(eps, moved).weights.sum())(1.0),
    rj.nearest(there, 6).indices,
    rj.weights(rj.Laplacian(), nodes[0], there[::17], kernel),
    rj.interpolate(nodes[::17], field[::17], kernel)(nodes),
    solution(field),
):
    assert result.devices() == {second}
with pytest.raises(ValueError, match="different devices.*jax.device_put"):
    laplacian(jax.device_put(1.0, jax.devices()[0]), moved)

explicit, automatic = jax.make_mesh((2,), ("x",)), Mesh(jax.devices(), "x")
for mesh, is_set in (explicit, True), (explicit, False), (automatic, True):
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        split = jax.device_put(u, NamedSharding(mesh, PartitionSpec("x")))
        operator = laplacian(1.0, mesh=mesh)
        assert jax.tree.leaves(operator)[0].sharding.spec[0] == "x"
        assert_close(operator @ split, product)
        assert_close(laplacian(1.0) @ split, product)
        assert_close(solution(split, mesh=mesh), solved)
        gradient = jax.grad(lambda eps, u, mesh=mesh: (laplacian(eps, mesh=mesh) @ u).sum())
        assert_close((jax.jit(gradient) if is_set else gradient)(1.0, split), slope)

shared = rj.nearest(nodes, 6, share=3)
assert_close(laplacian(1.0, shared, mesh=automatic) @ u, laplacian(1.0, shared) @ u)
with jax.set_mesh(explicit), pytest.raises(ValueError, match="`mesh` is.*jax.set_mesh has set"):
    laplacian(1.0, mesh=Mesh(jax.devices(), "rows"))
