"""Calibrations: ROS's YAML and INI, an echoed CameraInfo, and OpenCV's FileStorage."""

import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..geometry.arrays import Array
from ..geometry.calibration import Calibration
from ..geometry.errors import CalibrationError, MalformedInputError
from ..geometry.lens import PLUMB_BOB
from .documents import Entry, parse_documents, text_at
from .files import decode_text, read_bytes, replacing, shown

_K_KEYS = ("camera_matrix", "camera matrix", "cameramatrix", "k")
_D_KEYS = ("distortion_coefficients", "distortion", "distcoeffs", "dist_coeffs", "d")
_R_KEYS = ("rectification_matrix", "rectification", "r")
_P_KEYS = ("projection_matrix", "projection", "p")
_WIDTH_KEYS, _HEIGHT_KEYS = ("image_width", "width"), ("image_height", "height")
_INI_KEYS = ("width", "height", "camera matrix", "distortion", "rectification", "projection")


def load_calibration(
    path: str | Path, camera: str = "", note: Callable[[str], object] | None = None
) -> Calibration:
    """Read a calibration file, whose format is recognised by its content."""
    source = shown(path)
    text = decode_text(read_bytes(path), source)
    entries = parse_ini(text, source) if is_ini(text) else parse_documents(text, source)
    if is_ini(text) and len(entries) > 1:
        raise MalformedInputError(f"{source}: it holds {len(entries)} cameras: keep one to a file")
    calibration = calibration_from(entries[0])
    try:
        calibration.lens()
    except CalibrationError as error:
        raise CalibrationError(f"{source}: {error}") from None
    return calibration


def save_calibration(path: str | Path, calibration: Calibration) -> None:
    """Write the YAML that ROS's calibrator writes and its drivers read."""

    def matrix(values: Array) -> dict[str, Any]:
        rows, cols = np.atleast_2d(values).shape
        return {"rows": rows, "cols": cols, "data": values.ravel().tolist()}

    calibration = calibration.as_delivered()
    document = {
        "image_width": int(calibration.image_size[0]),
        "image_height": int(calibration.image_size[1]),
        "camera_name": calibration.name,
        "camera_matrix": matrix(calibration.K),
        "distortion_model": calibration.model,
        "distortion_coefficients": matrix(calibration.D),
        "rectification_matrix": matrix(calibration.R),
        "projection_matrix": matrix(calibration.P),
    }
    with replacing(path) as file:
        yaml.safe_dump(document, file, sort_keys=False, default_flow_style=None)
        if calibration.readout_s is not None:  # ROS looks its keys up by name, and skips this one
            # Moving the decimal point, unlike multiplying, reads back to the last bit.
            file.write(f"readout_ms: {Decimal(repr(float(calibration.readout_s))).scaleb(3):f}\n")


def is_calibration(entry: Entry) -> bool:
    return bool(entry.get(*_K_KEYS) and entry.get(*_WIDTH_KEYS))


def calibration_from(entry: Entry) -> Calibration:
    def whole(parent: Entry | None, *keys: str) -> int:
        found = parent.get(*keys) if parent else None
        if found and not 0 <= found.integer() < 2**31:
            raise found.error("this must be a count of pixels")
        return found.integer() if found else 0

    K = entry.need(*_K_KEYS).numbers(9)
    D, R, P = (entry.get(*keys) for keys in (_D_KEYS, _R_KEYS, _P_KEYS))
    coefficients = D.array().ravel() if D else np.zeros(5)
    model, name, roi = entry.get("distortion_model"), entry.get("camera_name"), entry.get("roi")
    implied = "rational_polynomial" if len(coefficients) > 5 else PLUMB_BOB
    x, y, width, height = (whole(roi, key) for key in ("x_offset", "y_offset", "width", "height"))
    return Calibration(
        image_size=(whole(entry, *_WIDTH_KEYS), whole(entry, *_HEIGHT_KEYS)),
        K=K,
        D=coefficients,
        model=model.text().lower() if model else implied,
        R=R.numbers(9) if R else np.eye(3),
        P=P.numbers(12) if P else np.empty(0),
        name=name.text() if name else "camera",
        binning=(max(whole(entry, "binning_x"), 1), max(whole(entry, "binning_y"), 1)),
        roi=(x, y, width, height),
        readout_s=_readout_s(entry.get("readout_ms")),
    )


def _readout_s(milliseconds: Entry | None) -> float | None:
    if milliseconds is None or milliseconds.value is None:
        return None
    if abs(milliseconds.number()) > 1000:
        raise milliseconds.error("no shutter takes over a second: give milliseconds, or remove it")
    return float(Decimal(milliseconds.text()).scaleb(-3))


def is_ini(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*\[image\][ \t]*$", text))


def parse_ini(text: str, source: str) -> list[Entry]:
    """One entry for each camera: a stereo calibration's ost.txt holds two."""
    cameras: list[dict[str, Any]] = []
    values: list[str] | None = None
    for number, line in enumerate(text.split("\n"), 1):
        line = " ".join(re.split("[#;]", line)[0].split())
        if line.lower() == "[image]":
            cameras.append({})
            values = None
        elif not line or not cameras:
            continue
        elif line.startswith("["):
            values = None
            if line.lower() != "[externals]":
                cameras[-1]["camera_name"] = line.strip("[]")
        elif line.lower() in _INI_KEYS:
            values = cameras[-1][line.lower()] = []
        elif values is not None:
            values += [text_at(word, number) for word in line.split()]
    for camera in cameras:
        camera.update({key: camera[key][0] for key in ("width", "height") if camera.get(key)})
    return [Entry(camera, source) for camera in cameras]
