"""Outgoing messages: poses, CameraInfo and images."""

import array

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovarianceStamped, Quaternion, TransformStamped
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from ...geometry.arrays import Array
from ...geometry.calibration import Calibration
from ...geometry.camera import Camera
from ...geometry.rotations import quaternion_xyzw
from ...vision.images import Gray


def time_message(stamp_ns: int) -> Time:
    return Time(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)


def pose_message(camera: Camera) -> Pose:
    """The optical frame in the world."""
    return frame_pose(camera.R.T, camera.center)


def frame_pose(R: Array, position: Array) -> Pose:
    """`R` and `position` place a frame in its parent."""
    x, y, z = position.tolist()
    qx, qy, qz, qw = quaternion_xyzw(R)
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))


def fill_transform(
    message: TransformStamped, stamp_ns: int, parent: str, child: str, R: Array, position: Array
) -> TransformStamped:
    """Into a message that can be used again, since building one costs more than the maths."""
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
    message.header.frame_id, message.child_frame_id = parent, child
    shift, turn = message.transform.translation, message.transform.rotation
    shift.x, shift.y, shift.z = position.tolist()
    turn.x, turn.y, turn.z, turn.w = quaternion_xyzw(R)
    return message


def pose_with_covariance(
    header: Header, camera: Camera, covariance: Array
) -> PoseWithCovarianceStamped:
    message = PoseWithCovarianceStamped(header=header)
    message.pose.pose = pose_message(camera)
    message.pose.covariance = covariance.ravel()
    return message


def camera_info(header: Header, calibration: Calibration) -> CameraInfo:
    width, height = calibration.image_size
    info = CameraInfo(header=header, width=width, height=height)
    info.distortion_model, info.d = calibration.model, calibration.D.tolist()
    info.k, info.r, info.p = (
        m.ravel().tolist() for m in (calibration.K, calibration.R, calibration.P)
    )
    return info


def uncalibrated_info(header: Header, image_size: tuple[int, int]) -> CameraInfo:
    return CameraInfo(header=header, width=image_size[0], height=image_size[1])


def image_message(header: Header, pixels: Gray) -> Image:
    """Of a grey (H, W) or a BGR (H, W, 3) array."""
    height, width = pixels.shape[:2]
    encoding = "mono8" if pixels.ndim == 2 else "bgr8"
    image = Image(header=header, height=height, width=width, encoding=encoding)
    image.step = pixels.size // height
    # Anything but an array.array is checked byte by byte, in Python.
    data = array.array("B")
    data.frombytes(np.ascontiguousarray(pixels).data.cast("B"))
    image.data = data
    return image
