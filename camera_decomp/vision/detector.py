"""From a grey image to the target's 3D-2D correspondences."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import cv2
import numpy as np

from ..geometry import dlt
from ..geometry.arrays import Array, Mask
from ..geometry.errors import CameraDecompError
from ..geometry.view import flatness
from . import aruco, saddles
from .boards import BoardTrack
from .detection import Catalogue, Detection, Key, Piece
from .edges import refine_quad
from .images import Gray
from .target import QUAD, Target

_SEARCH_EVERY = 10  # frames, while a board is missing that may be in view
_KEPT_SHARE = 0.75  # fewer of the last frame's corners than this means that they were lost

Quads = dict[Key, Array]
Corners = dict[BoardTrack, tuple[Array, Mask]]


class Detector:
    """Searches for markers, then follows the boards' corners, which is far quicker.

    `ignored_ids` holds the markers of the last search that are not the target's, and
    `duplicate_ids` those left out because they were seen in two places. `why_lost` is None, or
    the cause of an empty detection with its cure.
    """

    def __init__(self, target: Target) -> None:
        self.searches = 0
        self.ignored_ids: list[int] = []
        self.duplicate_ids: list[int] = []
        self.why_lost: str | None = None
        self._target = target
        self._tracks = [BoardTrack(board, target.boards) for board in target.boards]
        self._catalogue = Catalogue(target)
        self._notes: list[str] = []
        self._velocities: dict[BoardTrack, Array] = {}
        self._count = 0
        self._since_search = 0

    def detect(self, gray: Gray) -> Detection:
        with np.errstate(all="ignore"):
            corners, quads = self._boards(gray)
            pieces = [
                (self._tracks.index(track), track.board.points[found], uv[found])
                for track, (uv, found) in corners.items()
            ]
            return self._catalogue.detection(pieces + self._single_markers(gray, quads))

    def from_tags(self, tags: Iterable[tuple[str, int, Any]]) -> Detection:
        """The same from another detector's tags, each as (family, id, pixels (4, 2)).

        The corners run clockwise from the top left of the upright tag, with (0, 0) the middle of
        the first pixel.
        """
        quads = self._sort_out(self._catalogue.keyed(tags))
        return self._catalogue.detection(self._catalogue.piece(*tag) for tag in quads.items())

    def take_notes(self) -> list[str]:
        """What the user should be told, each sentence once."""
        notes, self._notes = self._notes, []
        return notes

    def _boards(self, gray: Gray) -> tuple[Corners, Quads]:
        before = {track: track.frames for track in self._tracks if track.frames is not None}
        for track, velocity in self._velocities.items():
            track.frames = before[track] + velocity
        corners = _settle(gray, list(before), self._count)
        lost = not corners or _total(corners) < _KEPT_SHARE * self._count
        self._since_search += 1
        due = self._since_search >= _SEARCH_EVERY
        quads: Quads = {}
        if lost or self._target.markers or (due and self._may_show_more(gray, corners)):
            quads = self._search(gray)
            fresh = [t for t in self._tracks if (lost or t not in corners) and _place(t, quads)]
            corners = {t: c for t, c in corners.items() if t not in fresh} | _settle(gray, fresh)
            corners |= _settle(gray, self._place_by_the_others(gray, corners))
            before = {track: frames for track, frames in before.items() if track not in fresh}
        elif due:
            self._since_search = 0
        self._velocities = {t: t.frames - was for t, was in before.items() if t.frames is not None}
        self._count = _total(corners)
        return {track: corners[track] for track in self._tracks if track in corners}, quads

    def _search(self, gray: Gray) -> Quads:
        self.searches, self._since_search = self.searches + 1, 0
        return self._sort_out(
            ((aruco.series(family), marker_id), quad)
            for family in self._catalogue.families
            if family not in aruco.FOREIGN_COUNTS
            for marker_id, quad in aruco.detect_markers(gray, family)
        )

    def _sort_out(self, seen: Iterable[tuple[Key, Array]]) -> Quads:
        sighting = self._catalogue.sort_out(seen)
        self.ignored_ids = sorted(marker_id for _, marker_id in sighting.strangers)
        self.duplicate_ids = [marker_id for _, marker_id in sighting.duplicates]
        return sighting.quads

    def _may_show_more(self, gray: Gray, corners: Corners) -> bool:
        expected = self._expected(gray, corners)
        return expected is None or bool(expected)

    def _expected(self, gray: Gray, corners: Corners) -> dict[BoardTrack, Array] | None:
        """The missing boards that face the camera from within its image, with their corners'
        pixels. None where the boards in view are too few to tell."""
        if len(corners) == len(self._tracks):
            return {}
        if len(corners) < 2:
            return None
        xyz = np.concatenate([track.board.points[found] for track, (_, found) in corners.items()])
        uv = np.concatenate([uv[found] for uv, found in corners.values()])
        origin, size = xyz.mean(axis=0), np.ptp(xyz)
        with suppress(CameraDecompError, np.linalg.LinAlgError):
            if len(xyz) >= 8 and flatness(xyz)[0] > 0.05:
                P = dlt.linear_fit((xyz - origin) / size, uv)
                center = origin - size * np.linalg.solve(P[:, :3], P[:, 3])
                expected = {}
                for track in self._tracks:
                    if track not in corners and track.board.placement.faces(center):
                        rays = dlt.homogeneous((track.board.points - origin) / size) @ P.T
                        pixels = rays[:, :2] / rays[:, 2:]
                        inside = ((pixels > 0) & (pixels < gray.shape[::-1])).all(axis=1)
                        if inside.any() and (rays[:, 2] > 0).all():
                            expected[track] = pixels
                return expected
        return None

    def _place_by_the_others(self, gray: Gray, corners: Corners) -> list[BoardTrack]:
        """A board too slanted for the marker search can still be followed."""
        expected = self._expected(gray, corners) or {}
        for track, pixels in expected.items():
            with suppress(np.linalg.LinAlgError):
                track.place(track.board.corner_grid, pixels)
        return [track for track in expected if track.frames is not None]

    def _single_markers(self, gray: Gray, quads: Quads) -> list[Piece]:
        pieces = []
        for key, rough in quads.items():
            number = self._catalogue.part_of[key]
            if number >= len(self._tracks):
                marker = self._target.markers[number - len(self._tracks)]
                quad = refine_quad(gray, rough, len(aruco.marker_cells(marker.family, marker.id)))
                if quad is not None:
                    turns = aruco.quarter_turns_to_upright(marker.family)
                    pieces.append((number, marker.points, np.roll(quad, -turns, axis=0)))
        return pieces


def _total(corners: Corners) -> int:
    return sum(int(np.count_nonzero(found)) for _, found in corners.values())


def _place(track: BoardTrack, quads: Quads) -> bool:
    board, series = track.board, aruco.series(track.board.family)
    seen = [
        (middle, quads[series, i])
        for i, middle in zip(board.ids, board.marker_grid)
        if (series, i) in quads
    ]
    if not seen:
        return False
    grid = np.concatenate([middle + QUAD * board.marker_share / 2 for middle, _ in seen])
    uv = np.concatenate([quad for _, quad in seen])
    if len(seen) > 2:  # a stray marker that happens to have one of the board's ids
        side_px = float(np.median([np.linalg.norm(quad[0] - quad[1]) for _, quad in seen]))
        homography, agree = cv2.findHomography(grid, uv, cv2.RANSAC, side_px)
        if homography is not None:
            grid, uv = grid[agree.ravel() > 0], uv[agree.ravel() > 0]
    with suppress(np.linalg.LinAlgError):
        track.place(grid, uv)
        return True
    return False


def _settle(gray: Gray, tracks: list[BoardTrack], enough: int | None = None) -> Corners:
    """Measure the placed boards' corners, and again from there while that finds more."""
    enough = enough or sum(track.count for track in tracks)
    corners: Corners = {}
    for _ in range(4):
        count = _total(corners)
        corners = _measure(gray, tracks)
        tracks = list(corners)
        if not count < _total(corners) < enough:
            break
    return corners


def _measure(gray: Gray, tracks: list[BoardTrack]) -> Corners:
    """One pass. A board none of whose corners can be vouched for is marked as lost."""
    windows = [t.frames[: t.count] * (t.reach, t.reach, 1) for t in tracks if t.frames is not None]
    if not windows:
        return {}
    polarity = np.concatenate([track.polarity for track in tracks])
    all_uv, all_found = saddles.refine(gray, np.concatenate(windows), polarity)
    corners, start = {}, 0
    for track in tracks:
        uv, found = all_uv[start : start + track.count], all_found[start : start + track.count]
        start += track.count
        with suppress(np.linalg.LinAlgError):
            if found.any():
                track.follow(uv, found)
                found = found & track.vouched(gray)
                if np.count_nonzero(found) >= 2:
                    corners[track] = uv, found
        if track not in corners:
            track.frames = None
    return corners


def annotate(gray: Gray, detection: Detection) -> Gray:
    """A BGR copy of the image, with the detected corners ringed and counted."""
    picture = cv2.cvtColor(gray, cv2.COLOR_GRAY2BGR)
    unit, green, red = max(gray.shape[1] // 640, 1), (0, 220, 0), (0, 0, 255)
    for u, v in np.rint(detection.uv).astype(int).tolist():
        cv2.circle(picture, (u, v), 4 * unit, green, unit, cv2.LINE_AA)
    count = len(detection.uv)
    label, colour = (f"{count} corners", green) if count else ("target not found", red)
    cv2.putText(
        picture, label, (8 * unit, 22 * unit), cv2.FONT_HERSHEY_SIMPLEX, 0.6 * unit, colour, unit
    )
    return np.asarray(picture, dtype=np.uint8)
