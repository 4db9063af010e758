"""Markers' outlines, all at once: places within them, and the grey levels there.

Each pixel is the complex number u + iv. Corners (N, 4) run clockwise, and each starts a side.
`bends` (N, 4, 3) says how a lens bends each side: it lies (1 - s^2)(a + b s + c s^2) pixels outside
its chord, where s runs from -1 to 1. It is None where all are straight.
"""

from functools import cache
from typing import Any

import cv2
import numpy as np

from ...geometry.arrays import Array, Gray, Mask

NEXT, OPPOSITE, LAST = (np.roll(np.arange(4), -count) for count in (1, 2, 3))
ACROSS = np.linspace(-1, 1, 17)  # the samples of a profile across an edge
FINE_REACH_PX = 4.0
STRAY_PX = 0.5  # a profile's edge that is farther than this from the others' is something else
CLEAN_PX = 0.25  # misses under this need no search for strays
_LEAST_RISE = 4.0  # grey levels, from one end of a profile to the other
_REACH_CELLS = 0.8
_RIM_PX = 2  # of the image, where no corner is trusted
# Each step along a profile, and its middle. The last leads to the next profile, and counts for 0.
_MIDDLES = (ACROSS[1:] + ACROSS[:-1]) / 2
_STEPS = np.pad([np.ones_like(_MIDDLES), _MIDDLES], ((0, 0), (0, 1))).astype(np.float32)
_SEVERAL = np.kron(np.eye(4), [np.ones_like(ACROSS), ACROSS]).astype(np.float32)


def as_complex(quads: Array) -> Array:
    return np.ascontiguousarray(quads, float).view(complex)[..., 0]


def as_real(corners: Array) -> Array:
    return np.ascontiguousarray(corners).view(float).reshape(-1, 4, 2)


def profiles_along(gray: Gray, frames: Array, offsets: Any, inverted: bool) -> Any:
    """The grey levels (N, S) at the mixtures `offsets` (K, S) of each row of `frames` (N, K).

    They are those of the negative if `inverted`.
    """
    where = np.array([frames.real, frames.imag], np.float32) @ offsets
    levels = cv2.remap(gray, where[0], where[1], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return (cv2.bitwise_not(levels) if inverted else levels).astype(np.float32)


def profiles_across(gray: Gray, middles: Array, reaches: Array, inverted: bool) -> Any:
    """A profile through each of the `middles`, from minus its reach to plus it."""
    frames = np.empty((*middles.shape, 2), np.complex64)
    frames[..., 0], frames[..., 1] = middles, reaches
    # Many to a row, since OpenCV pays for each row and takes only so many.
    count = len(_SEVERAL) // 2
    rows = np.zeros((-(-middles.size // count), 2 * count), np.complex64)
    rows.ravel()[: frames.size] = frames.ravel()
    return profiles_along(gray, rows, _SEVERAL, inverted).ravel()[: middles.size * len(ACROSS)]


def reach(widths_px: Array, cells: int, most_px: float = FINE_REACH_PX) -> Array:
    """How far a profile goes to each side of an edge, so that it stays within one cell."""
    return np.minimum(_REACH_CELLS / cells * widths_px, most_px)


def rises(profiles: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Where each profile rises, from -1 to 1, and how strongly."""
    levels, steps = profiles.ravel(), np.zeros(profiles.size, np.float32)
    np.subtract(levels[1:], levels[:-1], out=steps[:-1])
    steps *= np.maximum(steps, 0)
    strength, pull = (_STEPS @ steps.reshape(-1, len(ACROSS)).T).astype(float)
    strength += 1e-6
    return (pull / strength).reshape(shape), strength.reshape(shape)


def risen(profiles: Any, shape: tuple[int, ...]) -> Mask:
    """Which profiles cross an edge from dark to light. Noise alone has rises too."""
    levels = profiles.reshape(*shape, len(ACROSS))
    return levels[..., -1] - levels[..., 0] > _LEAST_RISE


def crossings(starts: Array, ways: Array, ends: Array, end_ways: Array) -> Array:
    """Where the line along which each side starts meets that along which the last side ends."""
    normals = end_ways.take(LAST, 1).conj()
    return starts + ways * ((ends.take(LAST, 1) - starts) * normals).imag / (ways * normals).imag


def in_image(gray: Gray, corners: Array) -> Mask:
    height, width = gray.shape
    across, down = np.abs(corners.real - (width - 1) / 2), np.abs(corners.imag - (height - 1) / 2)
    return (across <= (width - 1) / 2 - _RIM_PX) & (down <= (height - 1) / 2 - _RIM_PX)


def cell_levels(
    gray: Gray, quads: Array, cells: int, outer: int = 0, bends: Array | None = None
) -> Any:
    """The grey levels at the middles of each quad's cells, and `outer` more all round, by rows."""
    pixels = places(as_complex(quads), _middle_shares(cells, outer), bends)
    where = pixels.astype(np.complex64).view(np.float32).reshape(*pixels.shape, 2)
    no_map: Any = None
    levels = cv2.remap(gray, where, no_map, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return levels.astype(np.float32)


def above_middle(levels: Array) -> Mask:
    """Which of each row's grey levels are nearer to its lightest than to its darkest."""
    return 2 * levels > levels.min(axis=1, keepdims=True) + levels.max(axis=1, keepdims=True)


def places(corners: Array, parts: Array, bends: Array | None) -> Array:
    """The pixels (N, S) of the points whose `shares` are `parts`."""
    # Under perspective, a corner's weight is the area of the triangle of the other three.
    across = corners.take(OPPOSITE, 1)
    weights = ((corners.take(NEXT, 1) - across).conj() * (corners.take(LAST, 1) - across)).imag
    pixels = (corners * weights) @ parts[0] / (weights @ parts[0])
    if bends is None:
        return pixels
    sides = corners.take(NEXT, 1) - corners
    return pixels - 1j * (sides / np.abs(sides) * bends[..., 0]) @ parts[1]


def shares(x: Array, y: Array) -> Array:
    """What the corners and the sides' bends add (2, 4, S) to points so far right and down.

    A radial lens moves what lies between the sides as it moves them, and most in the middle.
    """
    swell = 4 * (x * (1 - x) + y * (1 - y))
    of_corners = [(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y]
    return np.array([of_corners, swell * np.array([1 - y, x, y, 1 - x])])


@cache
def _middle_shares(cells: int, outer: int) -> Array:
    y, x = (np.indices((cells + 2 * outer,) * 2) + 0.5 - outer) / cells
    return shares(x.ravel(), y.ravel())
