"""Listens to a simulated robot as any client would, and pairs each pose with the truth."""

from collections import OrderedDict, deque
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from ...geometry.arrays import Array
from ...pipeline.message_readers import stamp_ns
from ...pipeline.robot import Frames
from ...pipeline.transforms import as_matrix, pose_numbers

_MOST_WAITING = 500


class Moment(NamedTuple):
    """The base at one stamp, as 4x4 matrices: in the map, truly and as published, and in odom."""

    time_s: float
    truth: Array
    pose: Array
    odometry: Array
    covariance: Array


class RobotDemoClient(Node):
    """`corrections` counts the transforms from map to odom."""

    def __init__(self, namespace: str) -> None:
        super().__init__("demo_client", namespace=namespace)
        self.moments: deque[Moment] = deque()
        self.statuses: dict[str, Any] = {}
        self.corrections = 0
        self._prefix = f"{namespace}/"
        self._waiting: OrderedDict[int, dict[str, Any]] = OrderedDict()
        self.create_subscription(PoseStamped, "sim_robot/true_pose", self._on_truth, 100)
        self.create_subscription(PoseWithCovarianceStamped, "localizer/pose", self._on_pose, 100)
        self.create_subscription(TFMessage, "/tf", self._on_tf, 100)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def _on_truth(self, message: PoseStamped) -> None:
        self._pair(message.header, truth=_matrix(message.pose.position, message.pose.orientation))

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        pose, covariance = message.pose.pose, np.reshape(message.pose.covariance, (6, 6))
        matrix = _matrix(pose.position, pose.orientation)
        self._pair(message.header, pose=matrix, covariance=covariance)

    def _on_tf(self, message: TFMessage) -> None:
        for link in message.transforms:
            self.corrections += link.child_frame_id == Frames().odom
            if link.child_frame_id == Frames().base:
                motion = link.transform
                self._pair(link.header, odometry=_matrix(motion.translation, motion.rotation))

    def _on_diagnostics(self, report: DiagnosticArray) -> None:
        ours = (status for status in report.status if status.name.startswith(self._prefix))
        self.statuses |= {status.name.removeprefix(self._prefix): status for status in ours}

    def _pair(self, header: Any, **fields: Any) -> None:
        stamp = stamp_ns(header)
        known = self._waiting.setdefault(stamp, {"time_s": stamp / 1e9})
        known |= fields
        if len(known) == len(Moment._fields):
            self.moments.append(Moment(**self._waiting.pop(stamp)))
        elif len(self._waiting) > _MOST_WAITING:
            self._waiting.popitem(last=False)


def _matrix(position: Any, quaternion: Any) -> Array:
    return as_matrix(pose_numbers(position, quaternion, "a pose"))
