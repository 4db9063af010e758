"""The node executables. `python -m camera_decomp.ros.entry NAME` runs one without installing."""

import signal
import sys

from ..geometry.errors import CameraDecompError
from .process.processes import NodeCommand, catch_stop_signals, split_commands, use_one_thread
from .process.setup_wheels import ensure_ros


def _run(executable: str) -> int:
    signals = catch_stop_signals()
    use_one_thread()
    try:
        commands = [NodeCommand(executable, sys.argv[1:])]
        if executable == "composed_nodes":
            commands = split_commands(sys.argv[1:])
        ensure_ros()
        from .nodes.container import run_nodes

        return run_nodes(commands, signals)
    except CameraDecompError as error:
        print(f"{executable}: {error}", file=sys.stderr)
        return 1
    finally:
        for number in (signal.SIGINT, signal.SIGTERM):  # Python restores the default as it exits
            signal.signal(number, signal.SIG_IGN)


def composed_nodes() -> int:
    return _run("composed_nodes")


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
