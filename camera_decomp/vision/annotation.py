"""The picture for the person holding the camera: corners, the world's axes, and what to do next."""

import textwrap
from typing import Any, NamedTuple

import cv2
import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import Lens
from .images import Gray

_GREEN, _AMBER, _WHITE = (0, 220, 0), (0, 190, 255), (255, 255, 255)
_AXIS_COLOURS = (40, 40, 255), (40, 220, 40), (255, 120, 40)
_FONT = cv2.FONT_HERSHEY_SIMPLEX
_STEPS = 8  # along an axis, which the lens bends
_FAR_PX = 2**15


class Overlay(NamedTuple):
    """`axes` holds the pixels along x, y and z, or nothing where there is no pose."""

    advice: str
    ready: bool = False
    figures: str = ""
    axes: Any = ()


def axes_in_image(lens: Lens, R: Array, center: Array, xyz: Array) -> list[list[list[float]]]:
    """The world's axes: at its origin, or among the points `xyz` if that is far from them."""
    middle, size = xyz.mean(axis=0), float(np.ptp(xyz, axis=0).max())
    start = np.zeros(3)
    if np.linalg.norm(middle) > size:
        start = xyz[np.linalg.norm(xyz - middle, axis=1).argmin()]
    length = min(0.7 * size, 0.25 * float(np.linalg.norm(start - center)))
    steps = np.linspace(0, length, _STEPS + 1)[:, None]
    seen = (xyz - center) @ R.T
    # Far beyond the points that were seen, a learned distortion may fold back into the image.
    widest = 2 * np.abs(seen[:, :2] / seen[:, 2:]).max()
    axes = []
    for axis in np.eye(3):
        optical = (start + steps * axis - center) @ R.T
        optical = optical[np.abs(optical[:, :2]).max(axis=1) < widest * optical[:, 2]]
        axes.append(lens.project(optical).round(1).tolist() if len(optical) > 1 else [])
    return axes


def annotate(gray: Gray, uv: Array, overlay: Overlay) -> Gray:
    """A BGR copy of the image, with the corners `uv` ringed and the overlay drawn."""
    picture: Any = cv2.cvtColor(gray, cv2.COLOR_GRAY2BGR)
    height, width = gray.shape
    unit, scale = max(round(width / 640), 1), width / 1000
    for u, v in np.rint(uv).astype(int).tolist():
        cv2.circle(picture, (u, v), 4 * unit, _GREEN, unit, cv2.LINE_AA)
    for name, colour, axis in zip("xyz", _AXIS_COLOURS, overlay.axes):
        if len(axis):
            line = np.rint(np.clip(np.nan_to_num(axis), -_FAR_PX, _FAR_PX)).astype(np.int32)
            cv2.polylines(picture, [line], False, colour, 3 * unit, cv2.LINE_AA)
            tip = int(line[-1, 0]) + 4 * unit, int(line[-1, 1])
            cv2.putText(picture, name, tip, _FONT, scale, colour, unit, cv2.LINE_AA)

    def caption(text: str, top: int, colour: tuple[int, int, int]) -> None:
        picture[max(top, 0) : top + row_px] //= 3
        origin = row_px // 4, top + row_px * 3 // 4
        cv2.putText(picture, text, origin, _FONT, scale, colour, unit, cv2.LINE_AA)

    row_px = max(round(42 * scale), 1)
    for number, row in enumerate(f"{len(uv)} corners   {overlay.figures}".splitlines()):
        caption(row, number * row_px, _WHITE)
    rows = textwrap.wrap(overlay.advice, 56, max_lines=3, placeholder="...")
    for number, row in enumerate(rows):
        caption(row, height - (len(rows) - number) * row_px, _GREEN if overlay.ready else _AMBER)
    return np.asarray(picture, dtype=np.uint8)
