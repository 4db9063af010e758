"""A blurred ChArUco board's corners, by matching its print under the same blur.

Once blur carries the markers' cells into a corner's surroundings, those are no longer symmetric.
But the print is known, so the blur can be measured from the picture and put on the print too.
"""

from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from ...geometry.arrays import Array, Gray, Mask
from ...targets.patterns import CodedPattern

TEXELS = 20  # to a square
_HALF_BLUR = 9  # texels
_HALF_WINDOW = 11
_LEAST_LIKENESS, _LEAST_CODE_LIKENESS = 0.93, 0.7  # correlations with the blurred print
_ROUGH_LIKENESS = 0.83  # that of a corner that is still on its way
_MOST_STEPS, _MOST_STEP = 5, 3  # the latter in texels, as the next two are
_SETTLED, _AT_REST = 0.15, 0.75  # the corners' mean step; each one's own
_CODE_HALF = 0.3  # of a marker's side
_NOISE_POWER = 0.02  # over the print's mean power
_KERNEL_FLOOR = 0.25  # of its peak: what lies under it is noise
_FEWEST = 4  # corners, and markers
MISSING_WEIGHT = 0.01  # in a fit, of the guess for a corner that was not found
MOST_SQUARES = 144  # of a board; a larger one would cost more than a frame's time


def picture(board: CodedPattern, texels: int) -> Any:
    """The print, from 0 for black to 1 for white, at so many texels to a square."""
    fine, size = 8 * texels, (board.columns * texels, board.rows * texels)
    paper = np.full((8 * size[1], 8 * size[0]), 255, np.uint8)
    boxes = np.array(board.black_rectangles())
    edges = np.rint(fine * np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]])).clip(0)
    for left, top, right, bottom in edges.astype(int).tolist():
        paper[top:bottom, left:right] = 0
    levels = cv2.resize(paper, size, interpolation=cv2.INTER_AREA).astype(np.float32) / 255
    return 1 - levels if board.inverted else levels


class SmearMatcher:
    """Works on the board as seen from straight ahead, `TEXELS` to a square."""

    def __init__(self, board: CodedPattern) -> None:
        self._print = picture(board, TEXELS)
        self._print -= self._print.mean()
        height, width = self._print.shape
        ramps = [np.minimum(np.arange(n), np.arange(n)[::-1]) / _HALF_BLUR for n in (height, width)]
        self._taper = np.outer(*(np.minimum(ramp, 1) for ramp in ramps)).astype(np.float32)
        self._corners = board.corner_grid * TEXELS - 0.5
        self._texels = np.ascontiguousarray(np.indices((width, height), np.float32).T)
        self._bends = [
            _quadratics(points.reshape(-1, 2) / (width, height) - 0.5)
            for points in (self._corners, self._texels)
        ]
        self._windows = _blocks(board.corner_grid, _HALF_WINDOW, width)
        self._markers = _blocks(
            board.marker_grid, round(_CODE_HALF * board.marker_share * TEXELS), width
        )

    def match(self, gray: Gray, uv: Array, centred: bool) -> tuple[Array, Mask] | None:
        """From rough pixels (N, 2) of the corners to exact ones, and which of those were found.

        `centred` says that the rough ones have no common offset. None if the print is not there.
        """
        found = np.ones(len(uv), bool)
        for _ in range(_MOST_STEPS):
            if (view := self._view(gray, uv, found)) is None:
                return None
            seen, shown, H, bend = view
            blur, offset = self._blur(seen, self._taper * shown, centred)
            model = cv2.filter2D(self._print, -1, blur[::-1, ::-1], borderType=cv2.BORDER_REFLECT)
            steps, likeness = self._steps(seen, model)
            found = shown.ravel()[self._windows].all(axis=1) & (likeness > _ROUGH_LIKENESS)
            steps = steps * found[:, None] + offset
            uv = cv2.perspectiveTransform((self._corners + steps)[None], H)[0] + bend
            if found.sum() < _FEWEST or not np.isfinite(uv).all():
                return None
            if centred and np.abs(steps[found].mean(axis=0)).max() < _SETTLED:
                found &= (likeness > _LEAST_LIKENESS) & (np.abs(steps).max(axis=1) < _AT_REST)
                own = self._code_likeness(seen, model, shown) > _LEAST_CODE_LIKENESS
                return (uv, found) if own else None
            centred = True
        return None

    def _view(self, gray: Gray, uv: Array, found: Mask) -> tuple[Any, Any, Array, Array] | None:
        """The light on the board and where the image shows it; the homography from texels to
        pixels, and what the lens adds to that at the corners."""
        H = cv2.findHomography(self._corners, np.ascontiguousarray(uv))[0]
        if H is None:
            return None
        misses = uv - cv2.perspectiveTransform(self._corners[None], H)[0]
        at_corners, at_texels = self._bends
        weighted = at_corners.T * np.where(found, 1, MISSING_WEIGHT)
        terms = np.linalg.solve(weighted @ at_corners + 1e-6 * np.eye(6), weighted @ misses)
        where: Any = cv2.perspectiveTransform(self._texels, H)
        where += (at_texels @ terms.astype(np.float32)).reshape(where.shape)
        shown = cv2.inRange(where, np.zeros(2), np.array(gray.shape[::-1]) - 1.0) > 0
        if not (self._taper * shown).any():
            return None
        no_map: Any = None
        seen = cv2.remap(gray, where, no_map, cv2.INTER_LINEAR).astype(np.float32) / 255
        seen *= seen  # blur mixes light, which is about the square of the grey level
        return seen - seen[shown].mean(), shown, H, at_corners @ terms

    def _blur(self, seen: Any, weights: Any, centred: bool) -> tuple[Any, Array]:
        """The kernel that takes the print to what is seen, by Wiener's filter, and its middle."""
        printed, pictured = (
            cv2.dft(image * weights, flags=cv2.DFT_COMPLEX_OUTPUT).view(np.complex64)
            for image in (self._print, seen)
        )
        power = np.abs(printed) ** 2
        gains = (pictured * printed.conj() / (power + _NOISE_POWER * power.mean())).astype(
            np.complex64
        )
        whole = cv2.idft(gains.view(np.float32), flags=cv2.DFT_REAL_OUTPUT | cv2.DFT_SCALE)
        lags = np.arange(-_HALF_BLUR, _HALF_BLUR + 1)
        kernel = whole[np.ix_(lags, lags)]
        if centred:
            return (kernel + kernel[::-1, ::-1]) / 2, np.zeros(2)
        core = np.maximum(kernel - _KERNEL_FLOOR * kernel.max(), 0)
        return kernel, np.array([core.sum(axis=0), core.sum(axis=1)]) @ lags / core.sum()

    def _steps(self, seen: Any, model: Any) -> tuple[Array, Array]:
        """For each corner's window, the shift that fits the model to it, and their likeness."""
        slopes = [cv2.Sobel(model, -1, 1 - down, down, ksize=1, scale=0.5) for down in (0, 1)]
        terms = np.stack([image.take(self._windows) for image in (*slopes, model, seen)], axis=1)
        terms -= terms.mean(axis=2, keepdims=True)
        gram = (terms @ terms.swapaxes(1, 2)).astype(float)
        fit = np.linalg.solve(gram[:, :3, :3] + 1e-12 * np.eye(3), gram[:, :3, 3:])[..., 0]
        explained = (fit * gram[:, :3, 3]).sum(axis=1) / gram[:, 3, 3]
        steps = np.nan_to_num(-fit[:, :2] / fit[:, 2:]).clip(-_MOST_STEP, _MOST_STEP)
        return steps, np.sqrt(explained) * np.sign(fit[:, 2])

    def _code_likeness(self, seen: Any, model: Any, shown: Any) -> float:
        """How alike the markers are to the print's, in what sets one apart from another."""
        blocks = self._markers[shown.ravel()[self._markers].all(axis=1)]
        if len(blocks) < _FEWEST:
            return 0.0
        cells = np.array([seen.ravel()[blocks], model.ravel()[blocks]])
        cells -= cells.mean(axis=1, keepdims=True)
        cells -= cells.mean(axis=2, keepdims=True)
        return float(np.corrcoef(cells.reshape(2, -1))[0, 1])


matcher = lru_cache(64)(SmearMatcher)


def _quadratics(points: Array) -> Any:
    x, y = points.T
    return np.column_stack([x**0, x, y, x * x, x * y, y * y]).astype(np.float32)


def _blocks(grid: Array, half: int, width: int) -> Array:
    """Flat indices (N, S) of the square of texels round each point of the grid."""
    x, y = np.rint(grid * TEXELS).astype(int).T
    steps = np.arange(-half, half)
    return (y * width + x)[:, None] + (steps[:, None] * width + steps).ravel()
