"""A single marker's corners, as the crossings of lines fitted to its four edges.

OpenCV's own sub-pixel corners lie inside a blurred marker, which makes it seem farther away.
"""

import numpy as np

from ..geometry.arrays import Array
from . import saddles
from .images import Gray

_ALONG = np.linspace(0.12, 0.88, 24)
_ACROSS = np.linspace(-1, 1, 17)
_OFFSETS = np.array([(along, across, 1) for along in _ALONG for across in _ACROSS], np.float32).T


def refine_quad(gray: Gray, quad: Array, cells: int) -> Array | None:
    """Refine the clockwise corners (4, 2) of a black square that is `cells` wide.

    Returns None if an edge is hidden, or runs out of the image.
    """
    if (quad < 2).any() or (quad > np.array(gray.shape[::-1]) - 3).any():
        return None
    start = quad
    for _ in range(3):
        sides = np.roll(quad, -1, axis=0) - quad
        lengths = np.linalg.norm(sides, axis=1)
        # Stay within the black border, whose width goes with the neighbouring side's length.
        reach = (0.8 * np.roll(lengths, 1) / cells).clip(1.5, 4.0)
        outward = sides[:, ::-1] * (1, -1) * (reach / lengths)[:, None]
        profiles = saddles.sample(gray, np.stack([sides, outward, quad], axis=2), _OFFSETS)
        rises = np.diff(profiles.reshape(4, len(_ALONG), -1), axis=2).clip(0) ** 2
        strength = rises.sum(axis=2)
        if (np.median(strength, axis=1) < 4).any():
            return None
        offsets = rises @ ((_ACROSS[1:] + _ACROSS[:-1]) / 2) / (strength + 1e-6)
        lines = []
        for corner, side, out, offset, weight in zip(quad, sides, outward, offsets, strength):
            slope, first = np.polyfit(_ALONG, offset, 1, w=np.sqrt(weight))
            ends = [corner + first * out, corner + side + (first + slope) * out]
            lines.append(np.cross([*ends[0], 1], [*ends[1], 1]))
        crossings = np.cross(np.roll(lines, 1, axis=0), lines)
        quad = crossings[:, :2] / crossings[:, 2:]
        if not np.abs(quad - start).max() < 3 + 0.03 * lengths.max():
            return None
    return quad
