"""Noise, smoothing, data along lines and on surfaces, and dates."""

import pickle

import equinox as eqx
import jax
import numpy as np
import pandas
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc

import rbfjax as rj
from exact_fits import exact_fit

RANDOM = np.random.default_rng(0)
NODES, POINTS = qmc.Halton(2, seed=0).random(600), RANDOM.random((200, 2))
NOISE = RANDOM.normal(size=600)
LINES = np.stack(np.meshgrid(np.arange(10) * 200.0, np.arange(0, 1801, 10.0)), -1).reshape(-1, 2)
AMPLIFIES = 'amplif.*smoothing="auto"'


def wave(x):
    return np.sin(3 * x[:, 0]) * np.cos(2 * x[:, -1])


@pytest.mark.parametrize("name", ["Gaussian", "Multiquadric"])
@pytest.mark.parametrize(("dim", "n", "degree"), [(1, 12, -1), (2, 30, -1), (2, 30, 1), (3, 30, 0)])
def test_smoothing_is_right_for_flat_kernels(name, dim, n, degree):
    nodes, points = qmc.Halton(dim, seed=0).random(n), 0.2 + 0.6 * RANDOM.random((4, dim))
    values, each = wave(nodes) + 1e-3 * NOISE[:n], np.arange(n) % 7 * 1e-22
    for eps, smoothing in [(3, 1e-3), (1, 1e-16), (1e-4, 1e-35), (0, 1e-3), (1e-3, each)]:
        options = {"smoothing": smoothing, "degree": degree}
        s = rj.interpolate(nodes, values, getattr(rj, name)(eps), **options)
        expected = exact_fit(name, eps or 1e-20, nodes, values, points, **options)
        assert abs(s(points) - expected).max() < 1e-10


def test_smoothing_is_scipys_and_nodes_may_repeat():
    nodes, values = np.r_[NODES[:50], NODES[:20]], wave(NODES[np.r_[:50, :20]]) + 0.1 * NOISE[:70]
    smoothing = 1e-3 * (1 + RANDOM.random(70))
    expected = RBFInterpolator(nodes, values, smoothing=smoothing)(POINTS)
    for options in ({}, {"patch_size": 70}):
        s = rj.interpolate(nodes, values, rj.ThinPlate(), smoothing=smoothing, **options)
        assert abs(s(POINTS) - expected).max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [rj.Gaussian(0), rj.Gaussian(2), rj.Polyharmonic(3)], ids=str)
@pytest.mark.parametrize("patch_size", [None, 40])
def test_cross_validation_removes_most_of_the_noise(kernel, patch_size, tmp_path):
    nodes, values = NODES[:300], wave(NODES[:300]) + 0.02 * NOISE[:300]
    s = rj.interpolate(nodes, values, kernel, smoothing="auto", patch_size=patch_size)
    assert np.std(s(POINTS) - wave(POINTS)) < 0.012
    rj.save(tmp_path / "fit", pickle.loads(pickle.dumps(s)))
    again = rj.load(tmp_path / "fit")
    assert abs(again.refit(2 * values)(POINTS) - 2 * s(POINTS)).max() < 1e-9
    assert (again.smoothing == s.smoothing).all()


def test_cross_validation_finds_the_least_leave_one_out_error():
    nodes, values = NODES[:40], wave(NODES[:40]) + 0.02 * NOISE[:40]

    def score(smoothing):
        others = (np.delete(np.arange(40), k) for k in range(40))
        fits = (RBFInterpolator(nodes[i], values[i], smoothing=smoothing) for i in others)
        return np.linalg.norm([s(nodes[k, None])[0] - values[k] for k, s in enumerate(fits)])

    chosen = float(rj.interpolate(nodes, values, rj.ThinPlate(), smoothing="auto").smoothing[0])
    assert score(chosen) <= 1.01 * min(map(score, 10.0 ** np.arange(-6, 1, 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize("patch_size", [None, 15])
def test_gradients_with_smoothing(patch_size):
    nodes, values = NODES[:25], wave(NODES[:25]) + 0.01 * NOISE[:25]

    def loss(logs, auto=False):
        eps, smoothing = jax.numpy.exp(logs)
        options = {"smoothing": "auto" if auto else smoothing, "patch_size": patch_size}
        return rj.interpolate(nodes, values, rj.Gaussian(eps), **options)(POINTS[:3]).sum()

    flat, steps = np.log([1e-2, 1e-14]), 1e-4 * np.eye(2)
    differences = [(loss(flat + h) - loss(flat - h)) / 2e-4 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(flat), differences, rtol=1e-5)
    value, slope = jax.jit(jax.value_and_grad(loss), static_argnums=1)(flat, True)
    assert value == pytest.approx(float(loss(flat, True)), rel=1e-9)
    difference = (loss(flat + steps[0], True) - loss(flat - steps[0], True)) / 2e-4
    assert slope[0] == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, u: rj.interpolate(x[:150], u[:150], rj.Gaussian(1.0)),
        lambda x, u: rj.interpolate(x[:150], u[:150], rj.Gaussian(0)),
        lambda x, u: rj.interpolate(x[:150], u[:150], rj.Multiquadric(0.3)),
        lambda x, u: rj.interpolate(x, u, rj.Gaussian(1.0), patch_size=60),
        lambda x, u: rj.interpolate(x[:120], u[:120], rj.Gaussian(1.0), patch_size=120),
        lambda x, u: rj.RBFInterpolator(x, u, 60, kernel="gaussian", epsilon=1.0, degree=-1),
    ],
)
def test_amplified_rounding_is_reported_and_exact_data_are_not(fit):
    assert abs(fit(NODES, wave(NODES))(POINTS) - wave(POINTS)).max() < 1e-5
    with pytest.warns(rj.ConditioningWarning, match=AMPLIFIES):
        found = fit(NODES, wave(NODES).round(3))(POINTS)
    assert abs(found - wave(POINTS)).max() > 0.01


def test_the_report_survives_a_file_and_jit(tmp_path):
    rj.save(tmp_path / "s", rj.interpolate(NODES[:60], wave(NODES[:60]).round(2), rj.Gaussian(1)))
    with pytest.warns(rj.ConditioningWarning, match=AMPLIFIES):
        rj.load(tmp_path / "s")(POINTS)
    with pytest.warns(rj.ConditioningWarning, match=AMPLIFIES):
        jax.jit(lambda s: s(POINTS))(rj.load(tmp_path / "s")).block_until_ready()
        jax.effects_barrier()


def test_a_stable_fit_of_rough_data_is_quiet_but_not_one_through_a_close_pair():
    for values in (NOISE, 1.0 * (NODES[:, 0] > 0.5)):
        for options in ({}, {"patch_size": 30}):
            assert abs(rj.interpolate(NODES, values, rj.ThinPlate(), **options)(POINTS)).max() < 6
    nodes = np.r_[NODES, NODES[:1] + 1e-5]
    s = rj.interpolate(nodes, np.r_[wave(NODES), wave(NODES)[0] + 1e-3], rj.Polyharmonic(3))
    with pytest.warns(rj.ConditioningWarning, match=AMPLIFIES):
        s(NODES[:1] + 0.01)


@pytest.mark.parametrize("wiggle", [0, 1])
def test_patches_reach_across_survey_lines(wiggle, tmp_path):
    nodes, points = LINES + wiggle * RANDOM.normal(size=LINES.shape), 1800 * POINTS
    s = rj.interpolate(nodes, wave(nodes / 1800).round(3), rj.ThinPlate(), patch_size=60)
    assert abs(s(points) - wave(POINTS)).max() < 0.02
    assert abs(s(nodes[::9]) - s.values[::9]).max() < 1e-9
    rj.save(tmp_path / "s", s)
    eqx.tree_serialise_leaves(tmp_path / "s.eqx", s)
    for again in rj.load(tmp_path / "s"), eqx.tree_deserialise_leaves(tmp_path / "s.eqx", s):
        assert (again(points) == s(points)).all()


@pytest.mark.slow
def test_a_flat_gaussian_on_survey_lines():
    values, points, kernel = wave(LINES / 1800), 1800 * POINTS, rj.Gaussian(1e-3)
    s = rj.interpolate(LINES, values, kernel, patch_size=60)
    assert abs(s(points) - wave(POINTS)).max() < 1e-4
    with pytest.warns(rj.ConditioningWarning, match=AMPLIFIES):
        s.refit(values.round(3))(points)
    s = rj.interpolate(LINES, values.round(3), kernel, patch_size=60, smoothing="auto")
    assert abs(s(points) - wave(POINTS)).max() < 1e-3


def test_patches_reach_across_parallel_sections():
    nodes = np.c_[qmc.Halton(2, seed=0).random(6000), np.arange(6000) // 1000 / 5]
    points = RANDOM.random((100, 3))
    s = rj.interpolate(nodes, wave(nodes), rj.Polyharmonic(3), patch_size=60)
    assert abs(s(points) - wave(points)).max() < 0.02


@pytest.mark.slow
def test_a_grid_of_longitudes_and_latitudes_in_metres():
    radius, (east, north) = 6.371e6, np.radians(np.mgrid[0:360:4, -88:89:4].reshape(2, -1))
    nodes = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    points = RANDOM.normal(size=(150, 3)) * np.repeat([[1, 1, 1], [1, 1, 10]], 75, axis=0)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    s = rj.interpolate(radius * nodes, wave(nodes), rj.Gaussian(1 / radius), patch_size=60)
    assert abs(s(radius * points) - wave(points)).max() < 1e-6


def test_dates_count_in_the_unit_of_the_nodes(tmp_path):
    days, line = np.datetime64("2020-01-01") + np.arange(9), np.arange(9.0)
    noon = np.array(["2020-01-03T12:00:00"], "datetime64[s]")
    kernel = rj.Polyharmonic(3)
    fits = [
        rj.interpolate(days, line, kernel).refit(line),
        rj.interpolate(days, line, kernel, patch_size=5),
        rj.interpolate(days, line, kernel, centers=days[::2].astype("datetime64[h]")),
        rj.RBFInterpolator(days[:, None], line),
    ]
    rj.save(tmp_path / "fits", fits)
    for s in fits + rj.load(tmp_path / "fits"):
        for point in noon, list(noon.astype("datetime64[ns]")), pandas.to_datetime(noon):
            assert s(point)[0] == pytest.approx(2.5)
    assert rj.weights(rj.Identity(), noon[0], days, kernel) @ line == pytest.approx(2.5)
    assert sorted(rj.nearest(days, 2, at=noon).indices[0]) == [2, 3]
    months = np.datetime64("2021-01") + np.arange(9)
    assert rj.interpolate(months, line, kernel)([np.datetime64("2021-02-15")])[0] == pytest.approx(
        1.5
    )
    with pytest.raises(TypeError, match="timedelta64.*datetime64"):
        fits[0]([np.timedelta64(1, "D")])
    with pytest.raises(ValueError, match="NaN"):
        fits[0](np.array(["NaT"], "datetime64[D]"))


def test_messages():
    nodes, values, kernel = NODES[:9], NOISE[:9], rj.Gaussian(1)
    for options, message in [
        ({"smoothing": "gcv"}, 'Pass "auto"'),
        ({"smoothing": -1}, "negative"),
        ({"smoothing": np.ones(3)}, r"a number or \(9,\)"),
        ({"smoothing": 1, "centers": nodes[:3]}, "without `centers`"),
        ({"smoothing": 1, "method": rj.Taylor()}, "Leave `method` out"),
    ]:
        with pytest.raises(ValueError, match=message):
            rj.interpolate(nodes, values, kernel, **options)
