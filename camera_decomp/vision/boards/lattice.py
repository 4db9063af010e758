"""The geometry of boards that are laid out alike, worked out for a stack of B of them at once.

Points run along the last axis: grid coordinates are (2, N), and pixels are (B, 2, N).
"""

from functools import lru_cache

import numpy as np

from ...geometry.arrays import Array, Mask
from ...geometry.view import even_median
from .smear import MISSING_WEIGHT

_MOST_DEGREE = 5  # of the polynomial that stands for the lens
_STRAY_PX, _STRAY_ROUNDS = 0.8, 3
# A stray misses by more than these times the worst miss, the median one, and a square.
_OF_WORST, _OF_MEDIAN, _OF_SQUARE = 0.6, 4, 0.02
_SOFTENING = 0.05  # squares squared: keeps the weight of a site's own corner finite


class Lattice:
    """A board's `count` corners, and then its other sites, such as the middles of its markers.

    Its `frames` (2, 3, S) hold, for each site, the image of one square's step right and down, and
    of the site itself.
    """

    def __init__(self, sites: Array, count: int) -> None:
        self.count, corners = count, sites[:, :count]
        self._sites = _homogeneous(sites)
        self._corners, self._nearness = _homogeneous(corners), _nearness(corners, sites)
        self._smooth = polynomials(corners, min(int(np.sqrt(count)) - 2, _MOST_DEGREE))

    def placed(self, grid: Array, uv: Array) -> Array:
        """One board's frames, from four or more of its points (N, 2) and their pixels (N, 2)."""
        nearness, weights = _nearness(grid.T, self._sites[:2]), np.ones((1, 1, len(grid)))
        return self._fit(_homogeneous(grid.T), uv.T[None], weights, nearness)[0][0]

    def followed(self, before: Array, uv: Array, found: Mask) -> tuple[Array, Mask]:
        """The frames at the corners that were `found` (B, N), and which are in line with the rest.

        The others keep a slight hold on their places `before`, so that one row cannot fold a board.
        """
        for _ in range(_STRAY_ROUNDS):
            anchors, seen = uv, found[:, None]
            weights = np.maximum(seen, MISSING_WEIGHT)
            if partial := np.count_nonzero(found) < found.size:
                moves = np.where(seen, uv - before, 0).sum(axis=2, keepdims=True)
                carried = before + moves / np.maximum(seen.sum(axis=2, keepdims=True), 1)
                anchors = np.where(seen, uv, carried)
            frames, misses = self._fit(self._corners, anchors, weights, self._nearness)
            # A lens bends the board smoothly; a false corner stands out from that.
            if partial:
                smooth = self._smooth * weights
                normal = smooth @ smooth.swapaxes(1, 2) + 1e-9 * np.eye(len(self._smooth))
                bend = np.linalg.solve(normal, smooth @ misses.swapaxes(1, 2)).swapaxes(1, 2)
                rest = (misses - bend @ smooth) * seen
            else:
                rest = misses - misses @ self._smooth.T @ self._smooth
            apart = np.hypot(rest[:, 0], rest[:, 1])
            if not np.count_nonzero(apart >= _STRAY_PX):
                break
            strays = np.array(list(map(_strays, apart, found, before)))
            if not strays.any():
                break
            found = found & ~strays
        return frames, found

    def _fit(self, grid: Array, uv: Array, weights: Array, nearness: Array) -> tuple[Array, Array]:
        """A homography for each board, bent to the nearest points to make up for the lens.

        Returns the frames, and how far the points are from the homography, times their weights.
        """
        boards, middle = len(uv), uv[:, :, :1]
        local, weighted = uv - middle, grid * weights
        rows = np.zeros((boards, 9, 2, grid.shape[1]))
        rows[:, 0:3, 0] = rows[:, 3:6, 1] = weighted
        np.multiply(weighted[:, :, None], -local[:, None], out=rows[:, 6:])
        terms = rows.reshape(boards, 9, -1)
        gram = terms[:, :8] @ terms.swapaxes(1, 2)
        H = np.ones((boards, 3, 3))
        H.reshape(-1, 9, 1)[:, :8] = np.linalg.solve(gram[..., :8], -gram[..., 8:])
        rays, at_anchors = H @ self._sites, H @ grid
        sites = rays[:, :2] / rays[:, 2:]
        misses = (local - at_anchors[:, :2] / at_anchors[:, 2:]) * weights
        frames = H[:, :2, :, None] - sites[:, :, None] * H[:, 2:, :, None]
        frames /= rays[:, 2:, None]
        frames[:, :, 2] = middle + sites + misses @ nearness / (weights @ nearness)
        return frames, misses


def lattice_of(corners: Array, others: Array) -> Lattice:
    """The one that is shared by all boards with these corners (N, 2) and other sites (M, 2)."""
    return _lattice(np.vstack([corners, others]).astype(float).tobytes(), len(corners))


@lru_cache(64)
def _lattice(sites: bytes, count: int) -> Lattice:
    return Lattice(np.frombuffer(sites).reshape(-1, 2).T, count)


def polynomials(grid: Array, degree: int) -> Array:
    """An orthonormal basis (M, N) of the grid's polynomials."""
    x, y = grid / grid.max(axis=1, keepdims=True) - 0.5
    powers = [x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    basis, sizes, _ = np.linalg.svd(np.column_stack(powers), full_matrices=False)
    return basis.T[sizes > 1e-9]


def _strays(apart_px: Array, found: Mask, uv: Array) -> Mask:
    """Which of one board's corners are out of line."""
    if not (most_px := apart_px.max()) >= _STRAY_PX:
        return np.zeros_like(found)
    square_px = np.abs(uv[:, 0] - uv[:, 1]).max()
    return apart_px > max(
        _OF_WORST * most_px, _OF_MEDIAN * even_median(apart_px[found]), _OF_SQUARE * square_px
    )


def _homogeneous(grid: Array) -> Array:
    return np.concatenate([grid, np.ones((1, grid.shape[1]))])


def _nearness(anchors: Array, sites: Array) -> Array:
    across, down = anchors[:, :, None] - sites[:, None]
    return 1 / (_SOFTENING + across * across + down * down) ** 2
