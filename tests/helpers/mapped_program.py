"""Asserts, on two devices, that batches work on an explicit mesh axis and inside `shard_map`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import rbfjax as rj  # noqa: E402
from domains import jittered_square  # noqa: E402

random, mesh = np.random.default_rng(0), jax.make_mesh((2,), ("x",), (AxisType.Explicit,))
system = rj.assemble(jittered_square(6), rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(1.0))


def curvature(x, eps):
    near = x[rj.nearest(x, 8, at=x[:1]).indices[0]]
    w = rj.weights(rj.Laplacian(), x[0], near, rj.Gaussian(eps), method=rj.Scattered())
    return w @ jnp.sin(near[:, 0])


def solution(f, scale):
    return system.solve(scale * f, f**2)


for function, members in (curvature, random.random((4, 12, 2))), (solution, random.random((4, 36))):
    whole, split = jax.vmap(function, (0, None)), PartitionSpec("x")
    mapped = jax.shard_map(whole, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split)
    expected, above, below = (
        np.array([function(x, scale) for x in members]) for scale in (1.0, 1.0001, 0.9999)
    )
    for batch in (whole, mapped):

        def total(scale, members, batch=batch):
            return (found := batch(members, scale)).sum(), found

        with jax.set_mesh(mesh):
            slope, found = jax.jit(jax.grad(total, has_aux=True))(
                1.0, jax.device_put(members, split)
            )
        assert found.sharding.spec[0] == "x"
        np.testing.assert_allclose(found, expected, 1e-9)
        np.testing.assert_allclose(slope, (above - below).sum() / 2e-4, 1e-5)
