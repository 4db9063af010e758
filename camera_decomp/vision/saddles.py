"""Chessboard corners to a fraction of a pixel.

A corner looks the same when turned by 180 degrees, whatever the blur, the exposure or the ink's
spread. So the point about which its neighbourhood is most symmetric is an unbiased estimate.
All corners are sampled in one call, and every linear filter is one matrix product. The corners run
along the last axis of each array.
"""

from typing import Any

import cv2
import numpy as np

from ..geometry.arrays import Array, Gray, Mask

_SIDE = 12
_FINE_REACH_PX = 7.0  # keeps the samples about a pixel apart, so that no edge falls between them
_STAGES_PX = (100.0, 45.0, 22.0, 12.0)
_LEAST_CONTRAST = 4.0  # grey levels
_MOST_ASYMMETRY = 0.12
_STAGE_GAP = 1.25  # a stage that narrows the window by less than this is left out
_MOST_STEPS, _GAIN = 7, 0.8  # sharp edges make a whole step overshoot
# In reaches: the longest step; one that ends the refinement; one that may be the last.
_MOST_STEP, _SETTLED, _AT_REST = 0.4, 0.015, 0.03
_SHRUNK = 0.25  # a step that is at most this share of the last leaves as little of itself undone
_STREAKED = 0.1  # about the weaker direction's gradient energy over the stronger one's

_steps = np.linspace(-1, 1, _SIDE)
_x, _y = (axis.ravel() for axis in np.meshgrid(_steps, _steps))
_OFFSETS = np.column_stack([_x, _y, np.ones_like(_x)]).astype(np.float32)
# What a corner's pattern gives when it is off the middle: for x, for y, and its contrast.
_MOMENTS = np.sign([-_y, -_x, _x * _y]).astype(np.float32) / _SIDE**2


def _symmetry_filters() -> Any:
    """(3 M, samples): for M opposite pairs, how their difference grows with x and y, then it."""
    basis = np.eye(_SIDE**2).reshape(-1, _SIDE, _SIDE)
    down, right = np.array(np.gradient(basis, _steps[1] - _steps[0], axis=(1, 2)))
    half = (_y > 0) & (np.maximum(abs(_x), abs(_y)) < 1)
    weights = np.exp(-0.5 * (_x**2 + _y**2))[half]
    weights /= np.linalg.norm(weights)
    # Uneven light is antisymmetric too; project a linear ramp out, lest it pull the corner.
    ramps = np.column_stack([_x, _y])[half] * weights[:, None]
    level = np.diag(weights) @ (np.eye(len(ramps)) - ramps @ np.linalg.pinv(ramps))
    pairs = [(part - part[:, ::-1, ::-1]).reshape(len(basis), -1) for part in (right, down, basis)]
    return np.vstack([(pair[:, half] @ level).T for pair in pairs]).astype(np.float32)


_FILTERS = np.vstack([_MOMENTS, _symmetry_filters()])


def sample(gray: Gray, frames: Array, offsets: Any) -> Any:
    """Grey levels (S, N) at `offsets` (S, 3), homogeneous, under N affine `frames` (2, 3, N)."""
    where = offsets @ frames.astype(np.float32, copy=False)
    patches = cv2.remap(gray, where[0], where[1], cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return patches.astype(np.float32)


def refine(
    gray: Gray, windows: Array, polarity: Array, near: bool = False
) -> tuple[Array, Mask, Mask]:
    """Find the corners near N guesses.

    Returns their pixels (2, N), which really are such corners, and which are blurred one way.

    Args:
        windows: (2, 3, N). The columns are the reach along the board's two axes, within which the
            print is symmetric, and the guess. A corner up to about 2/3 of the reach off is found.
        polarity: (N,) 1 where the square to the lower right is white, else -1.
        near: the guesses are within a few pixels, where a wide first look would do harm.
    """
    frames, axes = windows.astype(np.float32, order="C"), windows[:, :2]
    reach = np.hypot(axes[0], axes[1])
    # Each pass places the corner to about a sample's spacing, so a wide window narrows in stages.
    stages = [] if near else [px for px in _STAGES_PX if _STAGE_GAP * px < reach.max()]
    for limit in () if near else (np.inf, np.inf, *stages):
        frames[:, :2] = axes * np.minimum(limit / reach, 1)
        moments = _MOMENTS @ sample(gray, frames, _OFFSETS) * polarity
        ratio = moments[:2] / np.maximum(moments[2], 1.0)
        _shift(frames, ratio / (1 + np.abs(ratio)))

    frames[:, :2] = axes * np.minimum(_FINE_REACH_PX / reach, 1)
    measures = _step(gray, frames)
    moved, settled = measures[0], np.full(len(polarity), _SETTLED)
    for _ in range(_MOST_STEPS - 1):
        going = (moved > settled) & (measures[1] * polarity > _LEAST_CONTRAST)
        if not (count := np.count_nonzero(going)):
            break
        # A few hidden corners wander for long, and the others need not wait for them.
        some: Any = slice(None) if 2 * count > len(going) else going.nonzero()[0]
        settled[some] = np.maximum(_SHRUNK * np.minimum(moved[some], _MOST_STEP / 2), _SETTLED)
        own = frames[:, :, some]
        measures[:, some] = _step(gray, own)
        frames[:, :, some] = own

    contrast, lopsided, asymmetry, streaked = measures[1] * polarity, *measures[2:]
    found = (contrast > _LEAST_CONTRAST) & (moved < np.maximum(settled, _AT_REST))
    found &= asymmetry < 4 * _MOST_ASYMMETRY * contrast * contrast
    # The tip of one white square, with the other hidden, would pass for a corner in uneven light.
    found &= lopsided < contrast
    uv, spans = frames[:, 2].astype(float), np.abs(frames)
    return uv, found & within(gray, uv, spans[:, 0] + spans[:, 1]), streaked > 0


def _step(gray: Gray, frames: Array) -> Array:
    """Move each window by one step of Gauss-Newton.

    Returns (5, N): the step's length, the signed contrast, the lopsidedness, the asymmetry that is
    left, and a number that is positive for a streak.
    """
    filtered = _FILTERS @ sample(gray, frames, _OFFSETS)
    terms = filtered[3:].reshape(3, -1, frames.shape[2])
    gram = np.einsum("isn,jsn->ijn", terms, terms).reshape(9, -1)
    xx, xy, yy, pulls, dd = gram[0], gram[1], gram[4], gram[6:8], gram[8]
    determinant = xx * yy - xy * xy
    step = (xy * pulls[::-1] - gram[4::-4] * pulls) / (determinant + 1e-3)
    _shift(frames, np.minimum(np.maximum(step * _GAIN, -_MOST_STEP), _MOST_STEP))
    lengths, off, gains = np.abs(step), np.abs(filtered[:2]), pulls * step
    moved, streaked = np.maximum(lengths[0], lengths[1]), _STREAKED * (xx + yy) ** 2 - determinant
    return np.array([moved, filtered[2], off[0] + off[1], dd + gains[0] + gains[1], streaked])


def within(gray: Gray, uv: Array, margin_px: Any) -> Mask:
    """Which of the pixels (2, N) are so far inside the image."""
    last = np.array([[gray.shape[1] - 1], [gray.shape[0] - 1]])
    inside = np.minimum(uv, last - uv) >= margin_px
    return inside[0] & inside[1]


def _shift(frames: Array, step: Array) -> None:
    frames[:, 2] += frames[:, 0] * step[0] + frames[:, 1] * step[1]
