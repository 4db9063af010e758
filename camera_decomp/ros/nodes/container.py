"""A process's nodes. Each has a thread, so one that is slow or fails leaves the others running."""

import gc
import sys
import threading
import traceback
from collections.abc import Sequence
from contextlib import closing, nullcontext
from importlib import import_module
from typing import Any

import cv2
import rclpy
from rclpy.signals import SignalHandlerOptions

from ...geometry.errors import CameraDecompError
from ..io.executor import LeanExecutor
from ..process.deadline import exit_within
from ..process.processes import NodeCommand
from ..process.transport import room_for_images

_TO_CLOSE_S = 4  # `ros2 launch` escalates after five
_SIGNALS_EVERY_S = 0.2


def run_nodes(commands: Sequence[NodeCommand], signals: list[int]) -> int:
    """Until there is a signal, or every node has failed. Returns the process's exit status."""
    cv2.setNumThreads(1)  # each node has a core at most, and a pool's workers spin between frames
    executables = {command.executable for command in commands}
    has_images = bool(executables - {"decomp_node", "localizer_node"})
    # What ROS sets for a whole process, such as the log's level, comes from the first node.
    arguments = [sys.argv[0], *commands[0].arguments]
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        with room_for_images("detector_node" in executables) if has_images else nullcontext():
            nodes = [_created(command, alone=len(commands) == 1) for command in commands]
        threads = [
            threading.Thread(target=_spin, args=(command.executable, node, signals), daemon=True)
            for command, node in zip(commands, nodes)
            if node is not None
        ]
        del nodes
        for thread in threads:
            thread.start()
        _watch(threads, len(commands), signals)
        status = 0 if signals and threads else 1
        exit_within(_TO_CLOSE_S, status)
        for thread in threads:
            thread.join()
        return status
    finally:
        rclpy.shutdown()


def _watch(threads: list[threading.Thread], count: int, signals: list[int]) -> None:
    """Python handles signals only in this thread. `count` nodes were asked for."""
    while not signals and (alive := [thread for thread in threads if thread.is_alive()]):
        if len(alive) < count:
            count = len(alive)
            gc.collect()  # a lifecycle node stays in the graph until it is freed
        alive[0].join(_SIGNALS_EVERY_S)


def _created(command: NodeCommand, alone: bool) -> Any:
    own = {} if alone else {"cli_args": command.arguments, "use_global_arguments": False}
    try:
        module = import_module(f".{command.executable}", __package__)
        return getattr(module, command.executable.title().replace("_", ""))(**own)
    except Exception as error:
        _report(command.executable, error)
        return None


def _spin(executable: str, node: Any, signals: list[int]) -> None:
    try:
        with closing(LeanExecutor(node)) as executor:
            node.start()
            while not signals:
                executor.spin_once()
    except Exception as error:
        _report(executable, error)
    finally:
        node.destroy_node()


def _report(executable: str, error: Exception) -> None:
    if isinstance(error, CameraDecompError):
        sys.stderr.write(f"{executable}: {error}\n")  # in one piece, as two may fail at once
    else:
        traceback.print_exception(error)
