"""localizer_node's own topics. Each message is built only while someone subscribes."""

import math
import time
from collections import deque

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from ...pipeline.robot import RobotPipeline
from .message_builders import frame_pose, time_message
from .robot_markers import map_markers, robot_markers

_TRAIL_POSES, _TRAIL_STEP_M = 500, 0.1
_TRAIL_EVERY_S = 1.0  # a long Path takes milliseconds to serialise
_MAP_EVERY_S = 5.0  # rviz forgets its markers whenever it is reset


class RobotOutputs:
    def __init__(self, node: Node) -> None:
        self._pose = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 50)
        self._path = node.create_publisher(Path, "~/path", 1)
        self._markers = node.create_publisher(MarkerArray, "~/markers", 10)
        self._trail: deque[PoseStamped] = deque(maxlen=_TRAIL_POSES)
        self._trail_end = (math.inf,) * 3
        self._trail_sent_s = self._map_sent_s = -math.inf
        self._watchers = 0

    def clear_trail(self) -> None:
        self._trail.clear()

    def publish_pose(self, pipeline: RobotPipeline) -> None:
        if self._pose.get_subscription_count():
            pose = pipeline.localizer.estimate()
            if pose.center is not None and pose.R is not None and pose.covariance is not None:
                message = PoseWithCovarianceStamped(header=_header(pipeline))
                message.pose.pose = frame_pose(pose.R, pose.center)
                message.pose.covariance = pose.covariance.ravel()
                self._pose.publish(message)

    def draw(self, pipeline: RobotPipeline, in_view: set[int]) -> None:
        """The path and the markers, for which a few times a second is enough."""
        pose, now_s = pipeline.localizer.estimate(), time.monotonic()
        if pose.center is not None and pose.R is not None:
            if not self._trail or math.dist(pose.center, self._trail_end) >= _TRAIL_STEP_M:
                self._trail_end, place = tuple(pose.center), frame_pose(pose.R, pose.center)
                self._trail.append(PoseStamped(header=_header(pipeline), pose=place))
            if now_s - self._trail_sent_s >= _TRAIL_EVERY_S and self._path.get_subscription_count():
                self._trail_sent_s = now_s
                self._path.publish(Path(header=_header(pipeline), poses=list(self._trail)))
        before, self._watchers = self._watchers, self._markers.get_subscription_count()
        if self._watchers:
            header, target = Header(frame_id=pipeline.frames.world), pipeline.target
            markers = robot_markers(header, pose, pipeline.localizer, target, in_view)
            if target and (self._watchers > before or now_s - self._map_sent_s > _MAP_EVERY_S):
                markers, self._map_sent_s = (
                    markers + map_markers(header, target, pose.center),
                    now_s,
                )
            self._markers.publish(MarkerArray(markers=markers))


def _header(pipeline: RobotPipeline) -> Header:
    return Header(stamp=time_message(pipeline.odometry_ns or 0), frame_id=pipeline.frames.world)
