"""How noisy pixels are, and how far their errors go together within a view.

A bowed board or a lens that strays from its model moves neighbouring points alike, and such errors
do not average out. They show as more residual in a view's smooth shapes than in its rough ones.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import solve

ASSUMED_PX, ASSUMED_FREEDOM = 0.5, 3.0  # the noise's prior, and the residuals that it counts for
# The shapes that a pose absorbs are smoother than any that are left to measure, and err more: by
# this factor on the real recordings.
_REDNESS = 2.0
INDEPENDENT_POINTS = 8.0  # what a view counts for, until its errors have been measured
FEWEST_WITH_SHAPES = 8  # points; in fewer, every shape is smooth
_MEMORY = 0.9  # the share of the past that is kept at each frame
_MOST_FREEDOM = 20.0  # residuals that the past counts for, so that a change shows at once
_FINEST_PX = 0.01  # no detector does better


def least_variance(count: int, pixel: float, of_tags: bool = False) -> float:
    """A fit absorbs most of the error of a handful of points, so they cannot vouch for less.

    Four points vouch for 0.3 px. A tag's four err together, so more tags help only slowly.
    """
    return (pixel * max(1.2 / (2 * math.sqrt(count) if of_tags else count), _FINEST_PX)) ** 2


def shape_count(count: int) -> int:
    """How many polynomials over the image `count` points can tell from noise: to degree 2 or 3."""
    return 10 if count >= 24 else 6


def smooth_shapes(uv: Array) -> Array:
    """(N, shape_count(N)): those polynomials."""
    # With each pixel as a complex number z, they are the two parts of a few of its powers.
    shapes = np.empty((len(uv), shape_count(len(uv)) // 2), complex)
    z = shapes[:, 1] = np.ascontiguousarray(uv - uv[len(uv) // 2]).view(complex)[:, 0]
    square, length = z * z, z * z.conj()
    shapes[:, 0], shapes[:, 2] = length + 1j, square
    if shapes.shape[1] > 3:
        shapes[:, 3], shapes[:, 4] = z * square, z * length
    return shapes.view(float)


def unmeasured_smooth(rough: float, count: float) -> float:
    """The smooth shapes' variance with which `count` points count for INDEPENDENT_POINTS."""
    return rough * (1 + (count / INDEPENDENT_POINTS - 1) / _REDNESS)


def chance(freedom: float) -> float:
    """The share by which a measured variance may be too large by chance: 1.5 of its sigmas."""
    return 1.5 * math.sqrt(2 / freedom)


def effective_variance(smooth: float, rough: float, freedom: float | None) -> float:
    """What a pixel counts for in a fit of the whole view.

    If `smooth` was measured, with this `freedom`, what chance would explain of it is let go.
    """
    excused = 0.0 if freedom is None else chance(freedom)
    return rough + _REDNESS * max(smooth - rough * (1 + excused), 0.0)


class Residual(NamedTuple):
    """A view's squared error and its degrees of freedom, in smooth shapes and in the rest."""

    smooth: float = 0.0
    smooth_freedom: float = 0.0
    rough: float = 0.0
    rough_freedom: float = 0.0

    @classmethod
    def of(cls, uv: Array, errors: Array, absorbed: float) -> "Residual":
        """`absorbed` is how many unknowns were fitted to leave these `errors` (N, 2)."""
        total = float(errors.ravel().dot(errors.ravel()))
        if len(uv) < FEWEST_WITH_SHAPES:
            return cls(total, max(errors.size - absorbed, 0.0))
        shapes = smooth_shapes(uv)
        count = 2 * shapes.shape[1]
        gram, moments = shapes.T.dot(shapes), shapes.T.dot(errors)
        diagonal = gram.ravel()[:: len(gram) + 1]
        diagonal += 1e-11 * diagonal + 1e-300  # the points may lie on a line, or on a curve
        smooth = min(float(moments.ravel().dot(solve(gram, moments).ravel())), total)
        rough_freedom = errors.size - max(count, absorbed)
        return cls(smooth, max(count - absorbed, 0.0), total - smooth, max(rough_freedom, 0.0))


class Variances(NamedTuple):
    """Of a pixel coordinate: each one's own, and what it counts for in a fit of the whole view."""

    own: float
    effective: float


class Noise:
    """Blends a frame's own residual with those of recent frames."""

    def __init__(self) -> None:
        self._past = Residual()
        self._usual: dict[tuple[int, float], Variances] = {}  # a frame asks many times

    @property
    def known(self) -> bool:
        return self._past.smooth_freedom + self._past.rough_freedom > ASSUMED_FREEDOM

    def record(self, residual: Residual) -> None:
        self._past = Residual(*[_MEMORY * was + new for was, new in zip(self._past, residual)])
        self._usual.clear()

    def variances(self, count: int, pixel: float, now: Residual | None = None) -> Variances:
        """For a view of `count` points: as is usual, or given that it left the residual `now`."""
        if now is None:
            if (count, pixel) not in self._usual:
                self._usual[count, pixel] = self.variances(count, pixel, Residual())
            return self._usual[count, pixel]
        past = self._past
        if count < FEWEST_WITH_SHAPES or past.rough_freedom + now.rough_freedom < ASSUMED_FREEDOM:
            past, now = (Residual(0.0, 0.0, r[0] + r[2], r[1] + r[3]) for r in (past, now))
        if past.rough_freedom > ASSUMED_FREEDOM:
            usual, weight = past.rough / past.rough_freedom, min(past.rough_freedom, _MOST_FREEDOM)
        else:
            usual = (ASSUMED_PX * pixel) ** 2
            weight = ASSUMED_FREEDOM / (1 + (now.rough_freedom / 10) ** 2)
            if now.rough_freedom:  # a detector's noise is no guide to points clicked by hand
                beyond = max(now.rough / now.rough_freedom - 3 * usual, 0.0)
                usual += beyond * (1 + 8 / now.rough_freedom)
        freedom = now.rough_freedom + weight
        # Widened as Student's t is, since a variance from few residuals is itself unsure.
        rough = (now.rough + weight * usual) / freedom * (1 + 2 / freedom)
        rough = max(rough, least_variance(count, pixel))
        if count < FEWEST_WITH_SHAPES:
            return Variances(rough, rough)
        usual, weight = unmeasured_smooth(rough, count), 2.0
        if past.smooth_freedom > ASSUMED_FREEDOM:
            usual = past.smooth / past.smooth_freedom
            weight = min(past.smooth_freedom, _MOST_FREEDOM)
        freedom = now.smooth_freedom + weight
        smooth = (now.smooth + weight * usual) / freedom
        measured = past.smooth_freedom + now.smooth_freedom > ASSUMED_FREEDOM
        return Variances(rough, effective_variance(smooth, rough, freedom if measured else None))
