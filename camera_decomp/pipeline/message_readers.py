"""Stamps, CameraInfo and images out of messages, live or from a bag. Needs no ROS."""

from typing import Any

from ..geometry.calibration import Calibration
from ..geometry.errors import MalformedInputError
from ..vision.images import Gray, decode_compressed, decode_raw


def stamp_ns(header: Any) -> int:
    stamp = header.stamp
    if stamp.sec < 0 or not 0 <= stamp.nanosec < 10**9:
        raise MalformedInputError(
            f"the stamp ({stamp.sec} s, {stamp.nanosec} ns) is not a time: check the publisher"
        )
    return stamp.sec * 10**9 + stamp.nanosec


def frame_name(name: str) -> str:
    """tf2 refuses the leading slash that ROS 1 allowed."""
    return name.strip().lstrip("/")


def read_camera_info(info: Any) -> Calibration:
    ros1 = hasattr(info, "K")
    K, D, R, P = (info.K, info.D, info.R, info.P) if ros1 else (info.k, info.d, info.r, info.p)
    roi = info.roi
    return Calibration(
        image_size=(info.width, info.height),
        K=K,
        D=D,
        model=info.distortion_model,
        R=R,
        P=P,
        binning=(info.binning_x, info.binning_y),
        roi=(roi.x_offset, roi.y_offset, roi.width, roi.height),
    ).as_delivered()


def read_image(image: Any) -> Gray:
    """Of an Image or a CompressedImage."""
    if not hasattr(image, "encoding"):
        return decode_compressed(image.data)
    size = image.width, image.height
    return decode_raw(image.data, image.encoding, *size, image.step, bool(image.is_bigendian))
