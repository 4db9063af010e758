"""What a detector returns, and the same from tags that another detector found."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..geometry.arrays import Array, as_floats
from ..geometry.errors import MalformedInputError
from . import aruco
from .target import QUAD, Target

Key = tuple[str, int]  # a marker's series of families, and its id
Piece = tuple[int, Array, Array]  # a part's number, and some of its points with their pixels


class _Points(NamedTuple):
    xyz: Array
    uv: Array


class Detection(_Points):
    """World points (N, 3) and their pixels (N, 2), with (0, 0) the middle of the first pixel.

    It unpacks as those two. `parts` (N,) numbers each point's board or marker. `sigmas` (N, 2) is
    that part's stated sigma of position and of angle in radians, NaN where it has none; it is None
    if the target states none at all.
    """

    parts: Array
    sigmas: Array | None

    def __new__(
        cls, xyz: Array, uv: Array, parts: Array | None = None, sigmas: Array | None = None
    ) -> "Detection":
        self = super().__new__(cls, xyz, uv)
        self.parts, self.sigmas = np.full(len(xyz), -1) if parts is None else parts, sigmas
        return self


class Catalogue:
    """A target's markers by their keys, so that a frame costs the same however many there are."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.part_of = {
            (aruco.series(board.family), marker_id): number
            for number, board in enumerate(target.boards)
            for marker_id in board.ids
        }
        for number, marker in enumerate(target.markers, len(target.boards)):
            self.part_of[aruco.series(marker.family), marker.id] = number
        self.families = sorted({part.family for part in target.parts})
        sigmas = np.array([part.sigmas for part in target.parts]).reshape(-1, 2)
        self._sigmas = None if np.isnan(sigmas).all() else sigmas

    def detection(self, pieces: Iterable[Piece]) -> Detection:
        nothing = (0, np.empty((0, 3)), np.empty((0, 2)))
        numbers, xyz, uv = zip(nothing, *sorted(pieces, key=lambda piece: piece[0]))
        parts = np.repeat(numbers, [len(points) for points in xyz])
        sigmas = None if self._sigmas is None else self._sigmas[parts]
        return Detection(np.concatenate(xyz), np.concatenate(uv), parts, sigmas)

    def sort_out(self, seen: Iterable[tuple[Key, Array]]) -> "Sighting":
        places = defaultdict(list)
        for key, quad in seen:
            places[key].append(quad)
        sighting = Sighting({}, [], [])
        for key, quads in sorted(places.items()):
            # One marker can be reported twice, by two outlines a few pixels apart.
            first = max(quads, key=lambda quad: np.ptp(quad, axis=0).sum())
            if key not in self.part_of:
                sighting.strangers.append(key)
            elif np.abs(np.array(quads) - first).max() < np.ptp(first, axis=0).max() / 3:
                sighting.quads[key] = first
            else:
                sighting.duplicates.append(key)
        return sighting

    def keyed(self, tags: Iterable[tuple[str, int, Any]]) -> list[tuple[Key, Array]]:
        """Another detector's tags. One with no family is taken for the target's, if it has one."""
        only = self.families[0] if len(self.families) == 1 else ""
        seen = []
        for family, tag_id, corners in tags:
            quad = as_floats(corners, f"tag {tag_id}'s corners")
            if quad.shape != (4, 2):
                raise MalformedInputError(
                    f"tag {tag_id}'s corners have the shape {quad.shape}: give 4 rows of u, v"
                )
            if np.isfinite(quad).all() and np.ptp(quad, axis=0).all():
                seen.append(((aruco.series(aruco.plain_name(family) or only), int(tag_id)), quad))
        return seen

    def piece(self, key: Key, upright_quad: Array) -> Piece:
        number = self.part_of[key]
        if number >= len(self.target.boards):
            return number, self.target.parts[number].points, upright_quad
        board = self.target.boards[number]
        middle = board.marker_grid[key[1] - board.first_id]
        as_drawn = np.roll(upright_quad, aruco.quarter_turns_to_upright(board.family), axis=0)
        return number, board.world(middle + QUAD * board.marker_share / 2), as_drawn


class Sighting(NamedTuple):
    """The target's markers with their corners; those that are not its; those seen in two places."""

    quads: dict[Key, Array]
    strangers: list[Key]
    duplicates: list[Key]
