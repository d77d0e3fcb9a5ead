import jax
import numpy as np
import pytest

import rbfjax as rj
from reference import error, exact_weights, laplacian, scattered

NODES, KERNEL, OP = scattered(2, 10), rj.Gaussian(0.5), rj.Laplacian()
MASK = np.arange(10) > 5


def changed(row, value):
    nodes = NODES.copy()
    nodes[row] = value
    return nodes


ENTRIES = {
    "weights": lambda nodes: rj.weights(OP, [0, 0], nodes, KERNEL),
    "matrix": lambda nodes: rj.differentiation_matrix(OP, NODES, nodes, KERNEL),
    "nearest": lambda nodes: rj.nearest(nodes, 5),
    "poisson": lambda nodes: rj.solve_poisson(nodes, MASK, 0, 0, KERNEL, size=5),
}
BAD_NODES = {
    "rows 2 and 7": changed(7, NODES[2]),
    r"`nodes` holds NaN.*\[3, 0\]": changed(3, np.nan),
    "`nodes` holds NaN or infinite": changed(3, np.inf),
    r"transposed: pass `nodes.T`": NODES.T,
    "`nodes` is empty": np.zeros((0, 2)),
    "`nodes` has masked": np.ma.masked_greater(NODES, 0.5),
    "`nodes` is complex": NODES + 1j,
    "`nodes` is not a rectangular": [[0, 1], [2]],
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("message", BAD_NODES)
def test_bad_nodes(entry, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ENTRIES[entry](BAD_NODES[message])


BAD_CALLS = {
    "`eps` is negative": lambda: rj.Gaussian(-1),
    "`eps` holds NaN": lambda: rj.Gaussian(np.nan),
    "`eps` has shape": lambda: rj.discretize(OP, rj.nearest(NODES, 5), rj.Gaussian([1, 2])),
    "3-D, but the nodes are 2-D": lambda: rj.weights(rj.Partial(1, 0, 0), [0, 0], NODES, KERNEL),
    "`op` is": lambda: rj.weights(rj.Laplacian, [0, 0], NODES, KERNEL),
    "`kernel` is": lambda: rj.weights(OP, [0, 0], NODES, 0.5),
    "`method` is": lambda: rj.weights(OP, [0, 0], NODES, KERNEL, method="qr"),
    "`center` has shape": lambda: rj.weights(OP, [0, 0, 0], NODES, KERNEL),
    "pass `points.T`": lambda: rj.differentiation_matrix(OP, NODES.T, NODES, KERNEL),
    "Too few nodes: `size`": lambda: rj.nearest(NODES, 11),
    "Too few nodes: polynomials": lambda: rj.weights(OP, [0, 0], NODES, KERNEL, degree=4),
    "`size` must be a Python integer": lambda: rj.nearest(NODES, 2.5),
    "`power` is 11": lambda: rj.Laplacian(11),
    "`nodes` is traced": lambda: jax.jit(lambda x: rj.NodeSet(x, {}))(NODES),
    "`share` groups": lambda: jax.jit(lambda x: rj.nearest(x, 5, share=2))(NODES),
    "equal to rounding": lambda: rj.weights(OP, [0, 0], changed(7, NODES[2] + 1e-14), KERNEL),
    "singular": lambda: rj.weights(OP, [0, 0], NODES, rj.Gaussian(0), method=rj.Direct()),
    "`on_boundary` must be": lambda: rj.solve_poisson(NODES, [7, 8], 0, 0, KERNEL),
    "marks no node": lambda: rj.solve_poisson(NODES, MASK & False, 0, 0, KERNEL),
    "`f` gives shape": lambda: rj.solve_poisson(NODES, MASK, [1, 2], 0, KERNEL, size=5),
    "`g` holds NaN": lambda: rj.solve_poisson(NODES, MASK, 0, np.nan, KERNEL, size=5),
    "`u` has shape": lambda: rj.SparseOperator(NODES, np.zeros((10, 2), int), 10) @ np.ones(9),
    "`loss` returned shape": lambda: rj.optimize_shape(lambda eps: eps * np.ones(2), 1.0),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_calls(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD_CALLS[message]()


def test_failures_are_loud_under_jit():
    run = jax.jit(lambda nodes, eps: rj.weights(OP, nodes[0], nodes, rj.Gaussian(eps)))
    for message, nodes, eps in [
        ("duplicate", changed(7, NODES[2]), 0.5),
        ("duplicate", changed(7, NODES[2]), 40.0),
        ("NaN", changed(3, np.nan), 0.5),
        ("NaN", NODES, np.inf),
        ("negative", NODES, -0.5),
    ]:
        with pytest.raises(Exception, match=message):
            run(nodes, eps).block_until_ready()
    with pytest.warns(rj.ConditioningWarning):
        jax.jit(lambda x: rj.weights(OP, x[0], x, rj.Gaussian(1e-3), method=rj.Direct()))(NODES)
        jax.effects_barrier()


def test_float64_switched_off():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        rj.weights(OP, [0, 0], NODES, KERNEL)


@pytest.mark.parametrize("convert", [list, np.int32, np.float32, jax.numpy.asarray])
def test_lists_integers_and_float32(convert):
    nodes = np.round(100 * NODES).astype(int)
    found = rj.weights(OP, convert([0, 0]), convert(nodes.tolist()), rj.Gaussian(0.001))
    assert error(found, exact_weights(laplacian(2), [0, 0], nodes, 0.001)) <= 1e-11
