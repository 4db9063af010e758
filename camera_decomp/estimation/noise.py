"""How noisy pixels are, and how far their errors go together.

A bowed board or a lens that strays from its model moves neighbouring points alike, and such errors
do not average out. They show as more residual in a view's smooth shapes than in its rough ones.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import solve

ASSUMED_PX, ASSUMED_WEIGHT = 0.5, 3.0  # stands in until there are residuals
# The shapes that a pose absorbs are smoother than any that are left to measure, and err more.
REDNESS = 3.0
INDEPENDENT_POINTS = 8.0  # what a view counts for, until its errors have been measured
_MOST_WEIGHT = 20.0  # degrees of freedom that the past counts for, so that a change shows at once
_MEMORY, _MOST_RISE = 0.9, 3.0


def least_variance(count: float, pixel: float) -> float:
    """A fit absorbs most of the error of a handful of points, so they cannot vouch for less."""
    return (pixel * max(1.2 / count, 0.01)) ** 2


def tag_variance(count: int, pixel: float) -> float:
    """The least for `count` corners of tags: the four of each err together."""
    return least_variance(2 * math.sqrt(count), pixel)


def smooth_shapes(uv: Array) -> Array:
    """(N, M): polynomials over the image, as many as N >= 8 points can tell from noise."""
    centred = (uv - uv[len(uv) // 2]).T
    shapes = np.empty((10 if len(uv) >= 24 else 6, len(uv)))
    shapes[0], shapes[1:3] = 1.0, centred * (len(uv) / (np.vdot(centred, centred) or 1.0)) ** 0.5
    shapes[3:5], shapes[5] = shapes[1:3] * shapes[1], shapes[2] ** 2
    if len(shapes) > 6:
        shapes[6:9], shapes[9] = shapes[3:6] * shapes[1], shapes[5] * shapes[2]
    return shapes.T


def excess(smooth: float, rough: float, freedom: float) -> float:
    """How much of a smooth variance, measured with this freedom, chance does not explain."""
    return max(smooth - rough * (1 + 1.5 * math.sqrt(2 / freedom)), 0.0)


class Residual(NamedTuple):
    """A view's squared error and its degrees of freedom, in smooth shapes and in the rest."""

    smooth: float
    smooth_freedom: float
    rough: float
    rough_freedom: float

    @classmethod
    def of(cls, uv: Array, errors: Array, absorbed: float) -> "Residual":
        """`absorbed` is how many unknowns were fitted to leave these `errors` (N, 2)."""
        total = float(np.vdot(errors, errors))
        if len(uv) < 8:  # every shape is smooth
            return cls(total, max(errors.size - absorbed, 0.0), 0.0, 0.0)
        shapes = smooth_shapes(uv)
        count = 2 * shapes.shape[1]
        gram, moments = shapes.T @ shapes, shapes.T @ errors
        gram.ravel()[:: len(gram) + 1] += 1e-9
        smooth = min(float(np.vdot(moments, solve(gram, moments))), total)
        rough_freedom = errors.size - max(count, absorbed)
        return cls(smooth, max(count - absorbed, 0.0), total - smooth, max(rough_freedom, 0.0))


_NOTHING = Residual(0.0, 0.0, 0.0, 0.0)


class Variances(NamedTuple):
    """Of a pixel coordinate: each one's own, and what it counts for in a fit of the whole view."""

    own: float
    effective: float


class Noise:
    """Blends a frame's own residual with those of recent frames."""

    def __init__(self) -> None:
        self._past = _NOTHING
        self._usual: tuple[tuple[int, float], Variances] | None = None

    @property
    def known(self) -> bool:
        return self._past.smooth_freedom + self._past.rough_freedom > ASSUMED_WEIGHT

    def variances(self, count: int, pixel: float, now: Residual | None = None) -> Variances:
        """For a view of `count` points: as is usual, or given that it left the residual `now`."""
        if now is not None:
            return self._blend(count, pixel, now)
        if self._usual is None or self._usual[0] != (count, pixel):
            self._usual = (count, pixel), self._blend(count, pixel, _NOTHING)
        return self._usual[1]

    def _blend(self, count: int, pixel: float, now: Residual) -> Variances:
        past = self._past
        if count < 8 or past.rough_freedom + now.rough_freedom < ASSUMED_WEIGHT:  # no telling apart
            past, now = (Residual(0.0, 0.0, r[0] + r[2], r[1] + r[3]) for r in (past, now))
        if past.rough_freedom > ASSUMED_WEIGHT:
            usual, weight = past.rough / past.rough_freedom, min(past.rough_freedom, _MOST_WEIGHT)
        else:
            usual = (ASSUMED_PX * pixel) ** 2
            weight = ASSUMED_WEIGHT / (1 + (now.rough_freedom / 10) ** 2)
            if now.rough_freedom:  # a detector's noise is no guide to points clicked by hand
                beyond = max(now.rough / now.rough_freedom - 3 * usual, 0.0)
                usual += beyond * (1 + 8 / now.rough_freedom)
        freedom = now.rough_freedom + weight
        # Widened as Student's t is, since a variance from few residuals is itself unsure.
        rough = (now.rough + weight * usual) / freedom * (1 + 2 / freedom)
        rough = max(rough, least_variance(count, pixel))
        if count < 8:
            return Variances(rough, rough)
        if past.smooth_freedom > ASSUMED_WEIGHT:
            usual = past.smooth / past.smooth_freedom
            weight = min(past.smooth_freedom, _MOST_WEIGHT)
        else:
            usual, weight = rough * (1 + (count / INDEPENDENT_POINTS - 1) / REDNESS), 2.0
        freedom = now.smooth_freedom + weight
        smooth = (now.smooth + weight * usual) / freedom
        measured = past.smooth_freedom + now.smooth_freedom > ASSUMED_WEIGHT
        shared = excess(smooth, rough, freedom) if measured else smooth - rough
        return Variances(rough, rough + REDNESS * shared)

    def record(self, residual: Residual, pixel: float) -> None:
        """One frame raises what is usual only so far, or a misfit would soon pass for noise."""
        past, (smooth, smooth_freedom, rough, rough_freedom) = self._past, residual
        if past.smooth_freedom + past.rough_freedom > _MOST_WEIGHT:
            floor = (0.05 * pixel) ** 2
            most = (
                _MOST_RISE * (past.smooth + past.rough) / (past.smooth_freedom + past.rough_freedom)
            )
            most_smooth = _MOST_RISE * past.smooth / max(past.smooth_freedom, 1.0)
            smooth = min(smooth, max(most, most_smooth, floor) * (smooth_freedom + 2))
            rough = min(rough, max(most, floor) * (rough_freedom + 2))
        self._usual = None
        new = smooth, smooth_freedom, rough, rough_freedom
        self._past = Residual(*(_MEMORY * was + term for was, term in zip(past, new)))
