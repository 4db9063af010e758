"""A target to and from a parsed document: our own YAML, or a WPILib field layout."""

import math
from collections import Counter
from typing import Any

import numpy as np

from ..geometry.arrays import Array
from ..geometry.errors import MalformedInputError
from ..geometry.rotations import rotation_from_xyzw
from . import aruco
from .target import Board, Marker, Placement, Target

# A new optional key keeps the version: older releases refuse a key they do not know, by name.
FORMAT_VERSION = 1
MAX_BOARDS, MAX_SQUARES, MAX_MARKERS = 32, 32, 2000

Entry = Any  # formats.documents.Entry, which this folder may not import
_PLACEMENT_KEYS = ("center", "right", "up")
_PART_KEYS = (*_PLACEMENT_KEYS, "position_sigma", "angle_sigma_deg")


def parse_target(root: Entry, tag_family: str = "", tag_size_m: float = 0.0) -> Target:
    """`tag_family` and `tag_size_m` complete a WPILib layout, which states neither."""
    if root.get("tags", "field-tags"):
        target = _field_layout(root, tag_family, tag_size_m)
    else:
        version = root.need("version")
        if version.integer() != FORMAT_VERSION:
            raise version.error(
                f"this release reads version {FORMAT_VERSION}: upgrade camera_decomp"
            )
        root.allow("version", "boards", "markers")
        target = Target(
            tuple(map(_board, _listed(root.get("boards"), MAX_BOARDS))),
            tuple(map(_marker, _listed(root.get("markers"), MAX_MARKERS))),
        )
    used = [(aruco.series(b.family), i) for b in target.boards for i in b.ids]
    used += [(aruco.series(m.family), m.id) for m in target.markers]
    if not used:
        raise root.error("there are no boards and no markers: list at least one")
    (family, marker_id), uses = Counter(used).most_common(1)[0]
    if uses > 1:
        raise root.error(f"{family} marker {marker_id} is used {uses} times: give each its own id")
    return target


def target_document(target: Target) -> dict[str, Any]:
    boards = [
        {
            "family": board.family,
            "squares": [board.columns, board.rows],
            "square_size": board.square_size,
            "marker_size": board.marker_size,
            "first_id": board.first_id,
            "first_square": "white" if board.first_square_white else "black",
            **_part_document(board),
            **({"bow": list(map(float, board.bow))} if any(board.bow) else {}),
        }
        for board in target.boards
    ]
    markers = list(map(_marker_document, target.markers))
    return {"version": FORMAT_VERSION, "boards": boards, "markers": markers}


def _marker_document(marker: Marker) -> dict[str, Any]:
    keys = {"family": marker.family, "id": int(marker.id), "size": float(marker.size)}
    keys |= _part_document(marker)
    if marker.position_covariance is not None:
        keys["position_covariance"] = marker.position_covariance.tolist()
    return keys


def _part_document(part: Board | Marker) -> dict[str, Any]:
    keys = {key: getattr(part.placement, key).tolist() for key in _PLACEMENT_KEYS}
    if part.position_sigma is not None:
        keys["position_sigma"] = float(part.position_sigma)
    if part.angle_sigma_rad is not None:
        keys["angle_sigma_deg"] = math.degrees(part.angle_sigma_rad)
    return keys


def _listed(entry: Entry, most: int) -> list[Entry]:
    items = entry.items() if entry else []
    if len(items) > most:
        raise entry.error(f"{len(items)} entries are past the limit of {most}: use fewer")
    return items


def _board(entry: Entry) -> Board:
    sizes = ("squares", "square_size", "marker_size")
    entry.allow("family", *sizes, "first_id", "first_square", *_PART_KEYS, "bow")
    columns, rows = entry.need("squares").numbers(2).tolist()
    if not all(side in range(3, MAX_SQUARES + 1) for side in (columns, rows)):
        raise entry.need("squares").error(f"give columns and rows, each from 3 to {MAX_SQUARES}")
    first_id, first_square = entry.get("first_id"), entry.get("first_square")
    colour = first_square.text().lower() if first_square else "black"
    if colour not in ("black", "white"):
        raise first_square.error("write black or white")
    board = Board(
        family=_family(entry.need("family")),
        columns=int(columns),
        rows=int(rows),
        square_size=_length(entry.need("square_size")),
        marker_size=_length(entry.need("marker_size")),
        first_id=first_id.integer() if first_id else 0,
        first_square_white=colour == "white",
        placement=_placement(entry),
        bow=tuple(entry.need("bow").numbers(3).tolist()) if entry.get("bow") else (0.0, 0.0, 0.0),
        **_sigmas(entry),
    )
    if board.family in aruco.FOREIGN_COUNTS:
        raise entry.need("family").error("OpenCV cannot draw or read it: use another for a board")
    if not 0.3 <= board.marker_share <= 0.9:
        raise entry.need("marker_size").error("it must be 0.3 to 0.9 times square_size")
    if max(map(abs, board.bow)) > 0.25 * board.square_size * max(columns, rows):
        raise entry.need("bow").error("it is over a quarter of the board's side: give it in metres")
    _check_ids(entry, board.family, board.ids)
    return board


def _marker(entry: Entry) -> Marker:
    entry.allow("family", "id", "size", *_PART_KEYS, "position_covariance")
    family, marker_id = _family(entry.need("family")), entry.need("id").integer()
    _check_ids(entry, family, range(marker_id, marker_id + 1))
    size, covariance = _length(entry.need("size")), _covariance(entry.get("position_covariance"))
    return Marker(family, marker_id, size, _placement(entry), covariance, **_sigmas(entry))


def _sigmas(entry: Entry) -> dict[str, Any]:
    position, angle = entry.get("position_sigma"), entry.get("angle_sigma_deg")
    if position and not 0 <= position.number() < 1e6:
        raise position.error("it must be a length in metres, or 0 for an exact position")
    if angle and not 0 <= angle.number() <= 180:
        raise angle.error("it must be from 0, for an exact angle, to 180")
    return {
        "position_sigma": position.number() if position else None,
        "angle_sigma_rad": math.radians(angle.number()) if angle else None,
    }


def _covariance(entry: Entry) -> Array | None:
    if not entry:
        return None
    matrix = entry.numbers(9).reshape(3, 3)
    rounding = 1e-3 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise entry.error("it must be symmetric, with no negative variance: correct or remove it")
    return matrix


def _field_layout(root: Entry, tag_family: str, tag_size_m: float) -> Target:
    if not tag_family or not 0 < tag_size_m < 1e6:
        raise root.error(
            "a WPILib layout gives no tag family or size: add --tag-family 36h11 --tag-size 0.1651 "
            "(in ROS, tag_family and tag_size), which are FRC's from 2024"
        )
    family, markers = aruco.family_name(tag_family), []
    for tag in _listed(root.get("tags", "field-tags"), MAX_MARKERS):
        marker_id, pose = tag.need("id").integer(), tag.need("pose")
        _check_ids(tag, family, range(marker_id, marker_id + 1))
        center = np.array([pose.need("translation").need(axis).number() for axis in "xyz"])
        turn = pose.need("rotation").need("quaternion")
        quaternion = [turn.need(part).number() for part in "xyzw"]
        if not any(quaternion):
            raise turn.error("it is all zero: write W: 1 for no rotation")
        _, right, up = rotation_from_xyzw(quaternion).T  # a tag's x leaves its face
        markers.append(Marker(family, marker_id, tag_size_m, Placement(center, right, up)))
    return Target(markers=tuple(markers))


def _family(entry: Entry) -> str:
    try:
        return aruco.family_name(entry.text())
    except MalformedInputError as error:
        raise entry.error(str(error)) from None


def _check_ids(entry: Entry, family: str, ids: range) -> None:
    count = aruco.marker_count(family)
    if ids[0] < 0 or ids[-1] >= count:
        raise entry.error(f"{family} has ids 0 to {count - 1} only: use those, or a larger family")


def _length(entry: Entry) -> float:
    if not 1e-6 < entry.number() < 1e6:
        raise entry.error("it must be a positive length, in metres")
    return entry.number()


def _placement(entry: Entry) -> Placement:
    defaults = np.zeros(3), np.array([1.0, 0, 0]), np.array([0.0, 1, 0])
    center, right, up = (
        entry.need(key).numbers(3) if entry.get(key) else default
        for key, default in zip(_PLACEMENT_KEYS, defaults)
    )
    lengths = np.linalg.norm(right) * np.linalg.norm(up)
    if not abs(right @ up) < 0.01 * lengths < np.inf:
        raise entry.error("right and up must be perpendicular, and not zero")
    right = right / np.linalg.norm(right)
    up = up - right * (right @ up)
    return Placement(center, right, up / np.linalg.norm(up))
