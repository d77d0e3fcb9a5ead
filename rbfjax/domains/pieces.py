"""The smooth pieces of an outline, each as a function from 0 ≤ t ≤ 1 to points."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from ..geometry.search import closest
from ..runtime.arrays import ArrayLike, HostNodes
from ..runtime.inputs import as_array
from .spacing import Spacing

Parameters = Float[np.ndarray, " m"]
Piece = Callable[[Parameters], HostNodes]

# A curve is measured on so many chords, which follow a circle to 3e-7 of its radius.
CHORDS = np.linspace(0, 1, 4097)
# Chords are halved until they are this share of the spacing, or there are too many.
_SHORT, _MOST_CHORDS = 0.1, 1 << 22
# The step of a difference in t.
_STEP = 1e-6
# A polygon samples a curve where at least so many edges in a row turn by less than this angle, and
# neither length nor turn jumps by this factor.
_SAMPLED_EDGES, _GENTLE, _JUMP = 8, np.radians(9.9), 4


def on_edge(start: np.ndarray, end: np.ndarray, t: Parameters) -> HostNodes:
    return start + t[:, None] * (end - start)


def is_straight(piece: Piece) -> bool:
    return getattr(piece, "func", None) is on_edge


def of_function(function: Callable, start: float, stop: float, t: Parameters) -> HostNodes:
    points = as_array("function", function(start + t * (stop - start)))
    if points.shape != (len(t), 2):
        raise ValueError(
            f"`function` returns shape {points.shape} for {len(t)} parameters, but must "
            "return (m, 2). Use numpy.stack([x, y], axis=1)."
        )
    return points


def on_curve(function: Callable, t: Parameters) -> HostNodes:
    return of_function(function, 0, 2 * np.pi, t % 1)


def _on_arc(center: np.ndarray, radius: float, angles: np.ndarray) -> HostNodes:
    return center + radius * np.c_[np.cos(angles), np.sin(angles)]


def _shifted(piece: Piece, shifts: HostNodes, t: Parameters) -> HostNodes:
    return piece(t) + np.c_[1 - t, t] @ shifts


def ends_of(piece: Piece) -> Float[np.ndarray, "2 2"]:
    return np.array(piece.args) if is_straight(piece) else piece(np.array([0.0, 1.0]))  # pyright: ignore


def with_ends(piece: Piece, ends: Float[np.ndarray, "2 2"]) -> Piece:
    """The piece, bent a little so that it has just these ends."""
    if is_straight(piece):
        return partial(on_edge, *ends)
    return partial(_shifted, piece, ends - ends_of(piece))


def between(piece: Piece, start: float, stop: float) -> Piece:
    """A part of the piece, which runs backwards if `stop` is the smaller."""
    if not is_straight(piece):
        return partial(of_function, piece, start, stop)
    return partial(on_edge, *np.array([[1 - start, start], [1 - stop, stop]]) @ ends_of(piece))


def chords_of(piece: Piece) -> HostNodes:
    return ends_of(piece) if is_straight(piece) else piece(CHORDS)


def tangents(piece: Piece, t: Parameters) -> HostNodes:
    """The derivative of a parabola through three points, none of which lies beyond an end."""
    if is_straight(piece):
        return np.diff(ends_of(piece), axis=0).repeat(len(t), axis=0)
    middle = t.clip(_STEP, 1 - _STEP)
    before, at, after = (piece(middle + k * _STEP) for k in (-1, 0, 1))
    bend = (after - 2 * at + before) * ((t - middle) / _STEP)[:, None]
    return ((after - before) / 2 + bend) / _STEP


def nearest(piece: Piece, x: HostNodes) -> tuple[Parameters, Float[np.ndarray, " m"]]:
    """The parameters of the nearest points, by Gauss and Newton's method, and the distances."""
    t = np.zeros(len(x)) if is_straight(piece) else CHORDS[closest(piece(CHORDS), x)[1]]
    for _ in range(1 if is_straight(piece) else 8):
        along = tangents(piece, t)
        t = (t + ((x - piece(t)) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)).clip(
            0, 1
        )
    return t, np.linalg.norm(x - piece(t), axis=1)


def spaced(piece: Piece, spacing: Spacing, level: int) -> Parameters:
    """Points at spacing / 2^level, with both ends. A curve has one for each 60° that it turns."""
    t = CHORDS
    while True:
        x = piece(t)
        chords, h = np.diff(x, axis=0), spacing(x)
        steps = np.linalg.norm(chords, axis=1) / h[1:]
        long = np.linalg.norm(chords, axis=1) > _SHORT * np.minimum(h[1:], h[:-1])
        finer = np.union1d(t, (t[1:] + t[:-1])[long] / 2)
        if len(finer) == len(t) or len(finer) > _MOST_CHORDS:
            break
        t = finer
    turn = abs(np.diff(np.unwrap(np.arctan2(*np.diff(chords_of(piece), axis=0).T))).sum())
    measure = np.r_[0, np.cumsum(steps)]
    count = max(round(measure[-1]), int(turn // (np.pi / 3 + 1e-3)) + 1) * 2**level
    return np.interp(np.arange(count + 1) / count * measure[-1], measure, t)


def _sampled_vertices(corners: HostNodes, names: list) -> np.ndarray:
    """Whether each vertex may be a sample of a smooth curve."""
    after = np.roll(corners, -1, axis=0) - corners
    edges = after[:, 0] + 1j * after[:, 1]
    ratios = edges / np.roll(edges, 1)
    turns = abs(np.angle(ratios))
    around = np.max([np.roll(turns * (turns < _GENTLE), k) for k in (-2, -1, 1, 2)], axis=0)
    alike = np.array([a == b for a, b in zip(names, names[-1:] + names[:-1], strict=True)])
    even = (abs(np.log(abs(ratios))) < np.log(_JUMP)) & (turns < _JUMP * around)
    return alike & even & (turns < _GENTLE) & (around > 1e-9)


def _spline(points: HostNodes, closed: bool) -> Piece:
    """It misses the points by as much as their decimals are rounded, which would otherwise show in
    the curvature."""
    chords = np.linalg.norm(np.diff(points, axis=0), axis=1)
    unit = next((10.0**-k for k in range(9) if abs(points.round(k) - points).max() < 1e-12), 0.0)
    squares = 1.1 * len(points) * min(unit, 0.02 * np.median(chords)) ** 2 / 12
    options: Any = {"k": 5, "s": squares, "per": closed, "full_output": True, "quiet": True}
    (knots, coefficients, degree), _ = scipy.interpolate.splprep(points.T, **options)[0]
    spline = scipy.interpolate.BSpline(knots, np.transpose(coefficients), degree)
    return spline if closed else with_ends(spline, points[[0, -1]])


def polygon_pieces(corners: HostNodes, names: list, smooth: bool) -> tuple[list[Piece], list]:
    """The edges and their names. With `smooth`, those that sample a curve become its spline."""
    count, sampled = len(corners), _sampled_vertices(corners, names) & smooth
    if sampled.all():
        return [_spline(np.r_[corners, corners[:1]], closed=True)], names[:1]
    sharp, pieces, own = np.flatnonzero(~sampled), [], []
    for start, stop in itertools.pairwise([*sharp, sharp[0] + count]):
        run = corners[np.arange(start, stop + 1) % count]
        edges = [partial(on_edge, *edge) for edge in itertools.pairwise(run)]
        found = edges if len(edges) < _SAMPLED_EDGES else [_spline(run, closed=False)]
        pieces, own = pieces + found, own + [names[start]] * len(found)
    return pieces, own


def _as_point(name: str, value: ArrayLike) -> np.ndarray:
    if (point := np.asarray(as_array(name, value))).shape != (2,):
        raise ValueError(f"`{name}` has shape {point.shape}. Pass one point (x, y).")
    return point


class NamedPiece:
    """A piece of an `Outline`. Its `name` is that of the part of the boundary that it is in."""

    def __init__(self, piece: Piece, name: str | None):
        self.piece, self.name = piece, name
        if not np.ptp(chords_of(piece), axis=0).any():
            raise ValueError(f"{self!r} has no length. Give it two different ends.")

    def __repr__(self) -> str:
        start, end = (f"({x:.6g}, {y:.6g})" for x, y in ends_of(self.piece))
        return f"{type(self).__name__}(from {start} to {end})"


class Line(NamedPiece):
    """A straight piece of an `Outline`. `name` is that of its part of the boundary."""

    def __init__(self, start: ArrayLike, end: ArrayLike, *, name: str | None = None):
        super().__init__(partial(on_edge, _as_point("start", start), _as_point("end", end)), name)


class Arc(NamedPiece):
    """A piece of an `Outline` on a circle: `through` a third point, or the shorter way round
    `center`."""

    def __init__(
        self,
        start: ArrayLike,
        end: ArrayLike,
        *,
        center: ArrayLike | None = None,
        through: ArrayLike | None = None,
        name: str | None = None,
    ):
        if (center is None) == (through is None):
            raise ValueError("An arc needs either `center` or `through`. Pass one of them.")
        ends = np.array([_as_point("start", start), _as_point("end", end)])
        a, b = ends @ [1, 1j]
        if center is not None:
            middle = _as_point("center", center) @ [1, 1j]
            if not abs(abs(a - middle) - abs(b - middle)) < 1e-3 * abs(a - middle):
                raise ValueError("`center` is not as far from `start` as from `end`. Correct it.")
            if abs(sweep := np.angle((b - middle) / (a - middle))) > np.pi - 1e-3:
                raise ValueError("`center` leaves open which half circle is meant. Pass `through`.")
        else:
            c = _as_point("through", through) @ [1, 1j]  # pyright: ignore
            # The angle at which the chord appears from the arc is π less half the arc's.
            if abs(np.sin(sweep := np.angle((b - c) * np.conj(c - a)))) < 1e-9:
                raise ValueError("`through` is in line with `start` and `end`. Use rj.Line.")
            middle, sweep = (a + b) / 2 + 0.5j * (b - a) / np.tan(sweep), 2 * sweep
        circle = partial(_on_arc, np.array([np.real(middle), np.imag(middle)]), abs(a - middle))
        first = np.angle(a - middle)
        super().__init__(with_ends(partial(of_function, circle, first, first + sweep), ends), name)


class Parametric(NamedPiece):
    """A smooth piece of an `Outline`. `function` takes (m,) parameters from `start` to `stop` to
    (m, 2) points."""

    def __init__(self, function: Callable, start: float, stop: float, *, name: str | None = None):
        limits = float(as_array("start", start)), float(as_array("stop", stop))
        super().__init__(partial(of_function, function, *limits), name)


def chained(given: list[NamedPiece]) -> list[Piece]:
    """The pieces, turned so that each ends just where the next one starts."""
    if not given or not all(isinstance(each, NamedPiece) for each in given):
        raise TypeError("`pieces` must be a list of rj.Line, rj.Arc and rj.Parametric.")
    pieces = [each.piece for each in given]
    size = np.ptp(np.concatenate([*map(chords_of, pieces)]), axis=0).max()

    def gaps(point: np.ndarray, k: int) -> np.ndarray:
        return np.linalg.norm(ends_of(pieces[k % len(pieces)]) - point, axis=1)

    start, end = ends_of(pieces[0])
    if gaps(start, 1).min() + 1e-5 * size < gaps(end, 1).min():
        pieces[0] = between(pieces[0], 1, 0)
    for k in range(1, len(pieces) + 1):
        found, following = gaps(ends_of(pieces[k - 1])[1], k), k % len(pieces)
        if following and found[1] + 1e-5 * size < found[0]:
            pieces[k], found = between(pieces[k], 1, 0), found[::-1]
        if found[0] > 1e-5 * size:
            raise ValueError(
                f"`pieces[{k - 1}]` is {given[k - 1]!r}, which misses `pieces[{following}]` by "
                f"{found[0]:.3g}. List the pieces in order round the outline, and close it."
            )
    # A corner that the user typed is better than one that a function computed.
    corners = [
        ends_of(pieces[k - 1])[1] if isinstance(each, Parametric) else ends_of(pieces[k])[0]
        for k, each in enumerate(given)
    ]
    ends = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    return [with_ends(*each) for each in zip(pieces, ends, strict=True)]
