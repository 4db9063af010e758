"""Single markers' corners, as the crossings of lines fitted to their four edges, and their cells.

OpenCV's own sub-pixel corners lie inside a blurred marker, which makes it seem farther away.
All markers are handled at once, with each pixel as the complex number u + iv.
"""

from functools import cache
from typing import Any, NamedTuple

import cv2
import numpy as np

from ..geometry.arrays import Array, Mask
from .images import Gray

_ALONG = np.linspace(0.12, 0.88, 24)
_ACROSS = np.linspace(-1, 1, 17)
_OFFSETS = np.array([(1, along, across) for along in _ALONG for across in _ACROSS], np.complex64).T
_STEPS = np.column_stack([np.ones(16), (_ACROSS[1:] + _ACROSS[:-1]) / 2]).astype(np.float32)
_POWERS = _ALONG[:, None] ** np.arange(3)
_NEXT, _OPPOSITE, _LAST = (np.roll(np.arange(4), -count) for count in (1, 2, 3))
_FINE_REACH_PX = 4.0
_SETTLED_PX, _STRAY_PX = 0.1, 0.5


class Refined(NamedTuple):
    """Corners (N, 4, 2); which have four straight edges in view; which of those came to rest."""

    quads: Array
    found: Mask
    settled: Mask


def refine_quads(gray: Gray, quads: Array, cells: int, inverted: bool = False) -> Refined:
    """Refine the clockwise corners (N, 4, 2) of black squares that are `cells` wide."""
    corners = _complex(quads)
    lengths = np.abs(corners[:, _NEXT] - corners)
    # Stay within the black border, whose width goes with the neighbouring side's length.
    reach_px = np.minimum(np.maximum(0.8 / cells * lengths[:, _LAST], 1.5), _FINE_REACH_PX)
    to_outward = -1j * reach_px / lengths
    frames = np.empty((len(quads), 4, 3), np.complex64)
    for _ in range(5):
        sides = corners[:, _NEXT] - corners
        outward = sides * to_outward
        frames[..., 0], frames[..., 1], frames[..., 2] = corners, sides, outward
        profiles = _sample(gray, frames.reshape(-1, 3) @ _OFFSETS).reshape(-1, len(_ACROSS))
        inner, outer = profiles[:, :-1], profiles[:, 1:]
        rises = np.maximum(inner - outer if inverted else outer - inner, 0)
        sums = ((rises * rises) @ _STEPS).reshape(-1, 4, len(_ALONG), 2)
        strength = sums[..., 0] + 1e-6
        first, slope, misses_px = _lines(sums[..., 1] / strength, strength, reach_px[..., None])
        starts, ways = corners + first * outward, sides + slope * outward
        normals = ways[:, _LAST].conj()
        crossings = (
            starts + ways * ((starts[:, _LAST] - starts) * normals).imag / (ways * normals).imag
        )
        moved, corners = np.abs(crossings - corners), crossings
        if not (moved > _SETTLED_PX).any():
            break
    refined = np.ascontiguousarray(corners).view(float).reshape(-1, 4, 2)
    inside = (refined >= 2) & (refined <= (gray.shape[1] - 3, gray.shape[0] - 3))
    near = np.abs(refined - quads) < 4 + 0.03 * lengths.max(axis=1)[:, None, None]
    # A lens bends a long edge, so its samples may lie farther from the line.
    in_line = np.abs(misses_px) < _STRAY_PX + 0.004 * lengths[..., None]
    shown = (in_line & (strength >= 4)).sum(axis=2).min(axis=1) / len(_ALONG)
    found = (inside & near).all(axis=(1, 2)) & (shown > 0.6)
    return Refined(refined, found, found & (moved < 0.3).all(axis=1))


def _lines(offsets: Array, strength: Array, reach_px: Array) -> tuple[Array, Array, Array]:
    """Each edge's offset at its start and its slope, and how far its samples are from that line.

    Samples that stray, as they do where something covers the edge, lose their weight.
    """
    weights = strength
    for _ in range(5):
        (w0, w1, w2), (p0, p1, _) = ((part @ _POWERS).T for part in (weights, weights * offsets))
        slope = (w0 * p1 - w1 * p0) / (w0 * w2 - w1 * w1)
        first, slope = ((p0 - slope * w1) / w0).T, slope.T
        misses_px = (offsets - first[..., None] - slope[..., None] * _ALONG) * reach_px
        squares = misses_px * misses_px
        if not ((weights * squares).sum(axis=2) > _STRAY_PX**2 / 4 * w0.T).any():
            break
        weights = strength / (1 + squares / _STRAY_PX**2) ** 2
    return first, slope, misses_px


def cell_levels(gray: Gray, quads: Array, cells: int) -> Any:
    """The grey levels (N, cells^2) at the middles of each quad's cells, row by row."""
    corners = _complex(quads)
    # Under perspective, a corner's weight is the area of the triangle of the other three.
    across = corners[:, _OPPOSITE]
    weights = ((corners[:, _NEXT] - across).conj() * (corners[:, _LAST] - across)).imag
    shares = _corner_shares(cells)
    return _sample(gray, ((corners * weights) @ shares / (weights @ shares)).astype(np.complex64))


@cache
def _corner_shares(cells: int) -> Array:
    steps = (np.arange(cells) + 0.5) / cells
    x, y = (axis.ravel() for axis in np.meshgrid(steps, steps))
    return np.array([(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y])


def _complex(quads: Array) -> Array:
    return np.ascontiguousarray(quads, float).view(complex)[..., 0]


def _sample(gray: Gray, pixels: Array) -> Any:
    no_map: Any = None
    where = pixels.view(np.float32).reshape(*pixels.shape, 2)
    levels = cv2.remap(gray, where, no_map, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return levels.astype(np.float32)
