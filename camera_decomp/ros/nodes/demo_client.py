"""Listens to /tf and /diagnostics as any client would, and pairs each pose with the truth."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64
from tf2_msgs.msg import TFMessage

from ...pipeline.message_readers import stamp_ns

_MOST_TRUTHS = 300
_HAS_PUBLISHER = ("silent_publisher", "reliability_mismatch", "large_images")


class Arrival(NamedTuple):
    """One transform. The errors are NaN where there is no truth."""

    time_s: float
    center: tuple[float, ...]
    truth: tuple[float, ...]
    error_deg: float

    @property
    def error_m(self) -> float:
        return math.dist(self.center, self.truth)


class DemoClient(Node):
    def __init__(self, namespace: str) -> None:
        super().__init__("demo_client", namespace=namespace)
        self.arrivals: deque[Arrival] = deque()
        self.delta: float | None = None
        self.statuses: dict[str, Any] = {}
        self._prefix = f"{namespace}/"
        self._truths: dict[int, Any] = {}
        self.create_subscription(PoseStamped, "sim_camera/true_pose", self._on_truth, 100)
        self.create_subscription(Float64, "camera_decomp/delta", self._on_delta, 100)
        self.create_subscription(TFMessage, "/tf", self._on_tf, 100)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    @property
    def delta_sigma(self) -> float | None:
        """As last reported; None while the view cannot show delta."""
        try:
            return math.radians(float(self._value("camera_decomp: skew", "delta_sigma_deg")))
        except ValueError:
            return None

    @property
    def chain_is_ready(self) -> bool:
        """Whether the detector is up, and decomp_node has found it."""
        found = self._value("camera_decomp: input", "code") in _HAS_PUBLISHER
        return found and "detector: input" in self.statuses

    @property
    def has_verdict(self) -> bool:
        """Whether the chain has got far enough to say why there is no pose."""
        watched = ("camera_decomp: pose", "usb_camera: camera")
        return any(n in watched and s.level == s.ERROR for n, s in self.statuses.items())

    @property
    def video_has_ended(self) -> bool:
        return self._value("usb_camera: camera", "code") == "video_ended"

    def _value(self, name: str, key: str) -> str:
        status = self.statuses.get(name)
        return next((pair.value for pair in status.values if pair.key == key), "") if status else ""

    def _on_truth(self, message: PoseStamped) -> None:
        self._truths[stamp_ns(message.header)] = message.pose
        if len(self._truths) > _MOST_TRUTHS:
            del self._truths[next(iter(self._truths))]

    def _on_delta(self, message: Float64) -> None:
        self.delta = message.data

    def _on_diagnostics(self, report: DiagnosticArray) -> None:
        for status in report.status:
            if status.name.startswith(self._prefix):
                self.statuses[status.name.removeprefix(self._prefix)] = status

    def _on_tf(self, message: TFMessage) -> None:
        for link in message.transforms:
            if link.child_frame_id.startswith(self._prefix):
                stamp, error_deg = stamp_ns(link.header), math.nan
                truth: tuple[float, ...] = (math.nan,) * 3
                if pose := self._truths.get(stamp):
                    ours, true = (
                        _parts(link.transform.rotation, "xyzw"),
                        _parts(pose.orientation, "xyzw"),
                    )
                    cosine = min(abs(sum(a * b for a, b in zip(ours, true))), 1.0)
                    truth, error_deg = (
                        _parts(pose.position, "xyz"),
                        math.degrees(2 * math.acos(cosine)),
                    )
                center = _parts(link.transform.translation, "xyz")
                self.arrivals.append(Arrival(stamp / 1e9, center, truth, error_deg))


@contextmanager
def listening(namespace: str, kind: type = DemoClient) -> Iterator[Any]:
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        client, executor = kind(namespace), SingleThreadedExecutor()
        executor.add_node(client)
        yield client
    finally:
        rclpy.shutdown()


def _parts(message: Any, names: str) -> tuple[float, ...]:
    return tuple(getattr(message, name) for name in names)
