import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from reference import balls, error, exact_matrix, exact_weights, grid, laplacian, scattered

REACHES = [0.0, 1e-8, 1e-3, 0.3, 1.0, 1.6, 2.2, 3.0, 5.0, 13.0, 50.0]
CHEBYSHEV = rj.PolarChebyshev()


def worst(center, nodes, reaches, exact_center=None, exact_nodes=None, **options):
    """The largest error of the Laplacian's weights over values of εR."""
    radius, dim = np.linalg.norm(nodes - center, axis=1).max(), nodes.shape[1]
    ideal = (center, nodes) if exact_nodes is None else (exact_center, exact_nodes)
    return max(
        error(
            rj.weights(rj.Laplacian(), center, nodes, rj.Gaussian(reach / radius), **options),
            exact_weights(laplacian(dim), *ideal, reach / radius),
        )
        for reach in reaches
    )


@pytest.mark.parametrize(
    ("dim", "n", "method"),
    [
        (1, 15, None),
        (2, 28, None),
        (2, 56, None),
        pytest.param(2, 105, None, marks=pytest.mark.slow),
        (3, 56, None),
    ]
    + [
        (1, 15, CHEBYSHEV),
        pytest.param(2, 56, CHEBYSHEV, marks=pytest.mark.slow),
        pytest.param(3, 35, CHEBYSHEV, marks=pytest.mark.slow),
    ]
    + [pytest.param(3, 105, None, marks=pytest.mark.slow)],
)
def test_scattered_nodes_at_every_eps(dim, n, method):
    nodes = scattered(dim, n)
    reaches = REACHES if n <= 56 else [0.0, 1.0, 3.0, 50.0]
    assert worst(nodes[0], nodes, reaches, method=method) <= (1e-11 if n <= 56 else 1e-9)


@pytest.mark.slow
def test_long_1d_stencils_are_right_or_say_so():
    nodes = scattered(1, 56)
    assert worst(nodes[0], nodes, [0.0, 1e-8, 1.0, 3.0, 15.0, 50.0]) <= 1e-11
    with pytest.warns(rj.ConditioningWarning):
        rj.weights(rj.Laplacian(), nodes[0], nodes, rj.Gaussian(7.0))


@pytest.mark.parametrize(
    ("counts", "method"),
    [((3, 3), None), ((5, 5), None), ((7, 7), None), ((3, 3, 3), None), ((5, 5), CHEBYSHEV)],
)
def test_true_limit_on_grids_at_centre_edge_and_corner(counts, method):
    nodes = grid(*counts)
    for center in nodes[[len(nodes) // 2, counts[-1] // 2, 0]]:
        assert worst(center, nodes, [0.0, 1e-3, 1.0, 3.0], method=method) <= 1e-10


def turned(angle):
    return [[angle.cos(), angle.sin()], [-angle.sin(), angle.cos()]]


LATTICES = {
    "stretched": ((7, 7), [[1, 0], [0, arb(1) / 10]]),
    "very stretched": ((5, 5), [[1000, 0], [0, arb(1) / 1000]]),
    "sheared": ((7, 7), [[1, 0], [arb(3) / 10, 1]]),
    "hexagonal": ((7, 7), [[1, 0], [0.5, arb(3).sqrt() / 2]]),
    "rotated": ((5, 5), turned(arb(0.4))),
    "line": ((17,), [[arb(0.6).cos(), arb(0.6).sin()]]),
    "line in 3-D": ((9,), [[arb(1) / 3, arb(2) / 3, arb(2) / 3]]),
    "plane in 3-D": ((5, 5), [[arb(3) / 5, 0, arb(4) / 5], [0, 1, 0]]),
}


@pytest.mark.parametrize("name", LATTICES)
def test_true_limit_on_the_ideal_lattice(name):
    counts, vectors = LATTICES[name]
    ideal = np.array(balls(grid(*counts)), object) @ np.array(balls(vectors), object)
    nodes = ideal.astype(float)
    for i in (len(nodes) // 2, 1, 0):
        assert worst(nodes[i], nodes, [0.0, 1e-3, 1.0], ideal[i], ideal) <= 1e-10


@pytest.mark.parametrize(
    ("nodes", "tolerance"),
    [
        (grid(5, 5) * 0.4 + [5e5, 4e6], 1e-7),
        ((grid(5, 5) * 0.4 + 0.3).astype(np.float32), 1e-5),
        (grid(5, 5) * 0.4 + 17 - 17, 1e-10),
    ],
)
def test_rounded_coordinates_still_count_as_a_grid(nodes, tolerance):
    for eps in (0.0, 0.05):
        found = rj.weights(rj.Laplacian(), nodes[12], nodes, rj.Gaussian(eps))
        ideal = exact_weights(laplacian(2), [0, 0], grid(5, 5), eps * 0.4) / 0.4**2
        assert error(found, ideal) <= tolerance


@pytest.mark.parametrize(("scale", "shift"), [(1e-50, 0), (1e50, 0), (1e-3, 7), (30, 4e6)])
def test_any_units_and_place(scale, shift):
    nodes = scattered(2, 28) * scale + shift
    assert worst(nodes[0], nodes, [1e-8, 1.0, 10.0]) <= 1e-11


@pytest.mark.parametrize("method", [None, CHEBYSHEV])
@pytest.mark.slow
def test_matrices_of_several_operators_inside_and_outside_the_nodes(method):
    nodes, points = scattered(2, 20), np.array([[0, 0], [0.3, -0.5], [1, 0], [-1.2, 0.9]])
    ops = (rj.Identity(), rj.Partial(2, 1), 2 * rj.Partial(0, 1) - rj.Laplacian())
    terms = ({(0, 0): 1}, {(2, 1): 1}, {(0, 1): 2, (2, 0): -1, (0, 2): -1})
    for eps in (0.0, 0.7, 6.0):
        matrices = rj.differentiation_matrix(ops, points, nodes, rj.Gaussian(eps), method=method)
        for matrix, each in zip(matrices, terms, strict=True):
            assert error(matrix, exact_matrix(each, points, nodes, eps)) <= 1e-11


@pytest.mark.slow
def test_nearly_coincident_nodes_raise_the_degree_unasked():
    nodes = scattered(2, 10)
    nodes[7] = nodes[2] + 1e-7
    assert worst(nodes[0], nodes, [0.5]) <= 1e-7


def test_flat_limit_is_the_classical_stencil():
    found = rj.weights(rj.Partial(4), 0, [-2, -1, 0, 1, 2], rj.Gaussian(0))
    np.testing.assert_allclose(found, [1, -4, 6, -4, 1], atol=1e-12)


def test_one_node_and_no_points():
    assert rj.weights(rj.Laplacian(), [0, 0], [[0, 0]], rj.Gaussian(0.5)) == pytest.approx([-1.0])
    empty = rj.differentiation_matrix(rj.Identity(), [], grid(3, 3), rj.Gaussian(1))
    assert empty.shape == (0, 9)
