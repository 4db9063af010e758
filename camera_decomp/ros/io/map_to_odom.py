"""map -> odom on /tf: steady, and post-dated so that a look-up at the present time succeeds."""

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from ...localization.results import RobotPose
from ...pipeline.message_readers import frame_name
from ...pipeline.robot import Frames
from ...tracking.health import Level, Verdict
from .message_builders import fill_transform
from .tf_watch import Parents

PERIOD_S = 0.05


class OdometryClock:
    """The present as the odometry would stamp it, whichever clock that is on."""

    def __init__(self, node: Node) -> None:
        self._clock = node.get_clock()
        self._stamp_ns: int | None = None
        self._heard_ns = 0

    def set(self, stamp_ns: int | None) -> None:
        self._stamp_ns, self._heard_ns = stamp_ns, self._clock.now().nanoseconds

    def now_ns(self) -> int | None:
        """None before any odometry, and from a jump back of the node's clock to the next."""
        since_ns = self._clock.now().nanoseconds - self._heard_ns
        return None if self._stamp_ns is None or since_ns < 0 else self._stamp_ns + since_ns


class MapToOdom:
    def __init__(self, node: Node) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._message = TFMessage(transforms=[TransformStamped()])
        self.open(Frames())

    def open(self, frames: Frames) -> None:
        self._link, self._parents = frames[:2], Parents()
        self.rewind()

    def rewind(self) -> None:
        """Forget the stamps that were sent, as when the clock has gone back."""
        self._sent_ns, self._present_ns, self._running = 0, 0, False

    def pause(self) -> None:
        self._running = False

    def hear(self, transform: TransformStamped, static: bool) -> None:
        if frame_name(transform.child_frame_id) == self._link[1]:
            self._parents.hear(transform, static)

    def tick(self) -> Verdict | None:
        """What is wrong on TF, if anything."""
        self._parents.tick()
        if other := self._parents.other_parent(*self._link):
            message = (
                f"not on TF: {self._link[1]} already has another parent, {other}: "
                "stop the node that publishes it, or set odom_frame to the root of its tree"
            )
            return Verdict(Level.ERROR, message, "not_on_tf")
        return self._parents.rivalry()

    def publish(self, pose: RobotPose, present_ns: int, tolerance_s: float) -> None:
        if pose.map_from_odom is None or self._parents.other_parent(*self._link):
            self.pause()
            return
        if present_ns == self._present_ns:  # simulated time is paused
            return
        tolerance_ns, stamps = round(1e9 * tolerance_s), []
        # tf2 needs a transform on each side of a time, so the first is also dated back.
        for stamp in [present_ns - tolerance_ns] * (not self._running) + [
            present_ns + tolerance_ns
        ]:
            self._sent_ns = max(stamp, self._sent_ns + 1)
            stamps.append(self._sent_ns)
        message = self._message
        if not self._running:
            message = TFMessage(transforms=[TransformStamped() for _ in stamps])
        for transform, stamp in zip(message.transforms, stamps):
            self._parents.sent(fill_transform(transform, stamp, *self._link, *pose.map_from_odom))
        self._publisher.publish(message)
        self._present_ns, self._running = present_ns, True
