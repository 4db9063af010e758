"""A change of focus that only frame after frame can show."""

import math
from collections import deque
from typing import NamedTuple

from ...geometry.arrays import Array
from ..frame.changes import ZOOM
from ..frame.fit import Fit

_LENGTHS = 3, 6, 12, 24, 48  # frames since a step in the focal length, that are tried
_BEFORE = 16  # frames; the least that stand for the time before a step
_STEP = 0.1  # the prior sigma of a step in log f; a far greater one shows in a single frame
_FINEST_ZOOM = 0.001  # a share of the focal length; no real lens is steadier
_SCALE_FRAMES, _WANDER_FRAMES = 400, 60  # how long each is remembered
_BEYOND = 4.0  # times the posterior's variance; a smaller step is in its covariance already
_ZOOM_COST = ZOOM.cost
_CLIPPED = 9.0  # the most that one chi-square adds to a scale


class Focus(NamedTuple):
    """What recent frames say against the posterior's focal length, in its logarithm.

    Attributes:
        step, excess: the likeliest sudden change that is not learned yet, and its cost.
        wander_variance: how far it moves about the posterior's, as when a lens breathes.
    """

    step: float = 0.0
    excess: float = math.inf
    wander_variance: float = 0.0


class FocusMonitor:
    """Finds a change of focus that is too small for any one frame to show.

    The latest frames are compared with those before them, and not with the model, so that errors
    which repeat cancel. How much such differences usually scatter is learned.
    """

    def __init__(self) -> None:
        self._scales = {length: _Scale(length) for length in _LENGTHS}
        self._wander = 0.0, 0.0
        self.restart()

    def restart(self) -> None:
        # Running sums of the frames' weights, and of their weighted log focal lengths.
        self._sums: deque[tuple[float, float]] = deque([(0.0, 0.0)], maxlen=3 * _LENGTHS[-1] + 1)
        self._points: deque[Array] = deque(maxlen=_LENGTHS[-1] + 1)

    def add(self, fit: Fit) -> Focus:
        zoom, weight = fit.asked_zoom
        if not weight:
            return Focus()
        believed, sums = math.log(fit.problem.posterior.model.lens.K.item(0)), self._sums
        sums.append((sums[-1][0] + weight, sums[-1][1] + weight * (believed + zoom)))
        self._points.append(fit.problem.observation.keys)
        step, excess, unsure = 0.0, math.inf, fit.problem.posterior.focal_sigma**2
        least, correlation = 0.0, fit.problem.posterior.correlation
        lasting = 0.0 if correlation is None else correlation.lasting
        for length, scale in self._scales.items():
            if len(sums) <= length + _BEFORE // 2:
                break
            span = min(max(2 * length, _BEFORE), len(sums) - 1 - length)
            after, late = _mean(sums[-1 - length], sums[-1])
            before, early = _mean(sums[-1 - length - span], sums[-1 - length])
            # Errors that last scatter longer means no less than shorter ones.
            least = max(least, scale.add((after - before) ** 2 / (late + early)))
            # What has been learned is a change no more.
            size = sorted((0.0, after - before, after - believed))[1]
            if size**2 <= _BEYOND * unsure:
                continue
            variance = (late + early) * least
            # Errors cancel only at the same points, and as far as they sway both means alike.
            variance += self._turnover(length) * late * length + _FINEST_ZOOM**2
            variance += lasting * (math.sqrt(late * length) - math.sqrt(early * span)) ** 2
            likely = size * _STEP**2 / (_STEP**2 + variance)
            excess, step = min((excess, step), (_ZOOM_COST - size * likely / variance, likely))
        return Focus(step, excess, self._wander_variance(believed))

    def _turnover(self, frames: int) -> float:
        """The share of points that are not in both this view and that of `frames` ago."""
        now, was = self._points[-1], self._points[-1 - frames]
        if now.tobytes() == was.tobytes():
            return 0.0
        some, others = set(now.tolist()), set(was.tolist())
        return len(some ^ others) / len(some | others)

    def _wander_variance(self, believed: float) -> float:
        """By moments. A few frames' mean is allowed one frame's variance, for repeats."""
        length = min(_LENGTHS[1], len(self._sums) - 1)
        mean, variance = _mean(self._sums[-1 - length], self._sums[-1])
        noise, (weights, total) = length * variance, self._wander
        weight, kept = 1 / (noise + _FINEST_ZOOM**2), 1 - 1 / _WANDER_FRAMES
        beyond = (mean - believed) ** 2 - noise
        self._wander = kept * weights + weight, kept * total + weight * beyond
        return max(self._wander[1] / self._wander[0], 0.0)


def _mean(was: tuple[float, float], now: tuple[float, float]) -> tuple[float, float]:
    """The mean of the frames between two running sums, and its variance."""
    variance = 1 / max(now[0] - was[0], 1e-6)
    return (now[1] - was[1]) * variance, variance


class _Scale:
    """The mean of a chi-square that has `length` frames' memory, from long enough ago that a real
    change cannot excuse itself."""

    def __init__(self, length: int) -> None:
        self._waiting: deque[float] = deque(maxlen=length + 1)
        self._mean, self._count = 1.0, 4 * length

    def add(self, chi_square: float) -> float:
        self._waiting.append(min(chi_square, _CLIPPED * max(self._mean, 1.0)))
        if len(self._waiting) == self._waiting.maxlen:
            self._count = min(self._count + 1, _SCALE_FRAMES)
            self._mean += (self._waiting[0] - self._mean) / self._count
        return self._mean
