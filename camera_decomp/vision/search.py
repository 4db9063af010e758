"""The search for markers, made as cheap or as thorough as the moment needs."""

from typing import Any, NamedTuple

import cv2
import numpy as np

from ..geometry.arrays import Array, Gray
from ..targets import aruco
from ..targets.aruco import Style
from . import apriltag3, opencv_search

LEAST_SIDE_PX = 12  # of an image that can hold a marker
_LEAST_PERIMETER = 0.03  # of the image's longer side, as in OpenCV
_RATE_STEP, _MOST_RATE = 0.05, 0.5  # for the same, of a box's side


class Pass(NamedTuple):
    """One look at the image, or at a `box` (left, top, right, bottom) of it.

    `window` is the side of the one threshold window, in pixels of the possibly halved image; with
    0, all three of OpenCV's are tried. `again` says that another window was tried on this picture.
    """

    window: int = 0
    halved: bool = False
    box: tuple[int, int, int, int] | None = None
    again: bool = False

    @property
    def complete(self) -> bool:
        """Whether every pixel is looked at."""
        return self.box is None and not self.halved


THOROUGH = Pass()
QUICK = Pass(5, halved=True)  # finds tags from about 30 pixels, in a sixth of the time
FULL = (Pass(13), Pass(3), Pass(23))  # between them, the thorough search
OTHER_WINDOWS = [look._replace(again=True) for look in FULL[1:]]
SOFT = Pass(13, halved=True)  # for large markers that are blurred or dim


def around(quad: Array, margin_px: float, shape: tuple[int, ...], window: int = 0) -> Pass:
    (left, top), (right, bottom) = (
        np.clip([quad.min(axis=0) - margin_px, quad.max(axis=0) + margin_px], 0, shape[::-1])
        .astype(int)
        .tolist()
    )
    return Pass(window, box=(left, top, right, bottom))


def find_markers(gray: Gray, style: Style, look: Pass = THOROUGH) -> list[tuple[int, Array]]:
    """Each marker's id and rough corners (4, 2), clockwise from its top left when upright."""
    left, top, right, bottom = look.box or (0, 0, *gray.shape[::-1])
    view: Any = gray[top:bottom, left:right]
    if min(view.shape) < LEAST_SIDE_PX or aruco.unreadable(style.family):
        return []
    if style.inverted:
        view = cv2.bitwise_not(view)
    if aruco.outer_cells(style.family):
        # That search has no window to vary.
        tags = [] if look.again else apriltag3.detect_tags(view, style.family, look.halved)
        return [(tag_id, np.add(quad, (left, top))) for tag_id, quad in tags]
    options: dict[str, Any] = opencv_search.window_options(look.window)
    options["markerBorderBits"] = style.border
    if look.box:  # rounded, so that few searchers are ever made
        rate = _LEAST_PERIMETER * max(gray.shape) / max(view.shape)
        options["minMarkerPerimeterRate"] = (
            min(rate // _RATE_STEP * _RATE_STEP, _MOST_RATE) or _LEAST_PERIMETER
        )
    if look.halved:
        view = halved(view)
        options["minMarkerPerimeterRate"] = 2 * _LEAST_PERIMETER
    views = [view]
    if style.border > 1:  # thinner ink parts an AprilGrid's tags from the squares that they touch
        views = [
            cv2.dilate(view, np.ones((2, 2), np.uint8)),
            *views[: look == THOROUGH or look.again],
        ]
    scale, turns = 1 + look.halved, aruco.quarter_turns_to_upright(style.family)
    order = (np.arange(4) + turns) % 4
    origin = np.array([left, top]) + (scale - 1) / 2
    return [
        (marker_id, origin + scale * quad[order])
        for view in views
        for marker_id, quad in opencv_search.detect_markers(view, style.family, **options)
    ]


def halved(gray: Gray) -> Any:
    """Each pixel is the mean of four, so (u, v) in it is (2 u + 0.5, 2 v + 0.5) in `gray`."""
    height, width = (side // 2 for side in gray.shape)
    return cv2.resize(
        gray[: 2 * height, : 2 * width], (width, height), interpolation=cv2.INTER_AREA
    )
