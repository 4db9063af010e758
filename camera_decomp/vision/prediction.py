"""Where the rest of a target should be, from the parts that are in view.

The detector may run in another process than the tracker, so it fits a rough camera of its own.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import cv2
import numpy as np

from ..geometry import dlt
from ..geometry.arrays import Array
from ..geometry.errors import CameraDecompError
from ..geometry.view import flatness
from ..targets.patterns import Pattern
from ..targets.target import Target
from . import search

_FOCALS = (0.45, 0.7, 1.1, 2.0)  # in lengths of the image
_FEWEST_FREE, _LEAST_DEPTH = 20, 0.05  # points for a free matrix; their depth over their width
_SMALL_PX = (10, 40)  # the tags that only a search at full resolution finds
_MOST_BOXES, _BOX_WINDOW = 8, 7
_AGREED = 0.005  # of the image's length: the error of a camera that its points agree on
# Of the image: a small tag that is predicted so far outside may be in it; and a large one.
_NEAR_VIEW, _WIDE_VIEW = 0.05, 0.15
# A box's margin: at least this; more for the camera's error; and for the way from its points.
_MARGIN_PX, _MARGIN_ERRORS, _MARGIN_SHARE = 24, 3, 0.15


class RoughCamera(NamedTuple):
    """`P` acts on world points less `origin`. `error_px` is the RMS of its fit.

    `focal` is in lengths of the image, and None for a free matrix.
    """

    P: Array
    origin: Array
    error_px: float
    focal: float | None

    @property
    def center(self) -> Array:
        return self.origin - np.linalg.solve(self.P[:, :3], self.P[:, 3])

    def fits_well(self, shape: tuple[int, ...]) -> bool:
        return self.error_px < _AGREED * max(shape)

    def project(self, xyz: Array) -> Array:
        """Pixels, NaN for points behind the camera."""
        rays = (xyz - self.origin) @ self.P[:, :3].T + self.P[:, 3]
        return np.where(rays[..., 2:] > 0, rays[..., :2] / rays[..., 2:], np.nan)


def rough_camera(
    xyz: Array, uv: Array, shape: tuple[int, ...], free: bool, focal: float | None = None
) -> RoughCamera | None:
    """With `free`, points that are deep enough get a free matrix; else the lens is a plain one,
    of the given `focal` or the best of a few."""
    if len(xyz) < 4:
        return None
    origin = xyz.sum(axis=0) / len(xyz)
    size = 2 * np.abs(xyz - origin).max()
    local = (xyz - origin) / size
    matrices: dict[float | None, Array] = {}
    with suppress(CameraDecompError, np.linalg.LinAlgError, cv2.error):
        if free and len(xyz) >= _FEWEST_FREE and flatness(xyz)[0] > _LEAST_DEPTH:
            matrices[None] = dlt.linear_fit(local, uv)
        for guess in () if matrices else (focal,) if focal else _FOCALS:
            f_px = guess * max(shape)
            K = np.array([[f_px, 0, shape[1] / 2], [0, f_px, shape[0] / 2], [0, 0, 1]])
            no_distortion: Any = None
            done, turn, shift = cv2.solvePnP(local, uv, K, no_distortion, flags=cv2.SOLVEPNP_SQPNP)
            if done:
                matrices[guess] = K @ np.concatenate([cv2.Rodrigues(turn)[0], shift], axis=1)
    if not matrices:
        return None
    rays = dlt.homogeneous(local) @ np.array(list(matrices.values())).swapaxes(1, 2)
    squares = np.square(rays[..., :2] / rays[..., 2:] - uv).sum(axis=(1, 2))
    best = squares.argmin()
    focal, error_px = list(matrices)[best], math.sqrt(squares[best] / len(uv))
    P = matrices[focal] / (size, size, size, 1)
    usable = math.isfinite(error_px) and cv2.determinant(P[:, :3])
    return RoughCamera(P, origin, error_px, focal) if usable else None


def board_pixels(board: Pattern, camera: RoughCamera, shape: tuple[int, ...]) -> Array | None:
    """Its corners' pixels, if it faces the camera from within the image."""
    pixels = camera.project(board.points)
    in_view = np.isfinite(pixels).all() and _inside(pixels, shape).any()
    return pixels if in_view and board.placement.faces(camera.center) else None


class TagMap:
    """A target's single markers, as arrays."""

    def __init__(self, target: Target) -> None:
        self._corners = np.array([marker.points for marker in target.markers]).reshape(-1, 4, 3)
        self._centers = self._corners.mean(axis=1)
        self._sizes = np.array([marker.size for marker in target.markers])

    def looks(
        self, camera: RoughCamera, seen: list[int], uv: Array, shape: tuple[int, ...]
    ) -> list[search.Pass]:
        """Searches for the tags that should be in view, apart from those `seen` at `uv`.

        Large ones get a quick search of the whole image, and small ones a box each, unless a full
        search is cheaper.
        """
        depths = (self._centers - camera.origin) @ camera.P[2, :3] + camera.P[2, 3]
        focal = np.sqrt(abs(cv2.determinant(camera.P[:, :3])) / math.hypot(*camera.P[2, :3]))
        near = (depths > 0) & (focal * self._sizes > _SMALL_PX[0] / 2 * depths)
        near[seen] = False
        quads = camera.project(self._corners[near])
        quads = quads[_inside(quads.sum(axis=1) / 4, shape, _WIDE_VIEW)]
        if not len(quads):
            return []
        one, other = (quads[:, 2] - quads[:, 0]).T, (quads[:, 3] - quads[:, 1]).T
        longest = np.linalg.norm(quads - quads[:, [1, 2, 3, 0]], axis=2).max(axis=1)
        widths = (one[0] * other[1] - one[1] * other[0]) / 2 / longest  # negative from behind
        quick = [search.QUICK] * bool((widths >= _SMALL_PX[1]).any())
        small = (widths > _SMALL_PX[0]) & (widths < _SMALL_PX[1])
        quads = quads[small & _inside(quads.sum(axis=1) / 4, shape, _NEAR_VIEW)]
        if len(quads) > _MOST_BOXES:
            return [search.FULL[0]]
        # The farther from the points that it was fitted to, the less the camera is to be trusted.
        ways_px = np.abs(uv - quads[:, :1]).max(axis=2).min(axis=1)
        margins_px = _MARGIN_PX + _MARGIN_ERRORS * camera.error_px + _MARGIN_SHARE * ways_px
        return quick + [search.around(*box, shape, _BOX_WINDOW) for box in zip(quads, margins_px)]


def _inside(pixels: Array, shape: tuple[int, ...], slack: float = 0.0) -> Any:
    return (np.abs(pixels / shape[::-1] - 0.5) < 0.5 + slack).all(axis=1)
