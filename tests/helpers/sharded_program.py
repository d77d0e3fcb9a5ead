"""Prints products, solutions and gradients, on a mesh of all devices if there are several.

Arguments: the number of local devices, and for several processes their count, this one's rank and
the coordinator's port.
"""

import json
import pickle
import sys

import jax
import jax.numpy as jnp
import lineax
import numpy as np

from cluster import join

local, *cluster = map(int, sys.argv[1:])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", local)
if cluster:
    join(*cluster, local)

import rbfjax as rj  # noqa: E402
from domains import jittered_square  # noqa: E402

mesh = jax.make_mesh((jax.device_count(),), ("x",)) if jax.device_count() > 1 else None
nodes = np.random.default_rng(0).uniform(size=(101, 2))
stencils, u = rj.nearest(nodes, 6, mesh=mesh), np.sin(nodes @ [1, 2])


def loss(eps, u):
    operator = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), method=rj.Scattered())
    return jnp.sum(jnp.sin(1e-3 * (operator @ u))), operator


(by_eps, by_u), a = jax.grad(loss, (0, 1), has_aux=True)(2.0, u)
copied = pickle.loads(pickle.dumps(stencils.with_nodes(2 * nodes)))
whole = rj.SparseOperator(nodes, copied.indices[:, :2], 101)
results = {
    "weights": a.weights,
    "product": (whole + u * a - a / 2) @ nodes,
    "transpose": jax.jit(lambda a: a.T @ u)(a),
    "scipy": pickle.loads(pickle.dumps(a)).to_scipy() @ u,
    "points": copied.points,
    "by_eps": by_eps,
    "by_u": by_u,
}
square = jittered_square(48)
options = {"solver": lineax.BiCGStab(1e-12, 1e-12, max_steps=40), "mesh": mesh}
problem = square, rj.Laplacian(), 1.0, rj.Dirichlet(0), rj.Gaussian(1.0)
results["solve_bvp"] = rj.solve_bvp(*problem, **options)
solve = jax.jit(lambda: rj.solve_bvp(*problem, **options))
results["inside_jit"] = results["solve_bvp"] if mesh is None else solve()
if not cluster:  # It is two more solves of the same kind, and long to compile.
    estimate = rj.estimate_error(*problem, **options)
    results["corrected"] = estimate.solution - estimate.error


def system(eps):
    return rj.assemble(square, rj.Laplacian(), rj.Dirichlet(0), rj.Gaussian(eps), **options)


def energy(f):
    solution = system(1.0).solve(f)
    return jnp.sum(solution**2), solution


results["by_f"], results["solution"] = jax.grad(energy, has_aux=True)(1.0)
printed = {name: np.asarray(value).tolist() for name, value in results.items()}
rows = [
    len(shard.data)
    for x in (stencils.indices, jax.tree.leaves(a)[0])
    for shard in x.addressable_shards
]
print(json.dumps({"rows": rows, **printed}))
