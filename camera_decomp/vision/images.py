"""Raw and compressed images, decoded to 8-bit grey."""

import io
import warnings
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..geometry.errors import InputTooLargeError, MalformedInputError

Gray = NDArray[np.uint8]

MAX_PIXELS = 2**25  # just over 8K
MAX_SIDE = 16384

# OpenCV names a Bayer pattern by its second row, from the second column; ROS by its first.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2GRAY,
    "bggr": cv2.COLOR_BayerRG2GRAY,
    "gbrg": cv2.COLOR_BayerGR2GRAY,
    "grbg": cv2.COLOR_BayerGB2GRAY,
}
_COLOUR = {
    "rgb": cv2.COLOR_RGB2GRAY,
    "bgr": cv2.COLOR_BGR2GRAY,
    "rgba": cv2.COLOR_RGBA2GRAY,
    "bgra": cv2.COLOR_BGRA2GRAY,
}
# For each encoding: channels, bytes in each, and OpenCV's conversion, or None for channel 0.
_ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    **dict.fromkeys(("mono8", "8uc1"), (1, 1, None)),
    **dict.fromkeys(("mono16", "16uc1"), (1, 2, None)),
    **dict.fromkeys(("yuv422", "uyvy"), (2, 1, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, 1, None)),
    **{f"{name}{8 * n}": (len(name), n, code) for name, code in _COLOUR.items() for n in (1, 2)},
    **{f"bayer_{name}{8 * n}": (1, n, code) for name, code in _BAYER.items() for n in (1, 2)},
}
_CODECS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "PPM")


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE:
        raise InputTooLargeError(
            f"a {width}x{height} image is past the limit of {MAX_PIXELS} pixels and {MAX_SIDE} "
            "on a side: lower the resolution"
        )
    if min(width, height) < 4:
        raise MalformedInputError(f"a {width}x{height} image is empty: check the camera driver")


def decode_raw(
    data: Any, encoding: str, width: int, height: int, step: int, big_endian: bool = False
) -> Gray:
    """Decode the fields of a sensor_msgs/Image. `step` is the bytes in a row, padding included."""
    check_size(width, height)
    if encoding.lower() not in _ENCODINGS:
        raise MalformedInputError(
            f"the image encoding {encoding[:40]!r} is unknown: have the driver send mono8, mono16, "
            "rgb8, bgr8, rgba8, bgra8, yuyv, uyvy or Bayer"
        )
    channels, depth, conversion = _ENCODINGS[encoding.lower()]
    buffer, row_bytes = np.frombuffer(data, np.uint8), width * channels * depth
    if step < row_bytes:
        raise MalformedInputError(
            f"the image's step is {step}, but a row of {encoding} needs {row_bytes} bytes: "
            "check the driver's pixel format"
        )
    if len(buffer) < step * height:
        raise MalformedInputError(
            f"the image is truncated ({len(buffer)} of {step * height} bytes): check the driver"
        )
    pixels: Any = np.ascontiguousarray(buffer[: step * height].reshape(height, step)[:, :row_bytes])
    if depth == 2:
        pixels = _eight_bits(pixels.view(">u2" if big_endian else "<u2"))
    pixels = pixels.reshape(height, width, channels)
    if conversion == cv2.COLOR_YUV2GRAY_UYVY:  # taken directly, as OpenCV refuses an odd width
        return np.ascontiguousarray(pixels[:, :, 1])
    if conversion is None:
        return np.ascontiguousarray(pixels[:, :, 0])
    return to_gray(pixels, conversion)


def decode_compressed(data: Any) -> Gray:
    """Decode an image file's bytes, checking the size in its header before any pixel is made."""
    content = bytes(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = Image.open(io.BytesIO(content), formats=_CODECS)
    except Image.DecompressionBombError:
        raise InputTooLargeError(
            f"the image would decode past the limit of {MAX_PIXELS} pixels: lower the resolution"
        ) from None
    except Exception:  # Pillow's parsers raise all manner of things on damaged headers
        raise MalformedInputError(
            f"the data is not an image, or is truncated: use one of {', '.join(_CODECS)}"
        ) from None
    check_size(*header.size)
    # Some versions of OpenCV fill in the rest of a JPEG that stops before its end marker.
    whole = not content.startswith(b"\xff\xd8") or (
        content.rfind(b"\xff\xd9") > content.rfind(b"\xff\xda")
    )
    flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        gray: Any = cv2.imdecode(np.frombuffer(content, np.uint8), flags) if whole else None
    except cv2.error:
        gray = None
    if gray is None or gray.ndim != 2 or gray.dtype not in (np.uint8, np.uint16):
        raise MalformedInputError(
            f"the {header.format} image is truncated or damaged: check what produced it"
        )
    return _eight_bits(gray) if gray.dtype == np.uint16 else gray


def to_gray(pixels: Any, conversion: int = cv2.COLOR_BGR2GRAY) -> Gray:
    return np.asarray(cv2.cvtColor(pixels, conversion), dtype=np.uint8)


def _eight_bits(pixels: NDArray[np.uint16]) -> Gray:
    """Keep the top eight bits in use: 10- and 12-bit sensors leave the highest ones empty."""
    return (pixels >> max(int(pixels.max()).bit_length() - 8, 0)).astype(np.uint8)
