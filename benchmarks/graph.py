"""A client for the benchmarks that run real nodes. Everything stays on loopback."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rclpy
from rclpy.executors import SingleThreadedExecutor
from tf2_msgs.msg import TFMessage

from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros.process import processes

NAMESPACE = "bench"


class Client:
    def __init__(self) -> None:
        self.node = rclpy.create_node("client", namespace=NAMESPACE)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.children: list[subprocess.Popen] = []
        self.arrivals: list[tuple[int, int]] = []  # each transform's stamp, and when it came
        self.node.create_subscription(TFMessage, "/tf", self._on_tf, 100)

    def _on_tf(self, message: TFMessage) -> None:
        self.arrivals.append((stamp_ns(message.transforms[0].header), time.time_ns()))

    def start(self, executable: str, namespace: str = NAMESPACE, **parameters) -> subprocess.Popen:
        return self.run(processes.node_command(executable, namespace, parameters))

    def run(self, command: list[str]) -> subprocess.Popen:
        self.children.append(
            processes.start(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
        return self.children[-1]

    def spin(self, seconds: float, until: Callable[[], object] = bool) -> bool:
        end_s = time.monotonic() + seconds
        while not until() and (left_s := end_s - time.monotonic()) > 0:
            self.executor.spin_once(timeout_sec=min(left_s, 0.1))
        return bool(until())

    def answer(self, publisher, message, patience_s: float = 1.0) -> int | None:
        """Stamp and publish a message. Returns the nanoseconds until its transform came."""
        self.arrivals.clear()
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(
            sent := time.time_ns(), 10**9
        )
        publisher.publish(message)
        if self.spin(patience_s, lambda: self.arrivals and self.arrivals[-1][0] == sent):
            return self.arrivals[-1][1] - sent
        return None

    def connect(self, publisher, message) -> None:
        assert any(self.answer(publisher, message) for _ in range(30)), "the node did not answer"


@contextmanager
def client(loopback: bool = True) -> Iterator[Client]:
    if loopback:
        processes.stay_on_loopback()
    rclpy.init(args=[])
    graph = Client()
    try:
        yield graph
    finally:
        processes.stop(*graph.children)
        rclpy.shutdown()
