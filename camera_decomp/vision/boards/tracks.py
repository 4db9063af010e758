"""Following a board from one frame to the next, and checking that it has not slipped."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from ...geometry.view import even_median
from ...targets import aruco
from ...targets.patterns import Board, CodedPattern, Pattern
from .. import saddles
from ..detection import Key
from . import smear
from .lattice import lattice_of, polynomials

_LEGIBLE, _CLEAR = 0.6, 0.85  # correlations of a marker with a code
_FEWEST_CLEAR, _FEWEST_LEGIBLE = 2, 4  # markers that vouch for a board, with a clear one or without
_MOST_AGAINST = 0.25  # markers that read as others, for each that reads as its own
_ALIGNED = 0.25  # the whole print's correlation with the image
_MOST_REACH = 0.85  # of the symmetric surroundings of a corner
_FEWEST_FOR_CUBIC = 24  # corners
_TEXELS, _SLIDE = 8, 12  # to a square; and how many of them a board is sought from its place


class BoardTrack:
    """Where one board lies in the image.

    Its `frames` are as its `lattice` has them, or None while the board is lost. The print is
    symmetric for `reach` squares round each corner. Boards of one `kind` are measured as a stack.
    """

    def __init__(self, board: Pattern, sites: Array, reach: float) -> None:
        self.board, self.lattice = board, lattice_of(board.corner_grid, sites)
        self.kind: tuple[object, ...] = type(self), self.lattice, reach
        self.to_window = np.array([[reach], [reach], [1]])
        self.frames: Array | None = None
        self.count = len(board.corner_grid)
        self.sharp = True  # whether its corners and markers were last free of blur
        self.polarity = -board.polarity if board.inverted else board.polarity

    @property
    def uv(self) -> Array:
        """Where it puts the corners (N, 2)."""
        assert self.frames is not None
        return self.frames[:, 2, : self.count].T

    def place(self, grid: Array, uv: Array) -> None:
        """Start from four or more points of the board, in grid coordinates, and their pixels."""
        self.frames = self.lattice.placed(grid, uv)

    def extrapolate(self, uv: Array, found: Mask) -> None:
        """Put the missing corners on a cubic through the others, which follows a fisheye's bend."""
        if np.count_nonzero(found) >= _FEWEST_FOR_CUBIC:
            cubics = polynomials(self.board.corner_grid.T, 3).T
            guesses = cubics @ np.linalg.lstsq(cubics[found], uv[found], rcond=None)[0]
            with suppress(np.linalg.LinAlgError):
                self.place(self.board.corner_grid, np.where(found[:, None], uv, guesses))

    def realign(self, gray: Gray) -> bool:
        """Move to where the print is, if that can be told from nearby."""
        return False

    def unblurred(self, gray: Gray, centred: bool) -> tuple[Array, Mask] | None:
        """Its corners by a way that is slower, but that blur does not mislead; None if it fails."""
        return None

    @staticmethod
    def vouched(gray: Gray, tracks: Sequence[Any], frames: Array, found: Mask) -> Mask:
        """Which corners `found` (B, N) on boards of one kind are surely the right ones."""
        raise NotImplementedError


class CodedTrack(BoardTrack):
    """A ChArUco board or an AprilGrid."""

    board: CodedPattern

    def __init__(self, board: CodedPattern, all_boards: Sequence[Pattern]) -> None:
        cells, border = len(board.marker_cells(board.first_id)), board.border
        cell, gap = board.marker_share / cells, 1 - board.marker_share
        offsets = np.abs(board.corner_grid[:, None] - board.marker_grid).max(axis=2)
        self._touches = (offsets < offsets.min() + 1e-6).T.astype(np.float32)
        # A corner's surroundings are symmetric as far as the inside of its markers' borders, and
        # no farther than the black square beside it.
        clear = offsets.min() - board.marker_share / 2
        reach = min(clear + border * cell, 1 if clear > 1e-6 else gap)
        super().__init__(board, board.marker_grid, _MOST_REACH * reach)
        steps = (np.arange(border, cells - border) + 0.5 - cells / 2) * cell
        self._cells = np.array([(x, y, 1) for y in steps for x in steps], np.float32)
        self.kind += (self._cells.tobytes(),)
        # Its own codes are among all that a slip or a mirror could put there.
        coded = [b for b in all_boards if isinstance(b, CodedPattern)]
        rivals = [b for b in coded if len(_code(b, b.first_id)) == len(steps)]
        first = sum(len(b.ids) for b in rivals[: rivals.index(board)])
        self._codes = _code_table(tuple(rivals))
        self._own_codes = self._codes[first : first + len(board.ids)].T.copy()
        suits = isinstance(board, Board) and board.columns * board.rows <= smear.MOST_SQUARES
        self._smear = smear.matcher(board) if suits else None
        if suits:
            _picture(board)  # made now, not in the frame that first needs it

    def place_by_markers(self, quads: dict[Key, Array]) -> bool:
        board, series = self.board, aruco.series(self.board.family)
        seen = [marker_id for marker_id in board.ids if (series, marker_id) in quads]
        if not seen:
            return False
        grid = np.concatenate([board.marker_corners(marker_id) for marker_id in seen])
        uv = np.concatenate([quads[series, marker_id] for marker_id in seen])
        if len(seen) > 2:  # a stray marker that happens to have one of the board's ids
            side_px = even_median(np.linalg.norm(uv[::4] - uv[1::4], axis=1))
            homography, agree = cv2.findHomography(grid, uv, cv2.RANSAC, side_px)
            if homography is not None:
                grid, uv = grid[agree.ravel() > 0], uv[agree.ravel() > 0]
        with suppress(np.linalg.LinAlgError):
            self.place(grid, uv)
            return True
        return False

    def realign(self, gray: Gray) -> bool:
        """Slide the whole print over the image, which works where no one marker can be found."""
        likeness, uv = self.slide(gray, self.uv)
        with suppress(np.linalg.LinAlgError):
            if likeness > _ALIGNED:
                self.place(self.board.corner_grid, uv)
                return True
        return False

    def slide(self, gray: Gray, uv: Array) -> tuple[float, Array]:
        """The print's best correlation with the image near the corners `uv`, and where that is."""
        corners = self.board.corner_grid * _TEXELS + _SLIDE - 0.5
        H = cv2.findHomography(corners, np.ascontiguousarray(uv))[0]
        if H is None:
            return 0.0, uv
        size = [side * _TEXELS + 2 * _SLIDE for side in (self.board.columns, self.board.rows)]
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        view = cv2.warpPerspective(gray, H, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        likeness = cv2.matchTemplate(view, _picture(self.board), cv2.TM_CCOEFF_NORMED)
        _, best, _, shift = cv2.minMaxLoc(likeness)
        texels = self.board.corner_grid * _TEXELS + shift - 0.5
        return best, cv2.perspectiveTransform(texels[None], H)[0]

    def unblurred(self, gray: Gray, centred: bool) -> tuple[Array, Mask] | None:
        matched = self._smear.match(gray, self.uv, centred) if self._smear else None
        if matched is None or matched[1].sum() < 4:
            return None
        with suppress(np.linalg.LinAlgError):
            before, uv, found = self.uv.T[None], *matched
            frames, found = self.lattice.followed(before, uv.T[None], found[None])
            self.frames = frames[0]
            return uv, found[0]
        return None

    @staticmethod
    def vouched(gray: Gray, tracks: Sequence["CodedTrack"], frames: Array, found: Mask) -> Mask:
        """The corners beside a marker that reads as its own code, and better than as any other.

        Every other corner of a chessboard looks alike, so only the markers can reveal a slip.
        """
        first = tracks[0]
        markers = frames[..., first.count :].transpose(1, 2, 0, 3).reshape(2, 3, -1)
        seen = _standardised(saddles.sample(gray, markers, first._cells))
        codes = np.concatenate([track._own_codes for track in tracks], axis=1)
        own = np.einsum("sn,sn->n", seen, codes).reshape(len(tracks), -1)
        best = (first._codes @ seen).max(axis=0).reshape(own.shape)
        agree = own > np.maximum(best - 1e-4, _LEGIBLE)
        clear = best > _CLEAR
        sums = np.array([agree, agree & clear, clear, own * agree]).sum(axis=2).T.tolist()
        found = found & (agree.astype(np.float32) @ first._touches > 0)
        for track, row, (support, clearly, all_clear, likeness) in zip(tracks, found, sums):
            track.sharp = likeness > _CLEAR * support
            # One marker is not enough: some read as a code of the board even in a mirror.
            doubtful = support < (_FEWEST_CLEAR if clearly else _FEWEST_LEGIBLE)
            # A slipped board reads as its neighbours' codes, and clearly; noise reads as none.
            if doubtful or all_clear - clearly > _MOST_AGAINST * support:
                row[:] = False
        return found


def _code(board: CodedPattern, marker_id: int) -> Array:
    inner = slice(board.border, -board.border)
    return board.marker_cells(marker_id)[inner, inner] != board.inverted


@lru_cache(64)
def _picture(board: CodedPattern) -> Any:
    return (255 * smear.picture(board, _TEXELS)).astype(np.uint8)


@lru_cache(8)
def _code_table(boards: tuple[CodedPattern, ...]) -> Array:
    """A row for each code of these boards as it is printed, then for each turn and mirror image."""
    bits = np.array([_code(board, marker_id) for board in boards for marker_id in board.ids])
    views = [np.rot90(v, turns, (1, 2)) for v in (bits, bits.swapaxes(1, 2)) for turns in range(4)]
    columns = np.array(views, np.float32).reshape(8 * len(bits), -1).T
    return np.ascontiguousarray(_standardised(columns).T)


def _standardised(columns: Array) -> Array:
    centred = columns - columns.sum(axis=0) / len(columns)
    return centred / np.sqrt(np.einsum("sn,sn->n", centred, centred) + 1e-6)
