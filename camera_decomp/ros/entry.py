"""The node executables. `python -m camera_decomp.ros.entry NAME` runs one without installing."""

import signal
import sys
from contextlib import nullcontext
from importlib import import_module
from typing import Any

from ..geometry.errors import CameraDecompError
from .process.deadline import exit_within
from .process.processes import catch_stop_signals, use_one_thread
from .process.setup_wheels import ensure_ros
from .process.transport import room_for_images

_TO_CLOSE_S = 4  # `ros2 launch` escalates after five


def _run(executable: str) -> int:
    signals = catch_stop_signals()
    use_one_thread()
    try:
        ensure_ros()
        _spin(executable, signals)
    except CameraDecompError as error:
        print(f"{executable}: {error}", file=sys.stderr)
        exit_within(_TO_CLOSE_S, 1)
        return 1
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):  # Python restores the default as it exits
            signal.signal(number, signal.SIG_IGN)
    return 0


def _spin(executable: str, signals: list[int]) -> None:
    import cv2
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    from .io.status_publisher import TICK_S, steady_timer

    cv2.setNumThreads(1)  # each node has a core at most, and a pool's workers spin between frames
    module = import_module(f".nodes.{executable}", __package__)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        has_images = executable not in ("decomp_node", "localizer_node")
        receives = executable == "detector_node"
        with room_for_images(receives) if has_images else nullcontext():
            node: Any = getattr(module, executable.title().replace("_", ""))()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        steady_timer(node, 2 * TICK_S, lambda: None)  # Python sees a signal only between waits
        node.start()
        while not signals:
            try:
                executor.spin_once()
            except Exception as error:  # such as a string in a message that is not UTF-8
                node.get_logger().error(f"carrying on after {error!r}", throttle_duration_sec=5)
        exit_within(_TO_CLOSE_S, 0)
        node.destroy_node()
    finally:
        rclpy.shutdown()


def decomp_node() -> int:
    return _run("decomp_node")


def detector_node() -> int:
    return _run("detector_node")


def localizer_node() -> int:
    return _run("localizer_node")


def sim_robot_node() -> int:
    return _run("sim_robot_node")


def sim_camera_node() -> int:
    return _run("sim_camera_node")


def usb_camera_node() -> int:
    return _run("usb_camera_node")


if __name__ == "__main__":
    sys.exit(_run(sys.argv.pop(1)))
