"""Finding the cameras in a document: YAML, JSON, XML, .npz or .mat."""

import re
from collections.abc import Iterator

import numpy as np

from ..geometry.arrays import Array
from ..geometry.errors import MalformedInputError
from ..geometry.rotations import rotation_from_vector
from .calibrations import calibration_from, is_calibration
from .documents import Entry
from .layouts import NamedMatrix, matrices_in
from .tables import Table, is_number

# These hold 12 numbers too, and are not cameras.
NOT_A_CAMERA = re.compile(
    r"(^|[._])(tr_\w*|tr|rt|d\d?|q|dist\w*|\w*extrinsics?|poses?|scale_mat\w*|\w*_inv\w*"
    r"|\w*transform\w*|\w*translation\w*|\w*rotation\w*|\w*points?|pts\w*)(\[\d+\])*$",
    re.I,
)
_INTRINSICS = re.compile(r"(^|\.)([km]\d?|camera_?matrix\w*|\w*intrinsics?)$", re.I)
_ONLY_K = "only K was read, as [K|0]: a pose is read from P, or from R and t beside K"


def matrices_under(root: Entry, layout: str | None) -> list[NamedMatrix]:
    leaves = list(_leaves(root))
    arrays = [(entry, array) for entry, array in leaves if isinstance(array, np.ndarray)]
    found = []
    for entry, leaf in leaves:
        if isinstance(leaf, NamedMatrix):
            found.append(leaf)
        elif not NOT_A_CAMERA.search(entry.path) and not _INTRINSICS.search(entry.path):
            found += _in_array(entry, leaf, layout, alone=len(leaves) == 1)
    return found or [
        NamedMatrix(entry.path, np.column_stack([array.reshape(3, 3), np.zeros(3)]), _ONLY_K)
        for entry, array in arrays
        if array.size == 9 and _INTRINSICS.search(entry.path)
    ]


def _leaves(entry: Entry) -> Iterator[tuple[Entry, Array | NamedMatrix]]:
    """Arrays of numbers, and the mappings that describe one camera."""
    value = entry.value
    if isinstance(value, np.ndarray) or _starts_with_number(value):
        yield entry, entry.array(finite=False)
    elif isinstance(value, list):
        for item in entry.items():
            yield from _leaves(item)
    elif isinstance(value, dict):
        keys, name = entry.children(), entry.get("name")
        label = name.text() if name and isinstance(name.value, str) else entry.path
        if keys.keys() >= {"rows", "cols", "data"}:
            yield entry, entry.array(finite=False)
        elif (P := _composed(entry)) is not None:
            yield entry, NamedMatrix(label, P)
        elif is_calibration(entry):
            stated = entry.get("projection_matrix", "projection", "p")
            P = calibration_from(entry).as_delivered().P
            yield entry, NamedMatrix(label, P, "" if stated else _ONLY_K)
        else:
            for child in keys.values():
                yield from _leaves(child)


def _composed(entry: Entry) -> Array | None:
    """P, where a mapping gives a lens and a pose in its place."""

    def part(count: int, *keys: str) -> Array | None:
        found = entry.get(*keys)
        return found.numbers(count) if found and found.value is not None else None

    has_pose = entry.get("t", "tvec", "center", "c") and entry.get("r", "rvec")
    if not has_pose or entry.get("p") or (K := part(9, "k", "camera_matrix")) is None:
        return None
    R, turn, t = part(9, "r"), part(3, "rvec"), part(3, "t", "tvec")
    if R is None and turn is not None:
        R = rotation_from_vector(turn)
    if R is not None and t is None and (center := part(3, "center", "c")) is not None:
        t = -R.reshape(3, 3) @ center
    if R is None or t is None:
        return None
    return K.reshape(3, 3) @ np.column_stack([R.reshape(3, 3), t])


def _starts_with_number(value: object) -> bool:
    if not isinstance(value, list):
        return False
    while isinstance(value, list) and value:
        value = value[0]
    return isinstance(value, float) or (isinstance(value, str) and is_number(value))


def _in_array(entry: Entry, array: Array, layout: str | None, alone: bool) -> list[NamedMatrix]:
    name, shape = entry.path, array.shape
    if array.ndim == 3:
        square = shape[1:] == (4, 4) and (array[:, 3] == (0, 0, 0, 1)).all()
        if square or shape[1:] == (3, 4):
            return [NamedMatrix(f"{name}[{i}]", P[:3]) for i, P in enumerate(array)]
        if shape[:2] == (3, 4):  # MATLAB stacks along the last axis
            return [NamedMatrix(f"{name}[{i}]", P) for i, P in enumerate(np.moveaxis(array, 2, 0))]
    # Beside other data, a table is taken for cameras only if its shape or its name says so.
    named = re.search(
        r"(dlt|coef|(?<!re)proj|cam|matri|world_mat)[^.]*$|(^|\.)ps?[\d_\[\]]*$", name, re.I
    )
    if array.ndim not in (1, 2) or not array.size or not (alone or named or shape == (3, 4)):
        return []
    try:
        place = f"{entry.source} ({name})" if name else entry.source
        cameras = matrices_in(Table(np.atleast_2d(array), None, None, []), place, layout)
    except MalformedInputError as error:
        if alone or "--layout" in str(error):
            raise
        return []
    return [camera._replace(name=" ".join(filter(None, [name, camera.name]))) for camera in cameras]
