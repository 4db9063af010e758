"""The target as it was really built: each part's rigid motion, and a board's bow and strain."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.linear import inverse_within, outer, times
from ..geometry.rotations import cross_matrices, rotations_from_vectors

RIGID = 6  # terms of every part: a turn about its pivot, and a shift
TERMS = 11  # of a board, which also has three of a bow, a stretch and a shear
STRAIN = slice(9, 11)
SIZE = 9  # in the survey, a tag has its size, as a share of the drawn one, in the stretch's place
# The standard deviations of a careful hand, and of an office printer.
_TURN_RAD = 0.02
_SHIFT, _BOW = 0.022, 0.006  # shares of the part's RMS radius
_TAPE = 0.003  # a share of the way to the nearest other part, which somebody had to measure
_STRAIN = 0.006
_FEWEST_OF_A_BOARD = 9  # points; fewer cannot show a bow
_FLAT = 0.1  # a board's thickness, as a share of its width
_MOST_POINTS = 1024  # that are remembered of a part
_IDENTITY = np.eye(3)
_KEY = 1.0, 0.7548776662466927, 0.5698402909980532  # no grid makes these collide


def point_keys(xyz: Array) -> Array:
    """A number (N,) for each point, by which it is known from frame to frame."""
    return xyz[:, 0] + xyz[:, 1] * _KEY[1] + xyz[:, 2] * _KEY[2]


def places_in(ordered: Array, wanted: Array) -> Array:
    """Where each of `wanted` stands in a sorted array. One that is absent gets another's place."""
    return np.minimum(ordered.searchsorted(wanted), len(ordered) - 1)


def matched(keys: Array, wanted: Array) -> tuple[Array, Mask]:
    """Where each of `wanted` stands among `keys`, and whether it is really there."""
    return _matched(keys.tobytes(), wanted.tobytes())


@lru_cache(4)  # frame after frame shows the same points
def _matched(keys: bytes, wanted: bytes) -> tuple[Array, Mask]:
    known, sought = np.frombuffer(keys), np.frombuffer(wanted)
    order = known.argsort()
    places = order[places_in(known[order], sought)]
    return places, known[places] == sought


def default_sigmas(radius: float, apart: float = 0.0) -> tuple[float, float]:
    """How far from its drawing a part is likely to be, on each axis: a length and an angle."""
    return math.hypot(_SHIFT * radius, _TAPE * apart), _TURN_RAD


def independent(turn: float, shift: float, bow: float, strain: float, count: int) -> Array:
    """The covariance of a part's first `count` terms, given the sigma of each kind."""
    return np.diag(([turn**2] * 3 + [shift**2] * 3 + [bow**2] * 3 + [strain**2] * 2)[:count])


@dataclass(frozen=True, eq=False)
class PartPrior:
    """Points that move together, and the prior on how far they have.

    Attributes:
        points: (N, 3) those seen so far, as drawn.
        axes: (3, 3) two rows in the part's plane, nearest to the world's axes; then its normal.
        sigmas: of its position and angle before anything was seen; `stated` if a file gave them.
        mean, covariance: the prior on its terms, RIGID or TERMS of them. A term
            with no variance is held.
        settled: whether that prior came from earlier views, which ties it to this pivot.
    """

    id: int
    points: Array
    pivot: Array
    axes: Array
    radius: float
    sigmas: tuple[float, float]
    stated: bool
    mean: Array
    covariance: Array
    settled: bool = False

    @classmethod
    def drawn(
        cls, part_id: int, points: Array, sigmas: tuple[float, float], stated: bool = False
    ) -> "PartPrior":
        pivot = points.mean(axis=0)
        variances, axes = np.linalg.eigh((points - pivot).T @ (points - pivot) / len(points))
        radius = float(np.sqrt(abs(variances.sum()))) or sigmas[0]
        board = len(points) >= _FEWEST_OF_A_BOARD and variances[0] < _FLAT**2 * variances[1]
        shift, turn = sigmas
        # How well a board is placed speaks for its flatness too, but not for its printer.
        bow = _BOW * radius * min(turn / _TURN_RAD, 1.0)
        covariance = independent(turn, shift, bow, _STRAIN, TERMS if board else RIGID)
        axes, mean = _axes_about(axes[:, 0]), np.zeros(len(covariance))
        return cls(part_id, points, pivot, axes, radius, sigmas, stated, mean, covariance)

    @property
    def is_board(self) -> bool:
        return len(self.mean) == TERMS and bool(self.covariance[-1, -1])

    @cached_property
    def information(self) -> Array:
        return inverse_within(self.covariance, self.covariance.diagonal() > 0)

    @cached_property
    def keys(self) -> set[float]:
        return set(point_keys(self.points).tolist())

    def with_points(self, points: Array) -> "PartPrior":
        """This part, now that `points` have been seen on it too."""
        if len(self.points) >= _MOST_POINTS or self.keys.issuperset(point_keys(points).tolist()):
            return self
        both = np.vstack([self.points, points])
        _, first = np.unique(point_keys(both), return_index=True)
        if self.settled:
            return replace(self, points=both[first])
        grown = PartPrior.drawn(self.id, both[first], self.sigmas, self.stated)
        if self.stated:
            return grown
        sigmas = max(self.sigmas, default_sigmas(grown.radius))
        return PartPrior.drawn(self.id, grown.points, sigmas)


def _axes_about(normal: Array) -> Array:
    """They depend on the plane alone, so a board's terms keep their meaning as more is seen."""
    facing = int(np.abs(normal).argmax())
    first, second = (_IDENTITY - outer(normal))[np.arange(3) != facing]
    first /= np.linalg.norm(first)
    second -= (second @ first) * first
    return np.array([first, second / np.linalg.norm(second), normal * np.sign(normal[facing])])


class Parts:
    """Several parts, in the order of their ids, stacked for arithmetic.

    Each has a row of `width` terms. Tags alone have short rows, which makes a map far quicker.
    """

    def __init__(self, parts: Iterable[PartPrior] = ()) -> None:
        self.each = tuple(sorted(parts, key=lambda part: part.id))
        self.ids = np.array([part.id for part in self.each], dtype=np.int64)
        self.pivots = np.array([part.pivot for part in self.each]).reshape(-1, 3)
        self.axes = np.array([part.axes for part in self.each]).reshape(-1, 3, 3)
        self.radii = np.array([part.radius for part in self.each])
        self.widest = max((part.radius for part in self.each), default=0.0)
        self.boards = np.array([part.is_board for part in self.each], dtype=bool)
        self.width = max((len(part.mean) for part in self.each), default=RIGID)
        self._mounted: tuple[bytes, Mounting] | None = None

    def __len__(self) -> int:
        return len(self.each)

    def slots(self, ids: Array) -> Array:
        """Each id's place here, or -1."""
        if not self.each:
            return np.full(len(ids), -1)
        slots = places_in(self.ids, ids)
        return np.where(self.ids[slots] == ids, slots, -1)

    def means(self) -> Array:
        """(P, width): the terms that the priors expect."""
        means = np.zeros((len(self), self.width))
        for row, part in zip(means, self.each):
            row[: len(part.mean)] = part.mean
        return means

    def mount(self, xyz: Array, ids: Array) -> "Mounting":
        """The last one is kept, since frame after frame shows the same points."""
        key = xyz.tobytes() + ids.tobytes()
        if self._mounted is None or self._mounted[0] != key:
            self._mounted = key, Mounting(self, xyz, self.slots(ids))
        return self._mounted[1]

    @cached_property
    def mean_variances(self) -> list[float]:
        """Of a typical part's position and angle, before anything was seen."""
        return [(sum(kind) / len(self)) ** 2 for kind in zip(*(part.sigmas for part in self.each))]

    @cached_property
    def as_a_whole(self) -> Array:
        """(width * P, 6): the terms of a small turn and shift of all the parts together."""
        terms = np.zeros((len(self), self.width, 6))
        terms[:, :6] = np.eye(6)
        terms[:, 3:6, :3] = -cross_matrices(self.pivots - self.pivots.mean(axis=0))
        return terms.reshape(-1, 6)

    @cached_property
    def rigid_motion(self) -> Array:
        """(6, width * P): from the terms to `as_a_whole`'s turn and shift, by the rigid fit."""
        return np.linalg.solve(self.gauge @ self.as_a_whole, self.gauge)

    @cached_property
    def gauge(self) -> Array:
        """(6, width * P): the turn and shift of the rigid fit of all the built points to the drawn.

        The shift is that of the points' mean, in units of their RMS radius.
        """
        xyz = np.vstack([part.points for part in self.each])
        slots = np.repeat(np.arange(len(self)), [len(part.points) for part in self.each])
        by_terms = Mounting(self, xyz, slots).place(np.zeros((len(self), self.width)))[1]
        centred = xyz - xyz.mean(axis=0)
        radius = np.sqrt((centred**2).sum(axis=1).mean()) or 1.0
        rigid = np.concatenate(
            [-cross_matrices(centred), np.tile(radius * np.eye(3), (len(xyz), 1, 1))], axis=2
        )
        moments = np.zeros((len(self), 6, self.width))
        np.add.at(moments, slots, rigid.swapaxes(1, 2) @ by_terms)
        flat = rigid.reshape(-1, 6)
        # The ridge serves while the points seen are all on one line.
        moments[:, :3, :3] += np.eye(3) * 1e-6 * radius**2 / len(self)
        normal = flat.T @ flat + np.diag([1.0, 1, 1, 0, 0, 0]) * 1e-6 * radius**2
        return np.linalg.solve(normal, np.hstack(list(moments)))


class Mounting:
    """Points fixed to their parts: all that stays the same while the parts move."""

    def __init__(self, parts: Parts, xyz: Array, slots: Array) -> None:
        self.slots = slots
        self._moves: Mask = (slots >= 0)[:, None]
        self._arms = (xyz - parts.pivots.take(slots, 0)) * self._moves
        self._by_terms = np.zeros((len(xyz), 3, parts.width))
        self._by_terms[:, :, 3:6] = _IDENTITY * self._moves[:, None]
        if parts.width == RIGID:
            return
        first, second, normal = parts.axes[slots].swapaxes(0, 1)
        x, y = ((axis * self._arms).sum(axis=1, keepdims=True) for axis in (first, second))
        a, b = x / parts.radii[slots, None], y / parts.radii[slots, None]
        # Centred, so that a bow moves a square board's middle and rim opposite ways.
        bulges = np.column_stack([a * a - 0.5, a * b, b * b - 0.5]) * self._moves
        self._by_terms[:, :, 6:9] = normal[:, :, None] * bulges[:, None]
        # Neither changes the area or turns the board, so the print's scale stays as stated.
        stretch = (x * first - y * second) / 2
        self._by_terms[:, :, SIZE] = np.where(parts.boards[slots, None], stretch, self._arms)
        self._by_terms[:, :, 10] = (y * first + x * second) / 2

    def place(self, terms: Array) -> tuple[Array, Array]:
        """How far (N, 3) the points lie from the drawing, and the derivatives (N, 3, width)."""
        own, arms = terms.take(self.slots, 0), self._arms
        if terms.shape[1] > RIGID:
            arms = arms + times(self._by_terms[:, :, RIGID:], own[:, RIGID:])
        arms = times(rotations_from_vectors(terms[:, :3]).take(self.slots, 0), arms)
        by_terms = self._by_terms.copy()
        by_terms[:, :, :3] = cross_matrices(-arms)
        return arms - self._arms + own[:, 3:6] * self._moves, by_terms
