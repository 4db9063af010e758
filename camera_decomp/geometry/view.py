"""One frame's 3D-2D correspondences, checked and conditioned for fitting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import cv2
import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, Mask, as_floats
from .errors import (
    CollinearPointsError,
    InputTooLargeError,
    MalformedInputError,
    TooFewPointsError,
)
from .linear import mean_row

MAX_POINTS = 100_000
_LARGEST_VALUE = 1e12  # beyond this a coordinate is as useless as NaN
_THIN = 1e-6  # a spread this small beside the largest one is rounding error


@dataclass(frozen=True, eq=False)
class View:
    """The usable rows of a frame, with world = origin + scale * xyz.

    Fits work on `xyz`, which is near the origin and of order 1, so that they stay exact on
    map-sized coordinates. `usable` marks which of the caller's rows these are. `pixel` is 1,
    unless the image coordinates are normalised; then it is the length that stands for a pixel.
    """

    world: Array
    xyz: Array
    uv: Array
    origin: Array
    scale: float
    usable: Mask
    pixel: float

    @classmethod
    def of(cls, xyz: ArrayLike, uv: ArrayLike, fewest: int) -> "View":
        """Leave out rows that are not finite, and refuse fewer than `fewest` distinct points."""
        xyz, uv = point_pairs(xyz, uv)
        sizes = np.abs(uv)
        world = (
            _conditioned(xyz.tobytes(), fewest) if sizes.max(initial=0) < _LARGEST_VALUE else None
        )
        if world is None:
            usable = (np.abs(np.concatenate([xyz, uv], axis=1)) < _LARGEST_VALUE).all(axis=1)
            require_distinct(xyz[usable], fewest, int((~usable).sum()))
            return replace(cls.of(xyz[usable], uv[usable], fewest), usable=usable)
        pixel = 1.0
        if 2 * np.count_nonzero(sizes > 4) < sizes.size:
            pixel = max(median(sizes.ravel()), 1 / _LARGEST_VALUE) / 100
        xyz, conditioned, origin, scale, usable = world
        # A copy, since views are kept while the caller refills its arrays.
        return cls(xyz, conditioned, uv.copy(), origin, scale, usable, pixel)

    def rows(self, chosen: Mask) -> Mask:
        """Turn a mask over the usable rows into one over the caller's rows."""
        if len(chosen) == len(self.usable):
            return chosen.copy()
        rows = self.usable.copy()
        rows[self.usable] = chosen
        return rows

    def with_pixels(self, uv: Array) -> "View":
        return replace(self, uv=uv)

    @cached_property
    def gate(self) -> float:
        """How far, in pixels, a right match may lie from a rough first guess."""
        spread = median(np.abs(self.uv - middle_row(self.uv)).ravel())
        return max(4 * self.pixel, 0.03 * spread)


@lru_cache(2)  # frame after frame shows the same points
def _conditioned(points: bytes, fewest: int) -> tuple[Array, Array, Array, float, Mask] | None:
    """A view's `world`, `xyz`, `origin`, `scale` and `usable`; None if a row is not finite."""
    world = np.frombuffer(points).reshape(-1, 3)
    if not np.abs(world).max(initial=0) < _LARGEST_VALUE:
        return None
    require_distinct(world, fewest)
    # Medians, so that one wild row cannot spoil the conditioning of the others.
    origin = middle_row(world)
    centred = world - origin
    x, y, z = np.abs(centred.T)
    radii = np.maximum(np.maximum(x, y), z)
    scale = max(median(radii) or float(radii.max()), 1 / _LARGEST_VALUE)
    return world, centred / scale, origin, scale, np.ones(len(world), dtype=bool)


def point_pairs(xyz: ArrayLike, uv: ArrayLike) -> tuple[Array, Array]:
    xyz, uv = _table(xyz, 3, "xyz"), _table(uv, 2, "uv")
    if len(xyz) != len(uv):
        raise MalformedInputError(
            f"there are {len(xyz)} world points but {len(uv)} pixels: give one pixel for each"
        )
    check_point_count(len(xyz))
    return xyz, uv


def check_point_count(count: int) -> None:
    if count > MAX_POINTS:
        raise InputTooLargeError(
            f"{count} points are past the limit of {MAX_POINTS}: thin them out; hundreds suffice"
        )


def require_distinct(xyz: Array, fewest: int, unusable: int = 0) -> None:
    distinct: set[tuple] = set()
    for start in range(0, len(xyz), 8):
        distinct.update(map(tuple, xyz[start : start + 8].tolist()))
        if len(distinct) >= fewest:
            return
    if not distinct and not unusable:
        raise TooFewPointsError("there are no points: the input is empty, or the target is lost")
    ignored = f" ({unusable} rows hold NaN or infinity)" if unusable else ""
    raise TooFewPointsError(
        f"too few points: {len(distinct)} distinct{ignored}, and at least {fewest} are needed; "
        "show the camera more of the target"
    )


def median(values: Array) -> float:
    """The upper median, several times quicker than np.median on small arrays."""
    middle, ordered = len(values) // 2, values.copy()
    ordered.partition(middle)
    return float(ordered.item(middle))


def even_median(values: Array) -> float:
    """As np.median, in a quarter of the time on a few values, and with nothing to import."""
    ordered, middle = np.sort(values), len(values) // 2
    return float(ordered.item(middle) + ordered.item(-1 - middle)) / 2


def middle_row(rows: Array) -> Array:
    """The upper median of each column."""
    middle, ordered = len(rows) // 2, rows.copy()
    ordered.partition(middle, axis=0)
    return ordered[middle]


def scatter(points: Array) -> float:
    """Their mean square distance from their middle."""
    centred = (points - mean_row(points)).ravel()
    return float(centred.dot(centred)) / len(points)


def flatness(xyz: Array) -> tuple[float, Array]:
    """The points' smallest spread over their largest, and the direction of the smallest."""
    centred = xyz - xyz.sum(axis=0) / len(xyz)
    moments = centred.T.dot(centred)
    # OpenCV is far quicker than numpy here, but its tolerance suits only numbers near 1.
    _, variances, axes = cv2.eigen(moments / (sum(moments.diagonal().tolist()) or 1.0))
    most, middle, least = variances.ravel().tolist()
    if middle <= _THIN**2 * most:
        raise CollinearPointsError(
            "the points are collinear, so the camera could be anywhere round that line: "
            "add points away from it"
        )
    ratio = math.sqrt(max(least, 0.0) / most)
    return (ratio if ratio > _THIN else 0.0), axes[2]


def _table(values: ArrayLike, width: int, name: str) -> Array:
    array = as_floats(values, name)
    if array.size == 0 or array.shape[1:] == (1, width):  # the second is OpenCV's habit
        return array.reshape(-1, width)
    if array.ndim != 2 or array.shape[1] != width:
        raise MalformedInputError(
            f"{name} has shape {array.shape}: it needs one row of {width} numbers for each point"
        )
    return array
