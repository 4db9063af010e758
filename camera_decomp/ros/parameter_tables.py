"""What each node's parameters are, and which values they take. Needs no ROS.

It imports nothing of the library, since `ros2 launch` would then hold numpy and OpenCV for as long
as it runs. A test holds the defaults to the library's.
"""

import re
from dataclasses import dataclass
from typing import Any

# When a parameter can be changed.
LIVE, UNCONFIGURED, START = "any time", "unconfigured", "at start"
_SWITCH = "auto", "true", "false"  # the last two become a bool, in any of YAML's spellings
_SWITCHED = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Parameter:
    name: str
    default: Any
    description: str
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    changes: str = LIVE

    @property
    def constraint(self) -> str:
        if self.limits:
            return f"{self.limits[0]:g} to {self.limits[1]:g}"
        return ", ".join(self.choices)

    def checked(self, value: Any) -> Any:
        """`value` as the default's type: 1 passes for 1.0. Raises ValueError with the reason."""
        kind = type(self.default)
        if kind is list:
            return _namespaces(self.name, value)
        if self.choices == _SWITCH and (switch := _SWITCHED.get(str(value).lower())) is not None:
            return switch
        if type(value) is int and kind in (float, str):
            value = kind(value)
        if type(value) is not kind:
            words = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
            raise ValueError(f"{self.name} must be {words[kind]}, not {value!r}")
        if self.limits and not self.limits[0] <= value <= self.limits[1]:
            raise ValueError(f"{self.name} must be from {self.constraint}, not {value}")
        if self.choices and value not in self.choices:
            raise ValueError(f"{self.name} must be one of {self.constraint}, not {value!r}")
        return value


def _namespaces(name: str, value: Any) -> list[str]:
    """From a list, or from text with commas between them."""
    words = value.split(",") if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise ValueError(f"{name} must be a list of names, such as [front, rear], not {value!r}")
    words = [word.strip() for word in words]
    for word in words:
        if not re.fullmatch(r"/|/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*/?", word, re.ASCII):
            raise ValueError(f"{name} must be ROS namespaces, such as front, and {word!r} is none")
    if not 0 < len({word.strip("/") for word in words}) == len(words):
        raise ValueError(f"{name} must name at least one, and each only once, not {value!r}")
    return words


def check_together(values: dict[str, Any]) -> None:
    if values.get("delta_warn_deg", 0) > values.get("delta_error_deg", 0):
        raise ValueError(
            f"delta_warn_deg must not exceed delta_error_deg ({values['delta_error_deg']}): "
            "raise delta_error_deg first"
        )


def _target(changes: str) -> tuple[Parameter, ...]:
    return (
        Parameter("target", "", "Target file. Empty: the printed corner.", changes=changes),
        Parameter(
            "target_scale",
            1.0,
            "The printed ruler's measured length over its nominal one.",
            (0.01, 100),
            changes=changes,
        ),
    )


def _calibration_camera(changes: str) -> Parameter:
    return Parameter(
        "calibration_camera", "", "The camera's name, if that file holds several.", changes=changes
    )


SUBSCRIBER = (
    Parameter("autostart", True, "Configure and activate without being told to.", changes=START),
    Parameter(
        "reliability",
        "auto",
        "Of the subscriptions. auto: match the publisher.",
        choices=("auto", "reliable", "best_effort"),
        changes=UNCONFIGURED,
    ),
    Parameter("stale_after_s", 2.0, "Silence for this long is reported as STALE.", (0.1, 3600)),
)
RECTIFIED = Parameter(
    "rectified",
    "auto",
    "Whether the pixels are rectified (P and R), or raw (K and D). auto: by topic and corners.",
    choices=_SWITCH,
    changes=UNCONFIGURED,
)
TAG_ANGLE = Parameter(
    "max_tag_angle_sigma_deg",
    15.0,
    "Keep a tag's own pose off TF and from the dock if its angle's sigma is greater.",
    (0, 360),
)
_SOURCE_FRAME = Parameter(
    "camera_frame",
    "",
    "The images' optical frame. Empty: camera_optical_frame, under the namespace.",
    changes=START,
)

DECOMP = (
    Parameter(
        "input",
        "camera_info",
        "The topic that poses come from.",
        choices=("camera_info", "correspondences"),
        changes=UNCONFIGURED,
    ),
    Parameter("world_frame", "", "Empty: the cloud's frame, else world."),
    Parameter(
        "camera_frame",
        "",
        "Empty: CameraInfo's frame or the images', else camera_optical_frame under the namespace.",
    ),
    Parameter("publish_tf", True, "Whether to publish on /tf."),
    Parameter(
        "invert_tf", False, "Publish camera -> world, for a camera that already has a parent."
    ),
    Parameter(
        "child_frame",
        "",
        "A frame above the camera, such as odom: publish world -> that frame.",
        changes=UNCONFIGURED,
    ),
    Parameter(
        "child_covariance",
        "world_axes",
        "The angles in ~/child_pose's covariance. robot_localization: also safe in two_d_mode.",
        choices=("world_axes", "roll_pitch_yaw", "robot_localization"),
    ),
    Parameter(
        "stamp_offset_s",
        0.0,
        "Added to each stamp, for a driver that stamps early or late.",
        (-3600, 3600),
    ),
    Parameter(
        "max_stamp_age_s",
        0.25,
        "Warn if every stamp for three seconds is older than this.",
        (0, 3600),
    ),
    Parameter(
        "tf_wait_s",
        0.5,
        "How long a pose waits for the transform from child_frame to the camera.",
        (0, 10),
    ),
    Parameter(
        "intrinsics",
        "auto",
        "auto: the calibration if there is one, else learned. per_frame: the paper alone.",
        choices=("auto", "learned", "per_frame"),
        changes=UNCONFIGURED,
    ),
    Parameter(
        "learn_target", True, "Learn where the target's parts really are.", changes=UNCONFIGURED
    ),
    Parameter(
        "learn_shutter",
        True,
        "Learn a rolling shutter's readout time, and correct for it.",
        changes=UNCONFIGURED,
    ),
    RECTIFIED,
    Parameter(
        "calibration_file",
        "",
        "A calibration to use in place of CameraInfo's.",
        changes=UNCONFIGURED,
    ),
    _calibration_camera(UNCONFIGURED),
    Parameter(
        "save_calibration_file",
        "",
        "Where ~/save_calibration writes. Empty: under $ROS_HOME/camera_info, by the node's name.",
        changes=START,
    ),
    Parameter(
        "save_target_file",
        "",
        "Where ~/save_target writes. Empty: under $ROS_HOME/camera_targets, by the node's name.",
        changes=START,
    ),
    Parameter(
        "max_relative_sigma",
        0.1,
        "Withhold a pose whose position sigma is a greater share of the range.",
        (1e-6, 100),
    ),
    TAG_ANGLE,
    Parameter(
        "delta_warn_deg",
        0.5,
        "Skew that raises WARN, if also beyond 3 sigma.",
        (0, 90),
    ),
    Parameter(
        "delta_error_deg",
        2.0,
        "Skew that raises ERROR, if also beyond 3 sigma.",
        (0, 90),
    ),
    *SUBSCRIBER,
)

DETECTOR = (
    Parameter(
        "source",
        "images",
        "tags: apriltag_ros's detections, in place of images. Needs apriltag_msgs.",
        choices=("images", "tags"),
        changes=UNCONFIGURED,
    ),
    *_target(UNCONFIGURED),
    Parameter(
        "tag_family",
        "",
        "For a target file that states none: its tags' family, such as 36h11.",
        changes=UNCONFIGURED,
    ),
    Parameter(
        "tag_size",
        0.0,
        "For a target file that states none: a tag's black square, in metres.",
        (0, 100),
        changes=UNCONFIGURED,
    ),
    Parameter(
        "tag_poses",
        "",
        "Tags that get their own poses, as in all=0.16,7=0.05@dock. Then target may be none.",
        changes=UNCONFIGURED,
    ),
    Parameter(
        "dock_tag",
        -1,
        "The id of the one among them that goes to detected_dock_pose. -1: none.",
        (-1, 65535),
        changes=UNCONFIGURED,
    ),
    Parameter("world_frame", "world", "The name of the target's frame."),
    Parameter(
        "warn_when_lost",
        True,
        "Whether no target in view is a fault. robot.launch.py turns it off.",
    ),
    Parameter(
        "image_transport",
        "auto",
        "auto: image_raw, or image_raw/compressed while only that is published.",
        choices=("auto", "raw", "compressed"),
        changes=UNCONFIGURED,
    ),
    *SUBSCRIBER,
)

USB_CAMERA = (
    Parameter(
        "device", "/dev/video0", "A V4L2 device, its number, or a video file.", changes=START
    ),
    Parameter(
        "width",
        1280,
        "The width to ask the camera for. Not given: the calibration's, if any.",
        (16, 8192),
        changes=START,
    ),
    Parameter(
        "height", 720, "The height to ask the camera for, likewise.", (16, 8192), changes=START
    ),
    Parameter(
        "rate_hz",
        30.0,
        "The rate to ask the camera for. A file plays at its own.",
        (0.1, 1000),
        changes=START,
    ),
    Parameter(
        "mjpg", True, "Ask for MJPG, without which USB 2 cannot carry 720p at 30 Hz.", changes=START
    ),
    Parameter(
        "encoding",
        "mono8",
        "Of the published images. The detector needs no colour.",
        choices=("mono8", "bgr8"),
    ),
    Parameter("loop", False, "Play a file again when it ends."),
    Parameter("calibration_file", "", "A calibration to publish on camera_info.", changes=START),
    _calibration_camera(START),
    _SOURCE_FRAME,
)

SIM_CAMERA = (
    Parameter(
        "output",
        "images",
        "What to publish. matrices: the full P, in camera_info.",
        choices=("images", "correspondences", "matrices"),
        changes=START,
    ),
    Parameter("seed", 0, "Chooses the path and the noise.", (0, 2**31 - 1), changes=START),
    Parameter("rate_hz", 30.0, "Frames a second.", (0.1, 1000), changes=START),
    Parameter(
        "width", 1280, "Of the image. The view is 71 degrees wide.", (160, 4096), changes=START
    ),
    Parameter("height", 720, "Of the image.", (120, 4096), changes=START),
    *_target(START),
    Parameter("world_frame", "world", "The name of the target's frame.", changes=START),
    _SOURCE_FRAME,
    Parameter("calibrated", False, "Publish the true lens on camera_info."),
    Parameter("noise_px", 0.3, "Noise on correspondences.", (0, 50)),
    Parameter("outlier_share", 0.0, "The share of correspondences that are wrong.", (0, 1)),
    Parameter("blur_px", 0.8, "Blur of images, as a sigma.", (0, 10)),
    Parameter("image_noise", 2.0, "Noise on images, in grey levels.", (0, 100)),
    Parameter("skew_deg", 0.0, "Skew of the image axes.", (-45, 45)),
    Parameter("k1", -0.1, "Radial distortion. Matrices have none.", (-0.5, 0.5)),
    Parameter("k2", 0.0, "Radial distortion, second term.", (-0.5, 0.5)),
    Parameter("k3", 0.0, "Radial distortion, third term.", (-0.5, 0.5)),
    Parameter("p1", 0.0, "Tangential distortion, first term.", (-0.05, 0.05)),
    Parameter("p2", 0.0, "Tangential distortion, second term.", (-0.05, 0.05)),
    Parameter("zoom", 1.0, "Multiplies the focal length.", (0.5, 4)),
    Parameter("readout_s", 0.0, "A rolling shutter's time from top to bottom.", (-0.2, 0.2)),
    Parameter("exposure_s", 0.0, "Of each row. Motion in that time blurs it.", (0, 0.1)),
    Parameter("light", 1.0, "The share of a good exposure's light.", (0.001, 4)),
    Parameter("shading", 0.0, "The share by which the light falls from left to right.", (0, 1)),
    Parameter("gamma", 1.0, "Of the grey levels. A webcam's is 2.2.", (1, 3)),
    Parameter("fold_deg", 90.0, "The real angle between the target's walls.", (60, 120)),
    Parameter("speed", 1.0, "Multiplies the speed of the path.", (0, 10), changes=START),
    Parameter("tremor_deg", 0.0, "Amplitude of the hand's tremor.", (0, 1), changes=START),
    Parameter(
        "part_turn_deg",
        0.0,
        "Sigma of each face's or tag's angle from the drawing.",
        (0, 10),
        changes=START,
    ),
    Parameter("part_shift_m", 0.0, "Sigma of its position.", (0, 0.1), changes=START),
    Parameter("part_bow_m", 0.0, "Sigma of its bow.", (0, 0.01), changes=START),
)
