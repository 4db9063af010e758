"""The pose on TF: of the camera, or of a frame above it."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from rclpy.node import Node
from rclpy.time import Time
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from ...geometry.arrays import Array
from ...geometry.camera import Camera
from ...geometry.rotations import rotation_from_xyzw
from ...pipeline.message_readers import frame_name
from ...tracking.health import Verdict
from .covariances import carried, in_terms_of
from .message_builders import fill_transform, pose_with_covariance, time_message
from .parameter_server import Settings
from .status_publisher import steady_timer
from .tf_watch import ParentWatch

try:
    import tf2_ros
except ImportError:
    tf2_ros = None

_MOST_WAITING = 100
_RETRY_S = 0.01


class StampedCamera(NamedTuple):
    camera: Camera
    stamp_ns: int
    world_frame: str
    camera_frame: str
    covariance: Array


class TfOutput:
    """`complain` is told why a pose could not be put on TF."""

    def __init__(self, node: Node, settings: Settings, complain: Callable[[str], None]) -> None:
        self._node, self._settings, self._complain = node, settings, complain
        if tf2_ros is None:  # the topic, type and QoS of tf2_ros's broadcaster
            publisher = node.create_publisher(TFMessage, "/tf", 100)
            self._send = lambda transform: publisher.publish(TFMessage(transforms=[transform]))
        else:
            self._send = tf2_ros.TransformBroadcaster(node).sendTransform
        self._transform = TransformStamped()
        self._child_poses = node.create_publisher(PoseWithCovarianceStamped, "~/child_pose", 10)
        self._watch: ParentWatch | None = None
        self._child = ""
        self._listener: Any = None
        self._waiting: deque[tuple[StampedCamera, float]] = deque()
        self._retry = steady_timer(node, _RETRY_S, self._serve)
        self._retry.cancel()

    def open(self) -> None:
        self._watch = ParentWatch(self._node)
        self._child = frame_name(self._settings["child_frame"])
        if self._child and tf2_ros is not None:
            self._listener = tf2_ros.TransformListener(tf2_ros.Buffer(), self._node)

    def close(self) -> None:
        if self._watch is not None:
            self._watch.close()
        if self._listener is not None:
            self._listener.unregister()
        self._watch = self._listener = None
        self._waiting.clear()

    def tick(self) -> Verdict | None:
        """Returns the warning, if another node publishes the same link."""
        if self._watch is None:
            return None
        self._watch.tick()
        return self._watch.rivalry()

    def rewind(self) -> None:
        """After time has run backwards, tf2 would refuse all new data as too old."""
        self._waiting.clear()
        if self._listener is not None:
            self._listener.buffer.clear()

    def publish(self, pose: StampedCamera) -> None:
        if self._child in ("", pose.camera_frame):
            self._broadcast(pose, pose.camera_frame, pose.camera.R.T, pose.camera.center)
        elif self._listener is None:
            self._complain(
                "child_frame needs tf2_ros: source a ROS 2 distribution, or use invert_tf"
            )
        else:
            self._waiting.append((pose, time.monotonic() + self._settings["tf_wait_s"]))
            self._serve()

    def _serve(self) -> None:
        """Publish the waiting poses in order, as far as TF has caught up with them."""
        while self._waiting:
            pose, deadline_s = self._waiting[0]
            try:
                camera_from_child = self._listener.buffer.lookup_transform_core(
                    pose.camera_frame, self._child, Time(nanoseconds=pose.stamp_ns)
                ).transform
            except tf2_ros.TransformException as error:
                if time.monotonic() < deadline_s and len(self._waiting) < _MOST_WAITING:
                    self._retry.reset()
                    return
                self._complain(
                    f"no transform from child_frame {self._child} to {pose.camera_frame} at the "
                    f"image's stamp: check child_frame, or raise tf_wait_s ({error})"
                )
            else:
                shift, turn = camera_from_child.translation, camera_from_child.rotation
                R = pose.camera.R.T
                self._broadcast(
                    pose,
                    self._child,
                    R @ rotation_from_xyzw((turn.x, turn.y, turn.z, turn.w)),
                    R @ np.array([shift.x, shift.y, shift.z]) + pose.camera.center,
                )
            self._waiting.popleft()
        self._retry.cancel()

    def _broadcast(self, pose: StampedCamera, child: str, R: Array, position: Array) -> None:
        """`R` and `position` place `child` in the world."""
        if self._child and self._child_poses.get_subscription_count():
            self._child_poses.publish(
                _child_pose(pose, R, position, self._settings["child_covariance"])
            )
        if not self._settings["publish_tf"]:
            return
        parent, inverted = pose.world_frame, self._settings["invert_tf"]
        if inverted:
            parent, child, R, position = child, parent, R.T, -R.T @ position
        if parent == child:
            self._complain(
                f"parent and child are the same frame, {parent}: "
                "set world_frame, or camera_frame or child_frame, to another name"
            )
        elif self._watch and (other := self._watch.other_parent(parent, child)):
            cure = (
                "give world_frame a name of its own, or turn invert_tf off"
                if inverted
                else "set child_frame to the root of its tree (such as odom), or set invert_tf"
            )
            self._complain(f"{child} already has another parent, {other}: {cure}")
        else:
            message = fill_transform(self._transform, pose.stamp_ns, parent, child, R, position)
            self._send(message)
            if self._watch:
                self._watch.sent(message)


def _child_pose(
    pose: StampedCamera, R: Array, position: Array, meaning: str
) -> PoseWithCovarianceStamped:
    covariance = carried(pose.covariance, position - pose.camera.center)
    header = Header(stamp=time_message(pose.stamp_ns), frame_id=pose.world_frame)
    child = Camera(pose.camera.K, R.T, position)
    return pose_with_covariance(header, child, in_terms_of(meaning, covariance, R))
