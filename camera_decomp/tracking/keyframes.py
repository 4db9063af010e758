"""The bounded set of views that the model is learned from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array
from .fit import Fit
from .model import Pose
from .sighting import Sighting

MOST_KEYFRAMES, _MOST_POINTS = 48, 96
MOST_FRAMES = 16  # averaged into one keyframe: the errors that are left by then are those that repeat
# Pixels may be averaged while the view has slid by less than this share of the focal length, and
# changed shape by less than this share of its size. The mean is then a true view to 0.01 px.
_SLIDE, _RESHAPE = 0.04, 0.04
_BETTER = 1.4  # how much more a view must be worth than the one that it replaces


@dataclass(eq=False)
class Keyframe:
    """The mean of `frames` frames in a row. The solver keeps `pose` up to date."""

    sighting: Sighting
    pose: Pose
    frames: int

    @cached_property
    def strength(self) -> float:
        return _strength(self.sighting, self.frames)


class Burst:
    """Frames in a row that show nearly the same view, summed point by point."""

    def __init__(self, fit: Fit) -> None:
        sighting = fit.problem.sighting
        rows = np.flatnonzero(fit.ahead)
        rows = rows[np.unique(sighting.keys[rows], return_index=True)[1]]
        if len(rows) > 2 * _MOST_POINTS:
            rows = _thinned(sighting, rows[fit.inliers[rows]])
            rows = rows[sighting.keys[rows].argsort()]
        self._first, self._pose = sighting.only(rows), fit.pose
        self._count = len(sighting)
        self._focal = fit.model.lens.K.item(0)
        self._sums = np.zeros((len(rows), 9))
        self._present = np.ones(len(rows), dtype=bool)
        self._start = (sighting.uv - fit.errors)[rows]
        self._size = float(self._start[fit.inliers[rows]].var(axis=0).sum())
        self.frames, self._speed_variance = 0, 0.0
        self.add(fit)

    def add(self, fit: Fit) -> bool:
        """Returns false, and adds nothing, if the view has moved on."""
        sighting = fit.problem.sighting
        order = sighting.keys.argsort()
        rows = order[np.minimum(sighting.keys[order].searchsorted(self._first.keys), len(order) - 1)]
        present = self._present & (sighting.keys[rows] == self._first.keys)
        count = np.count_nonzero(present)
        # A point that is wrong in this frame still has a fitted pixel, so the mean stays a view.
        fitted = (sighting.uv - fit.errors)[rows]
        moves = (fitted - self._start)[present]
        if count < 0.8 * len(present) or len(order) > 1.25 * self._count:
            return False
        slide = moves.sum(axis=0) / count
        slid = float(slide @ slide)
        reshaped = float(np.vdot(moves, moves)) / count - slid
        if not (slid <= (_SLIDE * self._focal) ** 2 and reshaped <= _RESHAPE**2 * self._size):
            return False
        inliers = fit.inliers[rows, None]
        errors = np.where(inliers, fit.errors[rows], 0.0)
        squares = (errors * errors).sum(axis=1, keepdims=True)
        sweep = sighting.velocities[rows]
        self._sums += np.concatenate([fitted, sweep, errors, squares, inliers, sighting.delays[rows, None]], axis=1)
        self._present, self.frames = present, self.frames + 1
        self._speed_variance += sighting.speed_sigma**2
        return True

    def keyframe(self) -> Keyframe | None:
        rows = np.flatnonzero(self._present & (self._sums[:, 7] >= max(self.frames / 3, 1)))
        if len(rows) < 4:
            return None
        rows = _thinned(self._first, rows)
        sums = self._sums[rows]
        sighting = replace(
            self._first.only(rows),
            uv=sums[:, :2] / self.frames + sums[:, 4:6] / sums[:, 7:8],
            velocities=sums[:, 2:4] / self.frames,
            delays=sums[:, 8] / self.frames,
            speed_sigma=math.sqrt(self._speed_variance) / self.frames,
        )
        return Keyframe(sighting, self._pose, self.frames)

    def repeating_share(self) -> float | None:
        """How much of a pixel's variance was the same in every frame; None if too few can tell."""
        sums = self._sums[self._present]
        squares, counts = sums[:, 6].sum(), sums[:, 7]
        pairs = float(counts @ (counts - 1))
        if pairs < 100 or not squares > 0:
            return None
        share = ((sums[:, 4:6] ** 2).sum() - squares) / pairs / (squares / counts.sum())
        return min(max(float(share) - 1 / math.sqrt(pairs), 0.0), 1.0)


def _thinned(sighting: Sighting, rows: Array) -> Array:
    """At most about _MOST_POINTS of these rows, always with those at the edges of the view."""
    if len(rows) <= _MOST_POINTS:
        return rows
    u, v = sighting.uv[rows].T
    edges = [f(along) for along in (u, v, u + v, u - v) for f in (np.argmin, np.argmax)]
    some = np.random.default_rng(len(rows)).permutation(len(rows))[: _MOST_POINTS - len(edges)]
    return rows[np.union1d(some, edges)]


def _strength(sighting: Sighting, frames: int) -> float:
    """Roughly how much a view tells: a near one, of many points and frames, tells most."""
    centred = sighting.uv - sighting.uv.sum(axis=0) / len(sighting)
    return float(np.vdot(centred, centred)) * math.sqrt(frames / len(sighting))


class Keyframes:
    """Chosen for variety. A view that is already here adds nothing, however long it is held."""

    def __init__(self) -> None:
        self.each: list[Keyframe] = []
        self._places: tuple[Array, Array, Array] | None = None
        self._least: tuple[int, float] | None = None

    def __len__(self) -> int:
        return len(self.each)

    def move(self, keyframes: list[Keyframe], poses: Pose) -> None:
        for keyframe, R, t in zip(keyframes, *poses):
            keyframe.pose = Pose(R, t)
        self._places = self._least = None

    def wants(self, sighting: Sighting, pose: Pose, frames: int) -> bool:
        """Whether such a view would be worth the place of another, where there is no room."""
        if len(self.each) < MOST_KEYFRAMES:
            return True
        if self._least is None:
            apart = _distances(self._placed(), self._placed())
            np.fill_diagonal(apart, np.inf)
            worth = apart.min(axis=1) * [key.strength for key in self.each]
            self._least = int(worth.argmin()), float(worth.min())
        gap = _distances(_places([Keyframe(sighting, pose, frames)]), self._placed()).min()
        return bool(gap * _strength(sighting, frames) > _BETTER * self._least[1])

    def offer(self, new: Keyframe, focal_px: float) -> bool:
        """Returns whether it was kept."""
        nearest = []
        if self.each:
            nearest = _distances(_places([new]), self._placed())[0].argsort()[:2].tolist()
            nearest = sorted({*nearest, len(self.each) - 1}, reverse=True)
        twin = next((n for n in nearest if _same_view(self.each[n].sighting, new.sighting, focal_px)), None)
        if twin is not None:
            if new.frames < 2 * self.each[twin].frames:
                return False
            del self.each[twin]
        elif not self.wants(new.sighting, new.pose, new.frames):
            return False
        elif self._least is not None:
            del self.each[self._least[0]]
        self.each.append(new)
        self._places = self._least = None
        return True

    def _placed(self) -> tuple[Array, Array, Array]:
        self._places = self._places or _places(self.each)
        return self._places


def _places(keyframes: list[Keyframe]) -> tuple[Array, Array, Array]:
    """Their rotations (K, 9), centres (K, 3) and ranges (K,)."""
    R = np.array([key.pose.R for key in keyframes])
    t = np.array([key.pose.t for key in keyframes])
    centers = np.array([key.sighting.origin for key in keyframes]) - (t[:, None] @ R)[:, 0]
    return R.reshape(-1, 9), centers, np.sqrt((t * t).sum(axis=1))


def _distances(some: tuple[Array, Array, Array], others: tuple[Array, Array, Array]) -> Array:
    """Between each of two sets of `_places`, in radians of turn and shares of the range."""
    shifts = ((some[1][:, None] - others[1]) ** 2).sum(axis=2) / (some[2][:, None] * others[2])
    return np.sqrt(np.abs(3 - some[0] @ others[0].T) + shifts)


def _same_view(kept: Sighting, new: Sighting, focal_px: float) -> bool:
    """Judged by the pixels, since a still camera's pose wanders while the lens is in doubt."""
    _, here, there = np.intersect1d(kept.keys, new.keys, return_indices=True)
    if len(here) < 0.4 * len(new) or not np.isin(new.parts, kept.parts).all():
        return False
    moves = new.uv[there] - kept.uv[here]
    slide = moves.mean(axis=0)
    size = kept.uv.var(axis=0).sum()
    return bool(
        slide @ slide < (0.75 * _SLIDE * focal_px) ** 2
        and moves.var(axis=0).sum() < (0.75 * _RESHAPE) ** 2 * size + new.pixel**2
    )
