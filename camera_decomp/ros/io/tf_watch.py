"""Noticing that a frame already has a parent, or that another node publishes the same link."""

import math
import time
from collections import OrderedDict
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from ...pipeline.message_readers import frame_name
from ...tracking.health import Level, Verdict

STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_MESSAGES_PER_TICK = 25
_FORGET_AFTER_S = 3.0
_MOST_FRAMES = 4096
_MOST_SENT = 1000  # ten times what a subscription to /tf can have waiting


class _Rationed(ReentrantCallbackGroup):
    """Leaves messages to DDS once the ration is spent; a robot's /tf can run at a kilohertz."""

    ration = _MESSAGES_PER_TICK

    def can_execute(self, entity: Any) -> bool:
        return self.ration > 0


class Parents:
    """Who else places the frames that this node places, from the transforms that it is shown."""

    def __init__(self) -> None:
        self._expiry_s: dict[str, dict[str, float]] = {}  # by child, then by parent
        self._own_expiry_s: dict[tuple[str, str], float] = {}
        self._sent: OrderedDict[tuple, None] = OrderedDict()

    def other_parent(self, parent: str, child: str) -> str | None:
        """A parent that someone else gives `child`. Also marks this link as our own."""
        self._own_expiry_s[parent, child] = time.monotonic() + 2 * _FORGET_AFTER_S
        for other, expiry_s in self._expiry_s.get(child, {}).items():
            if other != parent and (
                expiry_s == math.inf or (other, child) not in self._own_expiry_s
            ):
                return other
        return None

    def sent(self, transform: TransformStamped) -> None:
        """A message does not say who sent it, so our own are known again by their content."""
        self._sent[_content(transform)] = None
        if len(self._sent) > _MOST_SENT:
            self._sent.popitem(last=False)

    def hear(self, transform: TransformStamped, static: bool) -> None:
        child = frame_name(transform.child_frame_id)
        if static:  # a new static parent replaces the old, as in tf2
            self._expiry_s.pop(child, None)
        elif _content(transform) in self._sent:
            return
        if child in self._expiry_s or len(self._expiry_s) < _MOST_FRAMES:
            expiry_s = math.inf if static else time.monotonic() + _FORGET_AFTER_S
            self._expiry_s.setdefault(child, {})[frame_name(transform.header.frame_id)] = expiry_s

    def rivalry(self) -> Verdict | None:
        """The warning, if another node publishes the very link that we do."""
        for parent, child in self._own_expiry_s:
            if parent in self._expiry_s.get(child, {}):
                message = (
                    f"another node also publishes {parent} -> {child}, so TF jumps between the "
                    "two: stop AMCL or the other node; for several cameras, run one localizer_node"
                )
                return Verdict(Level.WARN, message, "tf_contested")
        return None

    def tick(self) -> None:
        now_s = time.monotonic()
        self._own_expiry_s = _unexpired(self._own_expiry_s, now_s)
        alive = ((child, _unexpired(parents, now_s)) for child, parents in self._expiry_s.items())
        self._expiry_s = {child: parents for child, parents in alive if parents}


class ParentWatch(Parents):
    """Samples /tf and reads /tf_static, which needs no tf2_ros."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self._node, self._group = node, _Rationed()
        self._subscriptions = [
            node.create_subscription(
                TFMessage, "/tf", self._on_tf, _MESSAGES_PER_TICK, callback_group=self._group
            ),
            node.create_subscription(TFMessage, "/tf_static", self._on_static, STATIC_QOS),
        ]

    def tick(self) -> None:
        self._group.ration = _MESSAGES_PER_TICK
        super().tick()

    def close(self) -> None:
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _on_tf(self, message: TFMessage) -> None:
        self._group.ration -= 1
        for transform in message.transforms:
            self.hear(transform, static=False)

    def _on_static(self, message: TFMessage) -> None:
        for transform in message.transforms:
            self.hear(transform, static=True)


def _content(transform: TransformStamped) -> tuple:
    stamp, motion = transform.header.stamp, transform.transform
    return stamp.sec, stamp.nanosec, motion.translation.x, motion.translation.y, motion.rotation.w


def _unexpired(expiry_s: dict[Any, float], now_s: float) -> dict[Any, float]:
    return {key: then_s for key, then_s in expiry_s.items() if then_s > now_s}
