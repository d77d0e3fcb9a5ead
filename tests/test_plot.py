import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import rbfjax as rj
from domains import nodes_in


def axes(**options):
    return Figure().add_subplot(**options)


@pytest.fixture(scope="module")
def ring():
    def circle(radius):
        return lambda t: radius * np.c_[np.cos(t), np.sin(t)]

    return rj.generate_nodes(rj.Curve(circle(1), holes=[rj.Curve(circle(0.3))]), 0.15)


def test_nodes_are_drawn_by_boundary_part(ring):
    ax = axes()
    assert rj.plot.nodes(ring, ax=ax) is ax
    drawn = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert np.allclose(np.linalg.norm(drawn["hole0"], axis=1), 0.3)
    assert np.allclose(np.linalg.norm(drawn["outer"], axis=1), 1)


def test_a_periodic_stencil_is_drawn_in_one_piece():
    stencils = rj.nearest(np.arange(10.0), 3, period=10)
    assert set(rj.plot.stencil(stencils, 0, ax=axes()).lines[0].get_xdata()) == {-1, 0, 1}


def test_a_field_leaves_holes_open(ring):
    (mesh,) = rj.plot.field(ring, ring.nodes[:, 0], ax=axes()).collections
    corners = np.array([path.vertices[:3] for path in mesh.get_paths()])
    area = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert area == pytest.approx(np.pi * (1 - 0.3**2), rel=0.01)
    assert mesh.get_clim() == pytest.approx((-1, 1), abs=0.01)


def test_three_dimensions_need_their_projection():
    x = np.random.default_rng(0).random((20, 3))
    (dots,) = rj.plot.field(x, x[:, 2], ax=axes(projection="3d")).collections
    assert np.array_equal(dots.get_array(), x[:, 2])
    with pytest.raises(ValueError, match="`ax` must have"):
        rj.plot.nodes(x, ax=axes())


def test_the_flat_limit_is_a_level_line():
    curve, level = rj.plot.error_curve([2, 0, 1], lambda eps: 1 + eps, ax=axes()).lines
    assert curve.get_xydata().tolist() == [[1, 2], [2, 3]]
    assert list(level.get_ydata()) == [1, 1]


def test_growing_modes_are_drawn_apart():
    found = rj.spectrum(np.diag([-2.0, 0.5]))
    *_, decaying, growing = rj.plot.spectrum(found, step=0.1, ax=axes()).lines
    assert np.allclose([decaying.get_xdata(), growing.get_xdata()], [[-0.2], [0.05]])


@pytest.mark.parametrize(
    "module, extra, call",
    [
        ("matplotlib.pyplot", "plot", lambda: rj.plot.nodes([0.0, 1.0])),
        ("meshio", "mesh", lambda: rj.read_nodes(__file__)),
        ("tqdm", "progress", lambda: rj.optimize_shape(abs, 1.0, progress=True)),
    ],
)
def test_a_missing_dependency_names_its_extra(monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"`{extra}` extra"):
        call()


def test_streamlines_follow_the_flow_and_avoid_the_hole():
    plate = nodes_in("plate", 0.1)
    lines = rj.plot.streamlines(plate, np.c_[plate.nodes[:, ::-1] * [-1, 1], plate.nodes[:, 0]])
    radii = [np.hypot(*line.T) for line in lines.collections[0].get_segments()]
    assert max(map(np.ptp, radii)) < 0.01 and min(map(min, radii)) > 0.38
    with pytest.raises(ValueError, match="Streamlines are drawn in 2-D"):
        rj.plot.streamlines(plate, plate.nodes[:, 0])


@pytest.mark.parametrize("dim", [1, 2])
def test_an_animation_plays_in_a_notebook_on_one_scale(dim):
    x = nodes_in("square", 0.1).nodes[:, :dim]
    played = rj.plot.animation(x, [x[:, 0], 3 * x[:, 0]], [0, 0.5], ax=(ax := axes()))
    assert played._repr_html_().count("data:image/png") == 2
    assert ax.get_title() == "t = 0.5"
    assert (ax.get_ylim() if dim == 1 else ax.collections[0].get_clim())[1] >= 3
