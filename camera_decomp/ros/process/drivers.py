"""usb_camera_node's parameters in the terms of other people's drivers. Needs no ROS."""

import os
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from ...vision.capture import device_path

EXECUTABLES = {"usb_cam": "usb_cam_node_exe", "v4l2_camera": "v4l2_camera_node"}
# usb_cam's own launch file would load a sample calibration, and it sets brightness unless -1.
FIXED_DEFAULTS: dict[str, dict[str, Any]] = {
    "usb_cam": {"pixel_format": "mjpeg2rgb", "brightness": -1},
    "v4l2_camera": {},
}
_NAMES = {
    "usb_cam": {
        "camera_frame": "frame_id",
        "width": "image_width",
        "height": "image_height",
        "rate_hz": "framerate",
    },
    "v4l2_camera": {"camera_frame": "camera_frame_id"},
}


def translated(driver: str, values: Mapping[str, Any], size: tuple[int, int]) -> dict[str, Any]:
    """`size` supplies the other side, where a driver takes both at once and only one is given."""
    theirs = {name: values[ours] for ours, name in _NAMES[driver].items() if ours in values}
    if "device" in values:  # usb_cam takes only the kernel's own name for a device
        theirs["video_device"] = os.path.realpath(device_path(values["device"]))
    if driver == "v4l2_camera" and values.keys() & {"width", "height"}:
        theirs["image_size"] = [values.get("width", size[0]), values.get("height", size[1])]
    if driver == "v4l2_camera" and "rate_hz" in values:
        period_s = (1 / Fraction(values["rate_hz"])).limit_denominator(100_000)
        theirs["time_per_frame"] = [period_s.numerator, period_s.denominator]
    return theirs
