"""CameraInfo in to /tf out, beside a bare node that turns each message into a fixed transform."""

import sys
from contextlib import suppress

import numpy as np
import rclpy
from geometry_msgs.msg import TransformStamped
from graph import client
from rclpy.executors import ExternalShutdownException
from scenes import hand_held, table
from sensor_msgs.msg import CameraInfo
from tf2_msgs.msg import TFMessage

MESSAGES, GAP_S = 3000, 0.005


def bare_node() -> None:
    rclpy.init(args=[])
    node = rclpy.create_node("bare")
    publisher = node.create_publisher(TFMessage, "/tf", 100)

    def answer(info: CameraInfo) -> None:
        transform = TransformStamped(header=info.header, child_frame_id="fixed")
        publisher.publish(TFMessage(transforms=[transform]))

    node.create_subscription(CameraInfo, "/bare/camera_info", answer, 10)
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)


def main() -> None:
    info = CameraInfo(width=640, height=480, p=hand_held(0).camera(0).P.ravel())
    with client() as graph:
        graph.start("decomp_node", "ours")
        graph.run([sys.executable, __file__, "bare"])
        publishers = [
            graph.node.create_publisher(CameraInfo, f"/{n}/camera_info", 10)
            for n in ("ours", "bare")
        ]
        for publisher in publishers:
            graph.connect(publisher, info)
        times_ns = []
        for publisher in publishers * MESSAGES:
            graph.spin(GAP_S)
            times_ns.append(graph.answer(publisher, info))
    ours_ms, bare_ms = np.percentile(np.reshape(times_ns, (-1, 2)), [50, 99], axis=0).T / 1e6
    rows = zip(("median", "p99"), ours_ms, bare_ms)
    table(
        ["round trip", "decomp_node", "bare node", "ratio"],
        [[name, f"{a:.3f} ms", f"{b:.3f} ms", f"{a / b:.2f}"] for name, a, b in rows],
    )


if __name__ == "__main__":
    bare_node() if sys.argv[1:] == ["bare"] else main()
