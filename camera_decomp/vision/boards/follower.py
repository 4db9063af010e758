"""All of a target's boards at once: their corners in each frame, and how each is found again."""

import math
from contextlib import suppress
from itertools import groupby, islice, product

import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from ...targets.patterns import Board, Chessboard, CodedPattern, Pattern
from .. import saddles
from ..detection import Key, Piece
from ..prediction import RoughCamera, board_pixels, rough_camera
from .chess_track import ChessTrack
from .chessboards import find_chessboards
from .tracks import BoardTrack, CodedTrack

KEPT_SHARE = 0.75  # fewer of the last frame's corners than this means that they were lost
_BLURRED_PX = 700  # the longest side at which a blurred board is sought
_BLURRING = 0.1  # squares a frame
_STREAKED_SHARE = 0.25  # of a board's corners: with fewer blurred one way, it is sharp
_MOST_BLURRED_GRIDS, _MOST_PASSES = 6, 8
_MOST_ORDERS, _BETTER = 64, 2  # ways to turn plain boards; times better that the best must fit
_SAME_CORNER = 1 / 3  # of a square

Corners = dict[BoardTrack, tuple[Array, Mask]]


class BoardFollower:
    """`corners` holds, for each board in view, its corners' pixels and which of them were found."""

    def __init__(self, boards: tuple[Pattern, ...], alone: bool) -> None:
        """`alone` says that the target has one part, so that any turn of it is as good."""
        self.corners: Corners = {}
        self._alone = alone
        self._tracks: list[BoardTrack] = []
        for board in boards:
            assert isinstance(board, CodedPattern | Chessboard)
            self._tracks.append(
                CodedTrack(board, boards) if isinstance(board, CodedPattern) else ChessTrack(board)
            )
        self.plain = [track for track in self._tracks if isinstance(track, ChessTrack)]
        self._before: dict[BoardTrack, Array] = {}
        self.shaken: set[BoardTrack] = set()  # those that lost many corners in this frame
        # The corners a side of each grid in the last whole search for chessboards, if any was made.
        self.grids_seen: list[tuple[int, ...]] | None = None
        self._moving = False
        self._failures = dict.fromkeys(self._tracks, 0)  # the order in which they last failed

    @property
    def count(self) -> int:
        return _total(self.corners) if self.corners else 0

    @property
    def any_coded(self) -> bool:
        """Whether a board is in view that its markers vouch for."""
        return any(isinstance(track, CodedTrack) for track in self.corners)

    @property
    def missing(self) -> list[BoardTrack]:
        return [track for track in self._tracks if track not in self.corners]

    @property
    def unoriented(self) -> list[ChessTrack]:
        """The chessboards in view that may be turned from their place among the other parts."""
        return [t for t in self.plain if t in self.corners and not (t.oriented or self._alone)]

    def pieces(self) -> list[Piece]:
        pieces, left_out = [], self.unoriented
        for number, track in enumerate(self._tracks):
            if track in self.corners and track not in left_out:
                uv, found = self.corners[track]
                pieces.append((number, track.board.points[found], uv[found]))
        return pieces

    def forget(self) -> None:
        self.corners, self._before, self.shaken = {}, {}, set()

    def follow(self, gray: Gray) -> None:
        """Move to the next frame."""
        self.shaken, self._moving = set(), False
        if not self.corners:
            return
        had = {track: self._found(track) for track in self.corners}
        now = {track: track.frames for track in self.corners if track.frames is not None}
        guesses = {track: 2 * at - self._before.get(track, at) for track, at in now.items()}
        for track, frames in guesses.items():
            track.frames = frames
        self._before, self.corners = now, _follow(gray, list(now), sum(had.values()))
        self._moving = any(_moved_squares(now[t], guesses[t]) > _BLURRING for t in now)
        for track, count in had.items():
            if self._moving and track in self.corners and not track.sharp:
                self.corners[track] = track.unblurred(gray, True) or self.corners[track]
            if self._found(track) < KEPT_SHARE * count:
                frames, track.frames, self._moving = track.frames, guesses[track], True
                self._retry(gray, track, frames, track.realign(gray))
            if self._found(track) < KEPT_SHARE * count:
                self.shaken.add(track)
                del self._before[track]

    def place_by_markers(self, gray: Gray, quads: dict[Key, Array]) -> None:
        coded = [t for t in self._tracks if isinstance(t, CodedTrack) and self._wanted(t)]
        befores = {track: track.frames for track in coded}
        starts = {track: track.frames for track in coded if track.place_by_markers(quads)}
        corners = _measure(gray, list(starts), near=False)
        for track, start in starts.items():
            own: Corners = {track: corners[track]} if track in corners else {}
            self._take_if_better(gray, track, own, start, befores[track])

    def find_plain(self, gray: Gray, every_pixel: bool) -> None:
        wanted = [track for track in self.plain if self._wanted(track)]
        most_px = max(gray.shape) if every_pixel else max(gray.shape) / 2
        shapes = []
        for board in find_chessboards(gray, most_px) if wanted else ():
            shapes.append(board[0].shape[:2])
            for track in [track for track in wanted if not self._taken(board[0], track)]:
                frames, oriented, polarity = track.frames, track.oriented, track.polarity
                if self._retry(gray, track, frames, track.place_on(*board)):
                    wanted.remove(track)
                else:
                    track.oriented, track.polarity = oriented, polarity
            if not wanted:
                return
        if wanted and every_pixel:
            self.grids_seen = shapes

    def find_blurred(self, gray: Gray) -> None:
        """Find a ChArUco board by its squares and its whole print, when blur hides its markers."""
        tracks = [
            t for t in self._tracks if isinstance(t, CodedTrack) and isinstance(t.board, Board)
        ]
        if not tracks:
            return
        shapes = []
        for corners, _ in islice(find_chessboards(gray, _BLURRED_PX), _MOST_BLURRED_GRIDS):
            shapes.append(corners.shape[:2])
            choices = [
                (*track.slide(gray, turned.reshape(-1, 2)), track)
                for track in tracks
                for turned in (np.rot90(corners, turns) for turns in range(4))
                if turned.shape[:2] == (track.board.rows - 1, track.board.columns - 1)
            ]
            if choices:
                _, uv, track = max(choices, key=lambda choice: choice[0])
                with suppress(np.linalg.LinAlgError):
                    track.place(track.board.corner_grid, uv)
                    self._moving = True
                    if self._retry(gray, track, None, True):
                        return
        if not self.plain:
            self.grids_seen = shapes

    def place_by_camera(self, gray: Gray, camera: RoughCamera, every_board: bool) -> None:
        """A board too slanted or blurred for the marker search can still be followed.

        A failure is costly, so unless `every_board` is asked for, the first one ends the attempt.
        That board then goes last.
        """
        for track in sorted(self.missing, key=lambda track: self._failures[track]):
            pixels = board_pixels(track.board, camera, gray.shape)
            if pixels is None or not isinstance(track, CodedTrack):
                continue
            with suppress(np.linalg.LinAlgError):
                # The place is rough where the target is not built as drawn.
                for find in (track.realign, lambda _: True):
                    if 2 * self._found(track) < track.count:
                        frames = track.frames
                        track.place(track.board.corner_grid, pixels)
                        self._retry(gray, track, frames, find(gray))
            if track not in self.corners and not every_board:
                self._failures[track] = max(self._failures.values()) + 1
                return

    def orient(self, others: list[Piece], shape: tuple[int, ...]) -> None:
        """Turn the chessboards that look the same when turned, so that one camera sees them all."""
        loose = self.unoriented
        if not loose or len(loose) + len(others) < 2:
            return

        def error_px(orders: tuple[Array, ...]) -> float:
            xyz, uv = [piece[1] for piece in others], [piece[2] for piece in others]
            for track, order in zip(loose, orders):
                pixels, found = (part[order] for part in self.corners[track])
                xyz, uv = [*xyz, track.board.points[found]], [*uv, pixels[found]]
            camera = rough_camera(np.vstack(xyz), np.vstack(uv), shape, free=False)
            return camera.error_px if camera else np.inf

        choices = list(islice(product(*(track.orders for track in loose)), _MOST_ORDERS))
        errors = np.array([error_px(orders) for orders in choices])
        if not _BETTER * errors.min() < np.sort(errors)[1]:
            return
        for track, order in zip(loose, choices[errors.argmin()]):
            track.place(track.board.corner_grid, track.uv[order])
            uv, found = self.corners[track]
            self.corners[track], track.oriented = (uv[order], found[order]), True
            self._before.pop(track, None)

    def _taken(self, corners: Array, track: BoardTrack) -> bool:
        """Whether these corners are those of another board in view."""
        others = [other.uv for other in self.corners if other is not track]
        near_px = np.abs(corners[1, 1] - corners[1, 0]).max() * _SAME_CORNER
        return any((np.abs(uv - corners[1, 1]).max(axis=1) < near_px).any() for uv in others)

    def _wanted(self, track: BoardTrack) -> bool:
        return track not in self.corners or track in self.shaken

    def _found(self, track: BoardTrack) -> int:
        return int(np.count_nonzero(self.corners[track][1])) if track in self.corners else 0

    def _retry(self, gray: Gray, track: BoardTrack, frames: Array | None, placed: bool) -> bool:
        """Measure a board that was `placed` anew. If that finds no more, go back to `frames`."""
        if not placed:
            track.frames = frames
            return False
        start = track.frames
        corners = _measure(gray, [track], near=False)
        return self._take_if_better(gray, track, corners, start, frames)

    def _take_if_better(
        self,
        gray: Gray,
        track: BoardTrack,
        corners: Corners,
        start: Array | None,
        frames: Array | None,
    ) -> bool:
        """`corners` were measured from `start`. A blurred board is matched from there too."""
        matched, settled = None, track.frames
        if not corners or (self._moving and not track.sharp):
            track.frames = start
            matched = track.unblurred(gray, False)
        if matched:
            corners = {track: matched}
        else:
            track.frames = settled
            corners = _improve(gray, corners, track.count)
        better = _total(corners) > self._found(track)
        if better:
            self.corners |= corners
        else:
            track.frames = frames
        return better


def _moved_squares(before: Array, after: Array) -> float:
    (a, b, u), (c, d, v) = before[:, :, 0].tolist()
    return math.dist((u, v), after[:, 2, 0].tolist()) / max(
        min(math.hypot(a, c), math.hypot(b, d)), 1
    )


def _total(corners: Corners) -> int:
    return sum(int(np.count_nonzero(found)) for _, found in corners.values())


def _follow(gray: Gray, tracks: list[BoardTrack], had: int) -> Corners:
    """Measure boards from their guessed places. They `had` so many corners, which is enough."""
    starts = [track.frames for track in tracks]
    corners = _measure(gray, tracks, near=True)
    if _total(corners) < KEPT_SHARE * had or len(corners) < len(tracks):
        for track, frames in zip(tracks, starts):
            track.frames = frames
        corners = _measure(gray, tracks, near=False)
    return _improve(gray, corners, had, patience=1)


def _improve(gray: Gray, corners: Corners, enough: int, patience: int = 2) -> Corners:
    """Measure again from where the corners are, until so many passes in a row find no more."""
    # A board that was just placed may be far out at its other end, where only a wide look helps.
    near, idle = True, 0
    for _ in range(_MOST_PASSES):
        if not 0 < _total(corners) < enough or idle == patience:
            break
        starts = [track.frames for track in corners]
        for track, (uv, found) in corners.items() if not near else ():
            track.extrapolate(uv, found)
        again = _measure(gray, list(corners), near)
        if _total(again) > _total(corners):
            corners, idle = again, 0
        else:
            for track, frames in zip(corners, starts):
                track.frames = frames
            near, idle = not near, idle + 1
    return corners


def _measure(gray: Gray, tracks: list[BoardTrack], near: bool) -> Corners:
    """One pass. A board none of whose corners can be vouched for is marked as lost."""
    corners: Corners = {}
    for _, alike in groupby(tracks, lambda track: track.kind):
        with suppress(np.linalg.LinAlgError):
            corners |= _measure_stack(gray, list(alike), near)
    for track in tracks:
        if track not in corners:
            track.frames = None
    return corners


def _measure_stack(gray: Gray, tracks: list[BoardTrack], near: bool) -> Corners:
    first, shape = tracks[0], (len(tracks), tracks[0].count)
    starts = np.array([track.frames for track in tracks])[..., : first.count]
    windows = (starts * first.to_window).transpose(1, 2, 0, 3).reshape(2, 3, -1)
    polarity = np.concatenate([track.polarity for track in tracks])
    uv, found, streaked = saddles.refine(gray, windows, polarity, near)
    if not np.count_nonzero(found):
        return {}
    uv = uv.reshape(2, *shape).swapaxes(0, 1)
    frames, found = first.lattice.followed(starts[:, :, 2], uv, found.reshape(shape))
    for track, own in zip(tracks, frames):
        track.frames = own
    found = first.vouched(gray, tracks, frames, found)
    counts = np.array([found, found & streaked.reshape(shape)]).sum(axis=2).T.tolist()
    corners = {}
    for track, pixels, kept, (count, streaks) in zip(tracks, uv, found, counts):
        track.sharp &= streaks < _STREAKED_SHARE * track.count
        if count >= 2:
            corners[track] = pixels.T, kept
    return corners
