"""The families of markers, ArUco's and AprilTag's: their names, and how each marker is drawn."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import cv2
import numpy as np

from ..geometry.arrays import Gray
from ..geometry.errors import CameraDecompError, MalformedInputError
from . import libapriltag
from .mip_codes import MIP_36H12

# Tag 0 of each family as the AprilTag authors print it, top row first, 1 for white.
_OFFICIAL_TAG_ZERO = {
    "16h5": "0010 0011 0001 1011",
    "25h9": "10101 01011 10010 11111 10001",
    "36h11": "110101 011101 011000 101000 010110 000100",
}
_OPENCV_NAMES = {
    **{f"{n}x{n}_{m}": f"DICT_{n}X{n}_{m}" for n in (4, 5, 6, 7) for m in (50, 100, 250, 1000)},
    **{family: f"DICT_APRILTAG_{family}" for family in _OFFICIAL_TAG_ZERO},
    "aruco_original": "DICT_ARUCO_ORIGINAL",
}
_MIP = "aruco_mip_36h12"
_ALIASES = {"41h12": "standard41h12", "52h13": "standard52h13", "mip_36h12": _MIP}
# AprilTag 3's families that OpenCV cannot read, and how many tags each has.
FOREIGN_COUNTS = {
    "circle21h7": 38,
    "circle49h12": 65535,
    "custom48h12": 42211,
    "standard41h12": 2115,
    "standard52h13": 48714,
}


class Style(NamedTuple):
    """How markers are printed. Each style takes a search of its own."""

    family: str
    inverted: bool = False
    border: int = 1  # in cells


def tags_text(ids: Sequence[int]) -> str:
    """Such as "tags 1, 2, 5"."""
    more = f" and {len(ids) - 6} more" if len(ids) > 6 else ""
    return f"tag{'s' * (len(ids) > 1)} {', '.join(map(str, ids[:6]))}{more}"


def plain_name(text: str) -> str:
    """A family's name without the prefix that OpenCV, AprilTag or apriltag_detector gives it."""
    name = re.sub("^(dict_)?(apriltag_)?(tag|tf)?", "", text.strip().lower())
    return _ALIASES.get(name, name)


def series(family: str) -> str:
    """4x4_50 is the start of 4x4_100, and so on, so such families share their ids."""
    return family if family.startswith("aruco") else family.split("_")[0]


def family_name(text: str) -> str:
    """Our name for a family, from ours or another program's."""
    name = plain_name(text)
    if name not in (*_OPENCV_NAMES, _MIP, *FOREIGN_COUNTS):
        raise MalformedInputError(
            f"the marker family {text[:40]!r} is unknown: use 4x4_50 to 7x7_1000, "
            f"aruco_original, {', '.join([_MIP, *_OFFICIAL_TAG_ZERO, *FOREIGN_COUNTS])}"
        )
    return name


def unreadable(family: str) -> str | None:
    """Why a family cannot be drawn or found in images here, if it cannot."""
    if family in libapriltag.FAMILIES:
        if libapriltag.library() is None:
            return f"cannot find {family} tags in images or print them: {libapriltag.INSTALL}"
    elif family in FOREIGN_COUNTS:
        return (
            f"cannot find {family} tags in images or print them: let apriltag_ros find them and "
            "pass on its detections, or print 36h11 or 41h12 tags"
        )
    return None


def outer_cells(family: str) -> int:
    """How far the print reaches beyond the square that is measured, in cells.

    Where it does, that square's border is white on black.
    """
    return 2 if family in libapriltag.FAMILIES else 0


def opencv_module() -> Any:
    if not hasattr(cv2, "aruco"):
        raise CameraDecompError(
            "this OpenCV has no aruco module: install python3-opencv, or opencv-python 4.7 or later"
        )
    return cv2.aruco


@cache
def dictionary(family: str) -> Any:
    """OpenCV's table of a family's codes."""
    aruco = opencv_module()
    codes = aruco.getPredefinedDictionary(getattr(aruco, _OPENCV_NAMES.get(family, "DICT_6X6_250")))
    if family == _MIP:  # no version takes new codes in a way that all do, other than this
        bits = np.array([list(f"{code:036b}") for code in MIP_36H12], np.uint8).reshape(-1, 6, 6)
        codes.bytesList = np.concatenate([aruco.Dictionary_getByteListFromBits(b) for b in bits])
    if family == "36h11" and not codes.maxCorrectionBits:
        codes.maxCorrectionBits = 4  # of which two are used, as by AprilTag itself
    return codes


def marker_count(family: str) -> int:
    return FOREIGN_COUNTS.get(family) or len(dictionary(family).bytesList)


@lru_cache(1024)
def marker_cells(family: str, marker_id: int) -> Gray:
    """The whole marker as its library draws it, one pixel to a cell; 1 is white. It is shared."""
    if family in FOREIGN_COUNTS:
        if why := unreadable(family):
            raise CameraDecompError(why)
        return libapriltag.cells(family)[marker_id]
    aruco, codes = opencv_module(), dictionary(family)
    draw = getattr(aruco, "generateImageMarker", None) or aruco.drawMarker
    return draw(codes, int(marker_id), codes.markerSize + 2) // 255


@cache
def square_cells(family: str) -> int:
    """The side of the square that is measured, and whose corners are found, in cells."""
    return len(marker_cells(family, 0)) - 2 * outer_cells(family)


@cache
def quarter_turns_to_upright(family: str) -> int:
    """How often np.rot90 turns OpenCV's drawing of a tag into the official one."""
    if family not in _OFFICIAL_TAG_ZERO:
        return 0
    official = [list(map(int, row)) for row in _OFFICIAL_TAG_ZERO[family].split()]
    drawn = marker_cells(family, 0)[1:-1, 1:-1]
    return next(turns for turns in range(4) if np.array_equal(np.rot90(drawn, turns), official))


def upright_cells(family: str, marker_id: int, border: int = 1) -> Gray:
    """The marker as its authors print it, with a border of so many cells."""
    cells = np.rot90(marker_cells(family, marker_id), quarter_turns_to_upright(family))
    return np.pad(cells, border - 1) if border > 1 else cells


def all_upright_cells(family: str) -> Gray:
    """Every marker of a family, (N, width, width)."""
    if outer_cells(family):
        return libapriltag.cells(family)
    codes, count = dictionary(family), marker_count(family)
    side, size = codes.markerSize, codes.markerSize**2
    # Each row starts with the unturned code. A last byte that is not full holds its bits low.
    bits = np.unpackbits(codes.bytesList.reshape(count, -1)[:, : (size + 7) // 8], axis=1)
    bits = np.delete(bits, np.arange(-size % 8) + size // 8 * 8, axis=1)
    cells = np.pad(bits.reshape(count, side, side), ((0, 0), (1, 1), (1, 1)))
    return np.rot90(cells, quarter_turns_to_upright(family), axes=(1, 2))


def black_cells(family: str, marker_id: int) -> list[tuple[float, float, float, float]]:
    """An upright marker's ink, as left, top, width and height. Its square runs from 0 to 1."""
    side = 1 / square_cells(family)
    places = np.argwhere(upright_cells(family, marker_id) == 0) - outer_cells(family)
    return [(x * side, y * side, side, side) for y, x in places.tolist()]
