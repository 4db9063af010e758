"""decomp_node's own topics. Each message is built only while someone subscribes."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import Float64, Header
from visualization_msgs.msg import MarkerArray

from ...geometry.calibration import Calibration
from ...pipeline.clouds import Correspondences
from ...tracking.estimate import Estimate
from ...tracking.health import Level
from . import message_builders
from .markers import CameraMarkers
from .tf_output import StampedCamera

TRAIL_POSES = 300
_TRAIL_EVERY_S = 0.2  # a long Path takes milliseconds to serialise


class Outputs:
    def __init__(self, node: Node) -> None:
        self._delta = node.create_publisher(Float64, "~/delta", 10)
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 10)
        self._info = node.create_publisher(CameraInfo, "~/camera_info", 10)
        self._markers = node.create_publisher(MarkerArray, "~/markers", 1)
        self._camera_markers = CameraMarkers()
        self._path = node.create_publisher(Path, "~/path", 1)
        self._trail: deque[PoseStamped] = deque(maxlen=TRAIL_POSES)
        self._trail_sent_s = 0.0

    def clear_trail(self) -> None:
        self._trail.clear()

    def publish_delta(self, estimate: Estimate) -> None:
        if estimate.delta is not None and self._delta.get_subscription_count():
            self._delta.publish(Float64(data=estimate.delta))

    def publish_pose(self, pose: StampedCamera, lens: Callable[[], Calibration]) -> None:
        def header(frame: str = pose.world_frame) -> Header:
            return Header(stamp=message_builders.time_message(pose.stamp_ns), frame_id=frame)

        if self._pose.get_subscription_count():
            self._pose.publish(
                message_builders.pose_with_covariance(header(), pose.camera, pose.covariance)
            )
        if self._info.get_subscription_count() and not pose.camera.mirrored:
            self._info.publish(message_builders.camera_info(header(pose.camera_frame), lens()))
        if self._path.get_subscription_count():
            self._extend_trail(
                PoseStamped(header=header(), pose=message_builders.pose_message(pose.camera))
            )

    def publish_markers(
        self,
        pose: StampedCamera,
        estimate: Estimate,
        level: Level,
        lens: Callable[[], Calibration],
        seen: Correspondences | None,
    ) -> None:
        if self._markers.get_subscription_count():
            header = Header(
                stamp=message_builders.time_message(pose.stamp_ns), frame_id=pose.world_frame
            )
            aim = seen.xyz[estimate.inliers].mean(axis=0) if seen else pose.camera.center
            range_m = float(np.linalg.norm(aim - pose.camera.center))
            markers = self._camera_markers.draw(header, estimate, lens().image_size, level, range_m)
            self._markers.publish(MarkerArray(markers=markers))

    def _extend_trail(self, pose: PoseStamped) -> None:
        if self._trail and self._trail[-1].header.frame_id != pose.header.frame_id:
            self._trail.clear()
        self._trail.append(pose)
        if time.monotonic() - self._trail_sent_s >= _TRAIL_EVERY_S:
            self._trail_sent_s = time.monotonic()
            self._path.publish(Path(header=pose.header, poses=list(self._trail)))
