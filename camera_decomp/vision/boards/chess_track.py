"""Following a plain chessboard, which has only its edges and its colours to say where it is."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from ...targets.patterns import Chessboard
from .. import saddles
from .tracks import BoardTrack

_REACH = 0.4  # of a square: the outer ones are often cut short
_FEWEST_ON_EDGE = 2  # corners
_RIM_PX = 10  # of the image, where a missing corner says nothing
_MOST_BEYOND = 0.25  # of the places beyond an edge, which may pass for corners


class ChessTrack(BoardTrack):
    """`orders` holds the ways to number the corners that look the same, the present one first.

    `oriented` says that the present one is known to be right.
    """

    board: Chessboard

    def __init__(self, board: Chessboard) -> None:
        index = np.arange(len(board.corner_grid)).reshape(board.rows - 1, board.columns - 1)
        self._edges = [index[:, 0], index[:, -1], index[0], index[-1]]
        steps = ((-1, 0), (1, 0), (0, -1), (0, 1))
        beyond = [board.corner_grid[edge] + step for edge, step in zip(self._edges, steps)]
        super().__init__(board, np.vstack(beyond), _REACH)
        starts = self.count + np.cumsum([0, *map(len, beyond)])
        self._beyond = list(map(slice, starts, starts[1:]))
        turned = [np.rot90(index, turns) for turns in range(4)]
        # A quarter turn takes the square at a corner's lower right to one of the other colour.
        self.orders = [
            order.ravel()
            for turns, order in enumerate(turned)
            if order.shape == index.shape
            and board.polarity[order[0, 0]] * (-1) ** turns == board.polarity[0]
        ]
        self.oriented = False
        self._heading = np.array([1.0, 0.0])  # of its rows in the image, when it was last seen
        self._held = [False] * 4  # which edges were found in the last frame

    def place_on(self, corners: Array, first_square_white: bool) -> bool:
        """Start from a search's corners (rows, columns, 2), if they are as many as this board's."""
        board, choices = self.board, []
        squares = (corners.shape[0] + 1, corners.shape[1] + 1)
        white = np.indices(squares).sum(axis=0) % 2 != first_square_white
        for turns in range(4):
            uv = np.rot90(corners, turns)
            if uv.shape[:2] == (board.rows - 1, board.columns - 1):
                first_white, along = (
                    np.rot90(white, turns)[0, 0],
                    (uv[:, -1] - uv[:, 0]).sum(axis=0),
                )
                as_stated = first_white == (board.first_square_white != board.inverted)
                choices.append(
                    (as_stated, along @ self._heading / np.hypot(*along), turns, first_white)
                )
        if not choices:
            return False
        # The stated colour picks among turns; where none has it, the board is still this one.
        *_, turns, first_white = max(choices)
        self.polarity = board.polarity * (1 if first_white == board.first_square_white else -1)
        self.oriented, self._held = len(self.orders) == 1, [False] * 4
        with suppress(np.linalg.LinAlgError):
            self.place(board.corner_grid, np.rot90(corners, turns).reshape(-1, 2))
            return True
        return False

    @staticmethod
    def vouched(gray: Gray, tracks: Sequence["ChessTrack"], frames: Array, found: Mask) -> Mask:
        return np.array([track._unslipped(gray, own) for track, own in zip(tracks, found)])

    def _unslipped(self, gray: Gray, found: Mask) -> Mask:
        """None after a slip, which puts the corners along one edge off the board."""
        assert self.frames is not None
        held = [bool(found[edge].sum() >= _FEWEST_ON_EDGE) for edge in self._edges]
        for one, other in ((0, 1), (2, 3)):
            side = one if held[one] else other
            both = held[one] and held[other]
            if not (both or (held[side] and self._held[side] and self._ends_at(gray, side, found))):
                return np.zeros(self.count, bool)
        self._held, self._heading = held, self.frames[:, 0, self.count // 2].copy()
        return found

    def _ends_at(self, gray: Gray, side: int, found: Mask) -> bool:
        """Whether the image shows that no more corners lie beyond an edge."""
        assert self.frames is not None
        edge = self._edges[side]
        windows = self.frames[:, :, self._beyond[side]] * self.to_window
        shown = found[edge] & saddles.within(gray, windows[:, 2], _RIM_PX)
        more = saddles.refine(gray, windows, -self.polarity[edge])[1]
        return bool(shown.sum() >= _FEWEST_ON_EDGE and more[shown].mean() <= _MOST_BEYOND)
