"""What the camera looks for: ChArUco boards and single markers, each at a known pose."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..geometry.arrays import Array
from . import aruco

# A marker's corners, clockwise from the top left, as (right, down) in halves of its side.
QUAD = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])

Measure = Callable[[int, Array], tuple[Array, float, float] | None]


@dataclass(frozen=True, eq=False)
class Placement:
    """A printed face's middle, and the unit vectors to its viewer's right and up."""

    center: Array
    right: Array
    up: Array

    def world(self, right_down: Array) -> Array:
        """World points (N, 3), from offsets (N, 2) to the right of and below the middle."""
        return self.center + right_down @ np.array([self.right, -self.up])

    @cached_property
    def normal(self) -> Array:
        """Towards the viewer."""
        return np.cross(self.right, self.up)

    def faces(self, viewpoint: Array) -> bool:
        return bool(self.normal @ (viewpoint - self.center) > 0)

    def carried(self, before: Array, after: Array) -> "Placement":
        """After the rigid motion that best takes the points `before` to `after`."""
        start, end = before.mean(axis=0), after.mean(axis=0)
        U, _, Vt = np.linalg.svd((after - end).T @ (before - start))
        R = U * (1, 1, np.linalg.det(U @ Vt)) @ Vt
        return Placement(end + R @ (self.center - start), R @ self.right, R @ self.up)

    def scaled(self, scale: float) -> "Placement":
        return replace(self, center=self.center * scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class Part:
    """What boards and markers share. The sigmas are for each axis, and None where not stated."""

    position_sigma: float | None = None
    angle_sigma_rad: float | None = None

    @property
    def sigmas(self) -> tuple[float, float]:
        """Of position and of angle, NaN where not stated."""
        position, angle = self.position_sigma, self.angle_sigma_rad
        return np.nan if position is None else position, np.nan if angle is None else angle


@dataclass(frozen=True, eq=False)
class Marker(Part):
    """One ArUco marker or AprilTag. `size` is the side of its black square."""

    family: str
    id: int
    size: float
    placement: Placement
    position_covariance: Array | None = None

    @cached_property
    def points(self) -> Array:
        return self.placement.world(QUAD * self.size / 2)

    @property
    def sigmas(self) -> tuple[float, float]:
        position, angle = super().sigmas
        if self.position_sigma is None and self.position_covariance is not None:
            position = float(np.sqrt(np.linalg.norm(self.position_covariance, 2)))
        return position, angle

    def scaled(self, scale: float) -> "Marker":
        return replace(
            self,
            size=self.size * scale,
            placement=self.placement.scaled(scale),
            position_sigma=_times(self.position_sigma, scale),
            position_covariance=_times(self.position_covariance, scale**2),
        )

    def moved_to(self, xyz: Array) -> "Marker":
        placement = self.placement.carried(self.points, xyz)
        return replace(self, placement=placement, position_covariance=None)


@dataclass(frozen=True, eq=False)
class Board(Part):
    """A chessboard with a marker in each white square, numbered row by row from `first_id`.

    Grid coordinates count squares right and down from the top-left corner. The print stands
    `bow` . (x^2, x y, y^2) off its plane towards the viewer, where x and y run right and up,
    from -1 at one edge to 1 at the other.
    """

    family: str
    columns: int
    rows: int
    square_size: float
    marker_size: float
    first_id: int
    first_square_white: bool
    placement: Placement
    bow: tuple[float, ...] = (0.0, 0.0, 0.0)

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
        flat = self.placement.world((grid - (self.columns / 2, self.rows / 2)) * self.square_size)
        return flat + np.outer(self._bow_terms(grid) @ self.bow, self.placement.normal)

    def _bow_terms(self, grid: Array) -> Array:
        x, y = (grid * (2 / self.columns, -2 / self.rows) + (-1, 1)).T
        return np.column_stack([x * x, x * y, y * y])

    def scaled(self, scale: float) -> "Board":
        return replace(
            self,
            square_size=self.square_size * scale,
            marker_size=self.marker_size * scale,
            placement=self.placement.scaled(scale),
            position_sigma=_times(self.position_sigma, scale),
            bow=tuple(term * scale for term in self.bow),
        )

    def moved_to(self, xyz: Array) -> "Board":
        """With the placement and the bow that bring its points nearest to `xyz`."""
        # A bow is even and a tilt is odd about the middle, so neither disturbs the other's fit.
        heights = xyz @ self.placement.carried(self.points, xyz).normal
        terms = self._bow_terms(self.corner_grid)
        bow = np.linalg.lstsq(terms - terms.mean(axis=0), heights - heights.mean(), rcond=1e-9)[0]
        bowed = replace(self, bow=tuple(bow.tolist()))
        return replace(bowed, placement=self.placement.carried(bowed.points, xyz))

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
    """Its parts are numbered from 0: the boards in order, then the markers."""

    boards: tuple[Board, ...] = ()
    markers: tuple[Marker, ...] = ()

    @cached_property
    def parts(self) -> tuple[Board | Marker, ...]:
        return (*self.boards, *self.markers)

    @property
    def points(self) -> Array:
        """Every point that can be detected, (N, 3)."""
        return np.vstack([part.points for part in self.parts])

    @cached_property
    def part_names(self) -> tuple[str, ...]:
        """What a user would call each part."""
        if _prints(self.boards) == _prints(corner_target().boards):
            names = ["the floor", "the left wall", "the right wall"]
        elif len(self.boards) == 1:
            names = ["the board"]
        else:
            names = [f"board {number + 1}" for number in range(len(self.boards))]
        mixed = len({marker.family for marker in self.markers}) > 1
        return (*names, *(f"{m.family} " * mixed + f"tag {m.id}" for m in self.markers))

    def scaled(self, scale: float) -> "Target":
        """The target as a printer that scales everything by `scale` makes it."""
        return Target(
            tuple(board.scaled(scale) for board in self.boards),
            tuple(marker.scaled(scale) for marker in self.markers),
        )

    def as_measured(self, measure: Measure) -> "Target":
        """The target as it was learned.

        Args:
            measure: From a part's number and points to where they really are, with the sigmas of
                its position and angle; or to None, which keeps the part as it is.
        """
        parts: list[Any] = list(self.parts)
        for number, part in enumerate(self.parts):
            if (learned := measure(number, part.points)) is not None:
                xyz, position_sigma, angle_sigma_rad = learned
                parts[number] = replace(
                    part.moved_to(xyz),
                    position_sigma=float(position_sigma),
                    angle_sigma_rad=float(angle_sigma_rad),
                )
        return Target(tuple(parts[: len(self.boards)]), tuple(parts[len(self.boards) :]))


def _times(value: Any, factor: float) -> Any:
    return None if value is None else value * factor


def _prints(boards: tuple[Board, ...]) -> list[tuple]:
    return [(board.family, board.columns, board.rows, board.first_id) for board in boards]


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
