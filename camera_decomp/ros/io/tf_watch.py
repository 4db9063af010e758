"""Noticing that a frame already has a parent."""

import math
import time
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from ...pipeline.message_readers import frame_name

_MESSAGES_PER_TICK = 25
_FORGET_AFTER_S = 3.0
_MOST_FRAMES = 4096


class _Rationed(ReentrantCallbackGroup):
    """Leaves messages to DDS once the ration is spent; a robot's /tf can run at a kilohertz."""

    ration = _MESSAGES_PER_TICK

    def can_execute(self, entity: Any) -> bool:
        return self.ration > 0


class ParentWatch:
    """Samples /tf and reads /tf_static, which needs no tf2_ros."""

    def __init__(self, node: Node) -> None:
        self._node, self._group = node, _Rationed()
        self._expiry_s: dict[str, dict[str, float]] = {}  # by child, then by parent
        self._own_expiry_s: dict[tuple[str, str], float] = {}
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._subscriptions = [
            node.create_subscription(
                TFMessage, "/tf", self._on_tf, _MESSAGES_PER_TICK, callback_group=self._group
            ),
            node.create_subscription(TFMessage, "/tf_static", self._on_static, latched),
        ]

    def other_parent(self, parent: str, child: str) -> str | None:
        """A parent that someone else gives `child`. Also marks this link as our own."""
        self._own_expiry_s[parent, child] = time.monotonic() + 2 * _FORGET_AFTER_S
        for other, expiry_s in self._expiry_s.get(child, {}).items():
            if other != parent and (
                expiry_s == math.inf or (other, child) not in self._own_expiry_s
            ):
                return other
        return None

    def tick(self) -> None:
        self._group.ration = _MESSAGES_PER_TICK
        now_s = time.monotonic()
        self._own_expiry_s = _unexpired(self._own_expiry_s, now_s)
        alive = ((child, _unexpired(parents, now_s)) for child, parents in self._expiry_s.items())
        self._expiry_s = {child: parents for child, parents in alive if parents}

    def close(self) -> None:
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _on_tf(self, message: TFMessage) -> None:
        self._group.ration -= 1
        self._record(message, time.monotonic() + _FORGET_AFTER_S)

    def _on_static(self, message: TFMessage) -> None:
        for transform in message.transforms:  # a new static parent replaces the old, as in tf2
            self._expiry_s.pop(frame_name(transform.child_frame_id), None)
        self._record(message, math.inf)

    def _record(self, message: TFMessage, expiry_s: float) -> None:
        for transform in message.transforms:
            child = frame_name(transform.child_frame_id)
            if child in self._expiry_s or len(self._expiry_s) < _MOST_FRAMES:
                self._expiry_s.setdefault(child, {})[frame_name(transform.header.frame_id)] = (
                    expiry_s
                )


def _unexpired(expiry_s: dict[Any, float], now_s: float) -> dict[Any, float]:
    return {key: then_s for key, then_s in expiry_s.items() if then_s > now_s}
