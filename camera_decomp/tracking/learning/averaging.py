"""From frames to keyframes: frames in a row that show nearly the same view are averaged."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...estimation.keyframes import (
    MOST_KEYFRAMES,
    RESHAPE,
    SLIDE,
    Keyframe,
    Keyframes,
    slide_and_reshape,
)
from ...estimation.model import Pose
from ...estimation.observation import Observation
from ...estimation.parts import Parts, matched
from ...geometry.arrays import Array
from ...geometry.view import scatter
from ..frame.fit import Fit
from ..frame.motion import LONGEST_GAP_S

_MOST_POINTS = 96
_MOST_FRAMES = 32  # the errors that are left by then are mostly those that repeat
_FEW_KEYFRAMES = 6  # with fewer, a mean is offered each time that its length has doubled
_ASKED_EVERY, _USUAL_FRAMES = 8, 4  # frames: between offers to a full set, and in a moving mean
_ALIKE = 0.8  # the share of a mean's points that a frame must show, and of the frame's that it has
_INFORMATIVE = 12.0  # unknowns that a frame has paid for, its pose's included


class Averager:
    """Decides which frames start a mean, and when it has gone on long enough."""

    def __init__(self) -> None:
        self._mean: MeanView | None = None
        self._last_length, self._frames = 1, 0

    def add(self, fit: Fit, gap_s: float, kept: Keyframes) -> Iterator[tuple[Keyframe, Parts]]:
        """The keyframes that are ready, each with the parts that it shows.

        While there is much to learn, a mean is also offered before it has ended.
        """
        self._frames += 1
        mean = self._mean
        if mean is not None and not mean.add(fit):
            yield from self._end(mean)
            mean = None
        if mean is None:
            in_a_row = gap_s <= LONGEST_GAP_S and self._last_length > 1
            if self._is_wanted(fit, in_a_row, kept):
                self._mean = mean = MeanView(fit)
                if len(kept) < _FEW_KEYFRAMES or not in_a_row or fit.absorbed > _INFORMATIVE:
                    yield from mean.keyframe()
        elif mean.frames >= _MOST_FRAMES:
            yield from self._end(mean)
        elif mean.frames in (4, 8, 16) and len(kept) < _FEW_KEYFRAMES:
            yield from mean.keyframe()

    def _is_wanted(self, fit: Fit, in_a_row: bool, kept: Keyframes) -> bool:
        if len(kept) < MOST_KEYFRAMES or fit.absorbed > _INFORMATIVE:
            return True
        if in_a_row and self._frames % _ASKED_EVERY:
            return False
        # Judged as its keyframe would be, since outliers make a view look larger.
        frames, seen = _USUAL_FRAMES if in_a_row else 1, fit.problem.observation
        fitted = replace(seen, uv=seen.uv - fit.errors) if fit.count < len(seen) else seen
        return kept.wants(Keyframe(fitted, fit.pose, fit.sway, fit.model.lens, frames))

    def _end(self, mean: "MeanView") -> Iterator[tuple[Keyframe, Parts]]:
        self._mean, self._last_length = None, mean.frames
        yield from mean.keyframe()


class MeanView:
    """Frames in a row that show nearly the same view, summed point by point."""

    def __init__(self, fit: Fit) -> None:
        observation = fit.problem.observation
        rows = np.flatnonzero(fit.ahead)
        rows = rows[np.unique(observation.keys[rows], return_index=True)[1]]
        if len(rows) > 2 * _MOST_POINTS:
            rows = _thinned(observation, rows[fit.inliers[rows]])
            rows = rows[observation.keys[rows].argsort()]
        self._first = observation.only(rows)
        self._places: list[tuple[Pose, Array, Array]] = []  # each frame's pose, origin and sway
        self._count, self._parts = len(observation), fit.problem.posterior.model.parts
        self._lens = fit.model.lens
        # Fitted pixel (2), velocity (2), residual (2), times an inlier, delay.
        self._sums = np.zeros((len(rows), 9))
        self._present = np.ones(len(rows), dtype=bool)
        self._start = (observation.uv - fit.errors)[rows]
        self._size = scatter(self._start[fit.inliers[rows]])
        self.frames, self._given_at, self._speed_variance = 0, 0, 0.0
        self.add(fit)

    def add(self, fit: Fit) -> bool:
        """Returns false, and adds nothing, if the view has moved on."""
        observation = fit.problem.observation
        rows, found = matched(observation.keys, self._first.keys)
        present = self._present & found
        if (
            np.count_nonzero(present) < _ALIKE * len(present)
            or _ALIKE * len(observation) > self._count
        ):
            return False
        # A point that is wrong in this frame still has a fitted pixel, so the mean stays a view.
        fitted = observation.uv - fit.errors
        slid, reshaped = slide_and_reshape(
            (fitted.take(rows, 0) - self._start).compress(present, 0)
        )
        if not (
            slid <= (SLIDE * self._lens.K.item(0)) ** 2 and reshaped <= RESHAPE**2 * self._size
        ):
            return False
        inliers = fit.inliers[:, None]
        errors = np.where(inliers, fit.errors, 0.0)
        columns = fitted, observation.velocities, errors, inliers, observation.delays
        self._sums += np.concatenate(columns, axis=1).take(rows, 0)
        self._present, self.frames = present, self.frames + 1
        self._places.append((fit.pose, observation.origin, fit.sway))
        self._speed_variance += observation.speed_sigma**2
        return True

    def keyframe(self) -> Iterator[tuple[Keyframe, Parts]]:
        """The mean view, unless it was given before, or too few points are left of it."""
        if self._given_at == self.frames:
            return
        self._given_at = self.frames
        rows = np.flatnonzero(self._present & (self._sums[:, 6] >= max(self.frames / 3, 1)))
        if len(rows) < 4:
            return
        rows = _thinned(self._first, rows)
        sums = self._sums[rows]
        observation = replace(
            self._first.only(rows),
            uv=sums[:, :2] / self.frames + sums[:, 4:6] / sums[:, 6:7],
            velocities=sums[:, 2:4] / self.frames,
            delays=sums[:, 7:] / self.frames,
            speed_sigma=math.sqrt(self._speed_variance / self.frames),  # its errors last
        )
        # A solve that starts from the middle frame's fit has little left to do.
        (R, t), origin, sway = self._places[self.frames // 2]
        pose = Pose(R, t + R.dot(observation.origin - origin))
        yield Keyframe(observation, pose, sway, self._lens, self.frames), self._parts


def _thinned(observation: Observation, rows: Array) -> Array:
    """At most about _MOST_POINTS of these rows, always with those at the edges of the view."""
    if len(rows) <= _MOST_POINTS:
        return rows
    u, v = observation.uv[rows].T
    edges = [f(along) for along in (u, v, u + v, u - v) for f in (np.argmin, np.argmax)]
    some = np.random.default_rng(len(rows)).permutation(len(rows))[: _MOST_POINTS - len(edges)]
    return rows[np.union1d(some, edges)]
