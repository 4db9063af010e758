"""decomp_node's own topics. Each message is built only while someone subscribes."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import ColorRGBA, Float64, Header
from visualization_msgs.msg import Marker, MarkerArray

from ...geometry.calibration import Calibration
from ...geometry.camera import Camera
from ...tracking.estimate import Estimate
from ...tracking.health import Level
from . import message_builders
from .tf_output import StampedCamera

TRAIL_POSES = 300
_TRAIL_EVERY_S = 0.2  # a long Path takes milliseconds to serialise
_FRUSTUM_DEPTH_M = 0.1
_COLOURS = {Level.OK: (0.1, 0.8, 0.2), Level.WARN: (1.0, 0.7, 0.0), Level.ERROR: (1.0, 0.1, 0.1)}


class Outputs:
    def __init__(self, node: Node) -> None:
        self._delta = node.create_publisher(Float64, "~/delta", 10)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 10)
        self._info = node.create_publisher(CameraInfo, "~/camera_info", 10)
        self._markers = node.create_publisher(MarkerArray, "~/markers", 1)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._trail: deque[PoseStamped] = deque(maxlen=TRAIL_POSES)
        self._trail_sent_s = 0.0

    def clear_trail(self) -> None:
        self._trail.clear()

    def publish_delta(self, estimate: Estimate) -> None:
        if estimate.delta is not None and self._delta.get_subscription_count():
            self._delta.publish(Float64(data=estimate.delta))

    def publish_pose(
        self, pose: StampedCamera, level: Level, lens: Callable[[], Calibration]
    ) -> None:
        def header(frame: str = pose.world_frame) -> Header:
            return Header(stamp=message_builders.time_message(pose.stamp_ns), frame_id=frame)

        if self._pose.get_subscription_count():
            self._pose.publish(
                message_builders.pose_with_covariance(header(), pose.camera, pose.covariance)
            )
        if self._info.get_subscription_count() and not pose.camera.mirrored:
            self._info.publish(message_builders.camera_info(header(pose.camera_frame), lens()))
        if self._markers.get_subscription_count():
            frustum = _frustum(header(), pose.camera, lens().image_size, level)
            self._markers.publish(MarkerArray(markers=[frustum]))
        if self._path.get_subscription_count():
            self._extend_trail(
                PoseStamped(header=header(), pose=message_builders.pose_message(pose.camera))
            )

    def _extend_trail(self, pose: PoseStamped) -> None:
        if self._trail and self._trail[-1].header.frame_id != pose.header.frame_id:
            self._trail.clear()
        self._trail.append(pose)
        if time.monotonic() - self._trail_sent_s >= _TRAIL_EVERY_S:
            self._trail_sent_s = time.monotonic()
            self._path.publish(Path(header=pose.header, poses=list(self._trail)))


def _frustum(header: Header, camera: Camera, image_size: tuple[int, int], level: Level) -> Marker:
    """Drawn through the whole K, so that skew shows as a slanted picture."""
    width, height = (
        image_size if all(image_size) else np.maximum(2 * camera.K[:2, 2], camera.K[0, 0])
    )
    pixels = np.array([[0, 0, 1], [width, 0, 1], [width, height, 1], [0, height, 1]], dtype=float)
    corners = _FRUSTUM_DEPTH_M * np.linalg.solve(camera.K, pixels.T).T
    tips = [Point(x=x, y=y, z=z) for x, y, z in corners.tolist()]
    marker = Marker(header=header, ns="frustum", type=Marker.LINE_LIST, action=Marker.ADD)
    marker.pose = message_builders.pose_message(camera)
    marker.points = [end for i, tip in enumerate(tips) for end in (Point(), tip, tip, tips[i - 1])]
    red, green, blue = _COLOURS[level]
    marker.color = ColorRGBA(r=red, g=green, b=blue, a=1.0)
    marker.scale.x = 0.003
    marker.lifetime.sec = 2  # a camera that has lost its target must not seem to stand still
    return marker
