"""Pictures of a target's boards, through the simulated camera's lens."""

from typing import Any

import cv2
import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import Lens
from ..vision.images import Gray
from ..vision.target import Board, Target
from .camera import SimCamera

_BLACK, _WHITE, _BACKGROUND = 30, 220, 125
_TEXELS = 192  # to a square
_MARGIN = 0.25  # of a square, of white paper round each board
_OVERSAMPLING = 2
_NOISE_ROWS = 512
_RAY_SPACING = 8  # the lens is smooth, so rays are worked out this far apart and interpolated


class Renderer:
    def __init__(self, target: Target, camera: SimCamera) -> None:
        self._camera = camera
        self._boards = [(board, _textures(board)) for board in target.boards]
        self._lens_key = b""
        self._rays: Any = None
        width, height = camera.image_size
        # Drawing a million random numbers a frame would cost more than all the rest.
        self._noise = camera.random.standard_normal((height + _NOISE_ROWS, width + 64), np.float32)

    def render(self, time_s: float, blur_px: float = 0.8, noise_levels: float = 2.0) -> Gray:
        width, height = self._camera.image_size
        image: Any = np.full((height, width), _BACKGROUND, np.uint8)
        lens = self._camera.lens
        center = self._camera.path.pose(time_s)[1]
        facing = [pair for pair in self._boards if pair[0].placement.faces(center)]
        facing.sort(key=lambda pair: -np.linalg.norm(pair[0].placement.center - center))
        for board, textures in facing:
            self._draw(image, board, textures, lens, time_s)
        if blur_px > 0:
            image = cv2.GaussianBlur(image, (0, 0), blur_px)
        top, left = self._camera.random.integers(0, (_NOISE_ROWS, 64))
        noise = self._noise[top : top + height, left : left + width]
        return cv2.addWeighted(image, 1, noise, noise_levels, 0, dtype=cv2.CV_8U).astype(np.uint8)

    def _draw(self, image: Gray, board: Board, textures: list, lens: Lens, time_s: float) -> None:
        rim = np.linspace(-_MARGIN, (board.columns + _MARGIN, board.rows + _MARGIN), 5)
        grid = np.array([(x, y, 1) for x in rim[:, 0] for y in rim[:, 1]])
        H = self._homography(board, time_s)
        optical = grid @ H.T
        if (optical[:, 2] <= 0).any():
            return
        uv = lens.project(optical)
        readout_s = self._camera.conditions.readout_s
        pad = 4 + 2000 * readout_s
        left, top = np.maximum(uv.min(axis=0) - pad, 0).astype(int)
        right, bottom = np.minimum(uv.max(axis=0) + pad, image.shape[::-1]).astype(int)
        if left >= right or top >= bottom:
            return
        n = _OVERSAMPLING
        rays = self._rays_of(lens)[n * top : n * bottom, n * left : n * right]
        square_px = np.sqrt(
            cv2.contourArea(cv2.convexHull(uv.astype(np.float32))) / len(board.marker_grid) / 2
        )
        level = int(np.clip(np.log2(_TEXELS / max(n * square_px, 1)) + 0.8, 0, len(textures) - 1))
        texels = _TEXELS / 2**level
        shift = _MARGIN * texels - 0.5
        to_texture = np.array([[texels, 0, shift], [0, texels, shift], [0, 0, 1]])

        def texture_map(at_s: float) -> Any:
            matrix = to_texture @ np.linalg.inv(self._homography(board, at_s))
            return cv2.perspectiveTransform(rays, matrix)

        where = texture_map(time_s)
        if readout_s:
            delay = self._camera.row_delay(np.arange(n * top, n * bottom) / n)[:, None, None]
            where += delay * (
                texture_map(time_s + readout_s / 2) - texture_map(time_s - readout_s / 2)
            )
        patch = image[top:bottom, left:right]
        fine = cv2.resize(patch, None, fx=n, fy=n, interpolation=cv2.INTER_NEAREST)
        no_map: Any = None
        cv2.remap(textures[level], where, no_map, cv2.INTER_LINEAR, fine, cv2.BORDER_TRANSPARENT)
        patch[:] = cv2.resize(fine, patch.shape[::-1], interpolation=cv2.INTER_AREA)

    def _homography(self, board: Board, time_s: float) -> Array:
        """From the board's grid coordinates to the optical frame."""
        R, center = self._camera.path.pose(time_s)
        origin, right, down = self._camera.built(board.world(np.array([[0, 0], [1, 0], [0, 1]])))
        return R @ np.column_stack([right - origin, down - origin, origin - center])

    def _rays_of(self, lens: Lens) -> Any:
        """(x/z, y/z) for each oversampled pixel."""
        key = lens.K.tobytes() + lens.D.tobytes()
        if key != self._lens_key:
            gap, n = _RAY_SPACING, _OVERSAMPLING
            u, v = (
                (np.arange(-1, side // gap + 2) + 0.5) * gap - 0.5
                for side in self._camera.image_size
            )
            pixels = np.stack(np.meshgrid(u, v), axis=2)
            coarse = lens.rays(pixels.reshape(-1, 2)).reshape(pixels.shape).astype(np.float32)
            self._rays = cv2.resize(coarse, None, fx=gap * n, fy=gap * n)[gap * n :, gap * n :]
            self._lens_key = key
        return self._rays


def _textures(board: Board) -> list[Any]:
    """The print, and copies at a half, a quarter... of its size for drawing it from afar."""
    width, height = (round((side + 2 * _MARGIN) * _TEXELS) for side in (board.columns, board.rows))
    texture = np.full((height, width), _WHITE, np.uint8)
    for x, y, w, h in board.black_rectangles():
        left, top, right, bottom = (round((e + _MARGIN) * _TEXELS) for e in (x, y, x + w, y + h))
        texture[top:bottom, left:right] = _BLACK
    shares = (1 / 2**level for level in range(5))
    return [cv2.resize(texture, None, fx=s, fy=s, interpolation=cv2.INTER_AREA) for s in shares]
