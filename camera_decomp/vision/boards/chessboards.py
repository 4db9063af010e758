"""The search for plain chessboards: find the saddles of the image, and grow grids from them.

OpenCV's searches can take seconds over a picture with no board in it. This one does a bounded
amount of work, and it finds boards of any size, so it can say when the size is the fault.
Each pixel is the complex number u + iv.
"""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from ...geometry.arrays import Array, Gray
from ...geometry.view import even_median
from ...targets.target_values import MAX_SQUARES
from .. import saddles
from ..search import halved

_MOST_PEAKS, _MOST_ROWS = 3000, 250  # for each size of the image; rows tried, over all grids
_ROWS_A_STEP = 50
_LEAST_SIDE_PX = 100  # of the smallest image searched
_ANGLES = np.arange(16) * np.pi / 8
_RING_PX = 3.5
_RING = np.array([_RING_PX * np.cos(_ANGLES), _RING_PX * np.sin(_ANGLES), np.ones(16)], "f4").T
_TOLERANCE = 0.3  # of a square, between a corner and where its row was expected
_EXACT_TREE = 4  # FLANN's single k-d tree; scipy's takes half a second to import
_LEAST_MET = 0.75  # of a new row's corners
_TINY_PX = 16  # an image with a shorter side holds no board
_SMOOTHING = cv2.getGaussianKernel(7, 1.3)
_PEAK_WINDOW, _LEAST_RESPONSE = (5, 5), 16
_MOST_ASYMMETRY, _MOST_STEP_PX = 0.3, 2  # of a ring round a saddle; from a peak to its saddle
_NEIGHBOURS, _LEAST_SINE = 9, 0.4  # among which a seed is sought; between its two sides
_SQUARE_RING = 0.3  # of `_RING`, for a square's grey level
# Most squares must differ from the next by a share of the usual step, in grey levels.
_LEAST_CONTRAST, _LEAST_FALL, _LEAST_ALTERNATING = 4, 0.2, 0.9


def find_chessboards(gray: Gray, most_px: float = np.inf) -> Iterator[tuple[Array, bool]]:
    """Each board's rough inner corners (rows, columns, 2), and whether its first square is white.

    The rows run right and follow each other downwards, for some turn of the board. Small copies of
    the image come first, up to a side of `most_px`, so a board may come more than once.
    """
    return filter(None, search_in_steps(gray, most_px))


def search_in_steps(gray: Gray, most_px: float) -> Iterator[tuple[Array, bool] | None]:
    """The same, with None after each stage of the work, where a caller may pause."""
    levels = [gray]
    while min(levels[-1].shape) >= 2 * _LEAST_SIDE_PX:
        levels.append(halved(levels[-1]))
    for halvings, image in reversed(list(enumerate(levels))):
        if min(image.shape) < _TINY_PX or max(image.shape) > most_px:
            return
        found = _saddles(image)
        yield None
        for grid in _grids(*found):
            if grid is None:
                yield None
                continue
            if ((grid[0, 1] - grid[0, 0]).conjugate() * (grid[1, 0] - grid[0, 0])).imag < 0:
                grid = grid[::-1]
            if (white := _first_square_white(image, grid)) is not None:
                yield (np.stack([grid.real, grid.imag], axis=2) + 0.5) * 2**halvings - 0.5, white
        yield None


def _saddles(image: Gray) -> tuple[Array, Array]:
    """Where four squares meet, the strongest first, and twice the direction of the white ones."""
    # One block, which the allocator keeps: fresh memory would cost more than the filters do.
    smooth, xx, xy, yy, response, spare = np.empty((6, *image.shape), np.float32)
    cv2.sepFilter2D(image, cv2.CV_32F, _SMOOTHING, _SMOOTHING, smooth)
    for down, second in enumerate((xx, xy, yy)):
        cv2.Sobel(smooth, -1, 2 - down, down, second)
    np.subtract(np.square(xy, out=response), np.multiply(xx, yy, out=spare), out=response)
    cv2.dilate(response, np.ones(_PEAK_WINDOW, np.uint8), spare)
    index = np.flatnonzero((response >= spare) & (response > _LEAST_RESPONSE))
    strongest = index[np.argsort(-response.ravel()[index])[:_MOST_PEAKS]]
    v, u = np.divmod(strongest, image.shape[1])
    if not len(u):
        return u + 0j, u + 0j
    # One Newton step to the saddle itself; the Sobel filters have a gain of 4.
    v, u = v.clip(1, image.shape[0] - 2), u.clip(1, image.shape[1] - 2)
    gx, gy = smooth[v, u + 1] - smooth[v, u - 1], smooth[v + 1, u] - smooth[v - 1, u]
    step = 2 * (yy[v, u] * gx - xy[v, u] * gy + 1j * (xx[v, u] * gy - xy[v, u] * gx))
    step /= np.maximum(response[v, u], _LEAST_RESPONSE)
    points = u + 1j * v + step
    ring = saddles.sample(smooth, _frames_at(points), _RING).T
    ring -= ring.mean(axis=1, keepdims=True)
    odd, even = ring[:, :8] - ring[:, 8:], ring[:, :8] + ring[:, 8:]
    crossing = ((odd * odd).sum(axis=1) < _MOST_ASYMMETRY * (even * even).sum(axis=1)) & (
        np.abs(step) < _MOST_STEP_PX
    )
    return points[crossing], (ring @ np.exp(2j * _ANGLES))[crossing]


def _grids(points: Array, phases: Array) -> Iterator[Array | None]:
    """With None after each share of the work."""
    if len(points) < _NEIGHBOURS:
        return
    table = _rows_of(points)
    tree = cv2.flann_Index(table, {"algorithm": _EXACT_TREE})  # type: ignore[attr-defined]

    def nearest(pixels: Array, count: int = 1) -> tuple[Any, Any]:
        index, squares = tree.knnSearch(_rows_of(pixels), count, params={})
        return np.sqrt(squares[:, 0]), index if count > 1 else index[:, 0]

    def alike(one: Array, other: Array) -> Array:
        return (one * other.conj()).real > 0

    # A seed is a square: a corner, its two nearest of the other colouring, and a fourth.
    each, near = np.arange(len(points)), nearest(points, _NEIGHBOURS)[1]
    steps, unlike = points[near] - points[:, None], ~alike(phases[near], phases[:, None])
    first = unlike.argmax(axis=1)
    along = steps[each, first][:, None]
    aside = unlike & (np.abs((steps * along.conj()).imag) > _LEAST_SINE * np.abs(steps * along))
    right, down = near[each, first], near[each, aside.argmax(axis=1)]
    miss, fourth = nearest(points[right] + points[down] - points)
    square = aside.any(axis=1) & alike(phases[fourth], phases)
    square &= miss < _TOLERANCE * np.abs(along[:, 0])

    def extended(sheet: Array) -> Array | None:
        """`sheet` (2, rows, columns) holds the corners and their phases."""
        grid, colours = sheet[0], -sheet[1, -1]
        step = grid[-1] - grid[-2]
        if len(grid) > 2:  # perspective and the lens scale and turn each step alike
            step *= _blurred(step) / _blurred(grid[-2] - grid[-3])
        if len(grid) > MAX_SQUARES or not np.isfinite(step).all():
            return None
        miss, index = nearest(grid[-1] + step)
        met = (miss < _TOLERANCE * np.abs(step)) & alike(phases[index], colours)
        if np.count_nonzero(met) < _LEAST_MET * len(met):
            return None
        used[index[met]] = True
        places = np.arange(len(met))
        row = grid[-1] + np.interp(places, places[met], (points[index] - grid[-1])[met])
        added = np.array([row, np.where(met, phases[index], colours)])
        return np.concatenate([sheet, added[:, None]], axis=1)

    used, tries = np.zeros(len(points), bool), 0
    for seed in np.flatnonzero(square):
        if used[seed]:
            continue
        index = np.array([[seed, right[seed]], [down[seed], fourth[seed]]])
        sheet, stuck = np.array([points[index], phases[index]]), 0
        used[index] = True
        while stuck < 4:
            if (tries := tries + 1) > _MOST_ROWS:
                return
            if not tries % _ROWS_A_STEP:
                yield None
            larger = extended(sheet)
            sheet, stuck = (sheet, stuck + 1) if larger is None else (larger, 0)
            sheet = sheet.swapaxes(1, 2)[:, ::-1]
        if min(sheet.shape[1:]) >= 3:
            yield sheet[0]


def _rows_of(pixels: Array) -> Any:
    return pixels.astype(np.complex64).view(np.float32).reshape(-1, 2)


def _blurred(row: Array) -> Array:
    return np.convolve(row, np.ones(3))[1:-1]


def _first_square_white(image: Gray, grid: Array) -> bool | None:
    """None unless the squares between the corners are light and dark in turn."""
    middles = (grid[1:, 1:] + grid[1:, :-1] + grid[:-1, 1:] + grid[:-1, :-1]) / 4
    levels = saddles.sample(image, _frames_at(middles.ravel(), _SQUARE_RING), _RING)
    levels = levels.mean(axis=0).reshape(middles.shape)
    signs = 1 - 2 * (np.indices(middles.shape).sum(axis=0) % 2)
    falls = np.concatenate(
        [
            (-np.diff(levels) * signs[:, :-1]).ravel(),
            (-np.diff(levels, axis=0) * signs[:-1]).ravel(),
        ]
    )
    usual = even_median(falls)
    return (
        bool(usual > 0)
        if abs(usual) > _LEAST_CONTRAST
        and np.mean(falls / usual > _LEAST_FALL) > _LEAST_ALTERNATING
        else None
    )


def _frames_at(pixels: Array, scale: float = 1.0) -> Array:
    frames = np.zeros((2, 3, len(pixels)), np.float32)
    frames[0, 0] = frames[1, 1] = scale
    frames[:, 2] = pixels.real, pixels.imag
    return frames
