"""What the camera looks for: ChArUco boards and single markers, each at a known pose."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array
from . import aruco

# A marker's corners, clockwise from the top left, as (right, down) in halves of its side.
QUAD = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])


@dataclass(frozen=True, eq=False)
class Placement:
    """A printed face's middle, and the unit vectors to its viewer's right and up."""

    center: Array
    right: Array
    up: Array

    def world(self, right_down: Array) -> Array:
        """World points (N, 3), from offsets (N, 2) to the right of and below the middle."""
        return self.center + right_down @ np.array([self.right, -self.up])

    def faces(self, viewpoint: Array) -> bool:
        return bool(np.cross(self.right, self.up) @ (viewpoint - self.center) > 0)


@dataclass(frozen=True, eq=False)
class Marker:
    """One ArUco marker or AprilTag. `size` is the side of its black square."""

    family: str
    id: int
    size: float
    placement: Placement

    @property
    def points(self) -> Array:
        return self.placement.world(QUAD * self.size / 2)


@dataclass(frozen=True, eq=False)
class Board:
    """A chessboard with a marker in each white square, numbered row by row from `first_id`.

    Grid coordinates count squares right and down from the top-left corner.
    """

    family: str
    columns: int
    rows: int
    square_size: float
    marker_size: float
    first_id: int
    first_square_white: bool
    placement: Placement

    def is_white(self, column: int, row: int) -> bool:
        return (column + row) % 2 != self.first_square_white

    @cached_property
    def corner_grid(self) -> Array:
        """The inner corners, row by row."""
        return np.array(
            [(x, y) for y in range(1, self.rows) for x in range(1, self.columns)], float
        )

    @cached_property
    def marker_grid(self) -> Array:
        """The markers' middles, in the order of their ids."""
        squares = [(x, y) for y in range(self.rows) for x in range(self.columns)]
        return np.array([square for square in squares if self.is_white(*square)]) + 0.5

    @property
    def ids(self) -> range:
        return range(self.first_id, self.first_id + len(self.marker_grid))

    @property
    def marker_share(self) -> float:
        return self.marker_size / self.square_size

    @cached_property
    def points(self) -> Array:
        return self.world(self.corner_grid)

    def world(self, grid: Array) -> Array:
        return self.placement.world((grid - (self.columns / 2, self.rows / 2)) * self.square_size)

    def black_rectangles(self) -> list[tuple[float, float, float, float]]:
        """The ink, as (left, top, width, height) in grid coordinates."""
        squares = [(x, y) for y in range(self.rows) for x in range(self.columns)]
        ink = [(float(x), float(y), 1.0, 1.0) for x, y in squares if not self.is_white(x, y)]
        for marker_id, (left, top) in zip(self.ids, self.marker_grid - self.marker_share / 2):
            cells = aruco.marker_cells(self.family, marker_id)
            side = self.marker_share / len(cells)
            ink += [
                (left + x * side, top + y * side, side, side) for y, x in np.argwhere(cells == 0)
            ]
        return ink


@dataclass(frozen=True, eq=False)
class Target:
    boards: tuple[Board, ...] = ()
    markers: tuple[Marker, ...] = ()

    @property
    def points(self) -> Array:
        """Every point that can be detected, (N, 3)."""
        return np.vstack([b.points for b in self.boards] + [m.points for m in self.markers])

    def scaled(self, scale: float) -> "Target":
        """The target as a printer that scales everything by `scale` makes it."""

        def moved(placement: Placement) -> Placement:
            return replace(placement, center=placement.center * scale)

        boards = tuple(
            replace(
                board,
                square_size=board.square_size * scale,
                marker_size=board.marker_size * scale,
                placement=moved(board.placement),
            )
            for board in self.boards
        )
        markers = tuple(
            replace(marker, size=marker.size * scale, placement=moved(marker.placement))
            for marker in self.markers
        )
        return Target(boards, markers)


def corner_target() -> Target:
    """The printed target: the floor and two walls of a corner, seen from +x, +y, +z.

    The origin is where they meet. Users have this on paper, so its geometry must never change.
    """
    square_m, marker_m, middle_m = 0.036, 0.027, 0.1
    boards = []
    for face, (right, up) in enumerate([(0, 1), (2, 0), (1, 2)]):
        axes = np.eye(3)[[right, up]]
        placement = Placement(middle_m * axes.sum(axis=0), axes[0], axes[1])
        boards.append(Board("4x4_50", 5, 5, square_m, marker_m, 12 * face, False, placement))
    return Target(tuple(boards))
