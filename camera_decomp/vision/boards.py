"""Following ChArUco boards from one frame to the next, and checking that they have not slipped."""

from collections.abc import Sequence

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.linear import solve
from . import aruco, saddles
from .images import Gray
from .target import Board

_LEGIBLE, _CLEAR = 0.6, 0.85  # correlations of a marker with a code


class BoardTrack:
    """Where one board lies in the image.

    `frames` (N, 2, 3) holds, for each corner and then each marker, the image of one square's step
    right and down, and of the site itself. It is None while the board is lost.
    """

    def __init__(self, board: Board, all_boards: Sequence[Board]) -> None:
        self.board = board
        self.frames: Array | None = None
        corners, markers = board.corner_grid, board.marker_grid
        self.count = len(corners)
        self._sites = np.column_stack(
            [np.vstack([corners, markers]), np.ones(self.count + len(markers))]
        )
        self._nearness = _nearness(self._sites[:, :2], corners)
        self._touches = np.abs(corners[:, None] - markers).max(axis=2) < 1
        self.polarity = np.array([1.0 if board.is_white(x, y) else -1.0 for x, y in corners])

        cells = len(aruco.marker_cells(board.family, board.first_id))
        cell = board.marker_share / cells
        # A corner's surroundings are symmetric as far as the inside of its markers' borders.
        self.reach = 0.85 * ((1 - board.marker_share) / 2 + cell)
        steps = (np.arange(1, cells - 1) + 0.5 - cells / 2) * cell
        self._cells = np.array([(x, y, 1) for y in steps for x in steps], np.float32).T
        # This board's codes come first; the others are what a slip or a mirror could put there.
        others = [other for other in all_boards if other is not board]
        drawn = [aruco.marker_cells(b.family, i) for b in (board, *others) for i in b.ids]
        bits = [marker[1:-1, 1:-1] for marker in drawn if len(marker) == cells]
        turned = [np.rot90(code, turns).ravel() for turns in range(4) for code in bits]
        turned += [np.rot90(code.T, turns).ravel() for turns in range(4) for code in bits]
        self._codes = np.ascontiguousarray(_standardised(np.array(turned, np.float32)).T)

    def place(self, grid: Array, uv: Array) -> None:
        """Start from four or more points of the board, in grid coordinates, and their pixels."""
        weights = np.ones(len(grid))
        self._fit(
            np.column_stack([grid, weights]), uv, weights, _nearness(self._sites[:, :2], grid)
        )

    def follow(self, uv: Array, found: Mask) -> None:
        """Move to the corners that were found. The others keep a slight hold on their places, so
        that a single row of corners cannot fold the board."""
        assert self.frames is not None
        before = self.frames[: self.count, :, 2]
        carried = before + (uv[found] - before[found]).sum(axis=0) / np.count_nonzero(found)
        anchors = np.where(found[:, None], uv, carried)
        self._fit(self._sites[: self.count], anchors, np.where(found, 1.0, 0.01), self._nearness)

    def _fit(self, grid: Array, uv: Array, weights: Array, nearness: Array) -> None:
        """A homography, bent to the nearest points to make up for the lens."""
        middle = uv[0]
        local = uv - middle
        weighted = grid * weights[:, None]
        rows = np.zeros((len(grid), 2, 9))
        rows[:, 0, 0:3] = rows[:, 1, 3:6] = weighted
        rows[:, :, 6:] = -local[:, :, None] * weighted[:, None]
        gram = rows.reshape(-1, 9).T @ rows.reshape(-1, 9)
        entries = np.ones(9)
        entries[:8] = solve(gram[:8, :8], -gram[:8, 8])
        H = entries.reshape(3, 3)
        rays, at_anchors = self._sites @ H.T, grid @ H.T
        sites = rays[:, :2] / rays[:, 2:]
        misses = (local - at_anchors[:, :2] / at_anchors[:, 2:]) * weights[:, None]
        frames = np.empty((len(sites), 2, 3))
        frames[:, :, :2] = (H[:2, :2] - sites[:, :, None] * H[2, :2]) / rays[:, 2:, None]
        frames[:, :, 2] = middle + sites + nearness @ misses / (nearness @ weights)[:, None]
        self.frames = frames

    def vouched(self, gray: Gray) -> Mask:
        """The corners beside a marker that reads as its own code, and better than as any other.

        Every other corner of a chessboard looks alike, so only the markers can reveal a slip.
        """
        assert self.frames is not None
        seen = _standardised(saddles.sample(gray, self.frames[self.count :], self._cells))
        likeness = seen @ self._codes
        best, own = likeness.max(axis=1), likeness.diagonal()
        agree = (own > best - 1e-4) & (own > _LEGIBLE)
        # A slipped board reads as its neighbours' codes, and clearly; noise reads as none.
        against = np.count_nonzero((best > _CLEAR) & ~agree)
        support = np.count_nonzero(agree)
        # One marker is not enough: some read as a code of the board even in a mirror.
        doubtful = support < (2 if (own[agree] > _CLEAR).any() else 4)
        if doubtful or 4 * against > support:
            return np.zeros(self.count, dtype=bool)
        return self._touches @ agree


def _nearness(sites: Array, anchors: Array) -> Array:
    return 1 / (0.05 + ((sites[:, None] - anchors) ** 2).sum(axis=2)) ** 2


def _standardised(rows: Array) -> Array:
    centred = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    return centred / np.sqrt((centred * centred).sum(axis=1, keepdims=True) + 1e-6)
