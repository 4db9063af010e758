"""robot_chain's baseline: a node that runs AprilTag 3 on each picture, and counts the tags.

The arguments are the camera's namespace and AprilTag 3's quad_sigma.
"""

import sys
from contextlib import suppress

import numpy as np
import pupil_apriltags
import rclpy
from rclpy.executors import ExternalShutdownException
from sensor_msgs.msg import Image
from std_msgs.msg import UInt32

from camera_decomp.ros.io.executor import LeanExecutor


def main() -> None:
    rclpy.init(args=[])
    node = rclpy.create_node("bare_apriltag", namespace=sys.argv[1])
    detector = pupil_apriltags.Detector(nthreads=1, quad_decimate=2, quad_sigma=float(sys.argv[2]))
    counts = node.create_publisher(UInt32, "count", 10)

    def on_image(image: Image) -> None:
        gray = np.frombuffer(image.data, np.uint8).reshape(image.height, image.width)
        counts.publish(UInt32(data=len(detector.detect(gray))))

    node.create_subscription(Image, "image_raw", on_image, 1)
    executor = LeanExecutor(node)  # as ours has, since rclpy.spin costs more
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        while rclpy.ok():
            executor.spin_once()


if __name__ == "__main__":
    main()
