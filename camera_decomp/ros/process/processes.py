"""Processes: their signals and threads, and running nodes as children on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...geometry.errors import MalformedInputError

_LEAVE_THE_HOST = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_LOCALHOST_ONLY",
    "ROS2_EASY_MODE",
    "FASTDDS_ENVIRONMENT_FILE",
)
_COMPOSABLE = ("decomp_node", "detector_node", "localizer_node")
_NEXT_NODE = "--node"
_ENTRY = (sys.executable, "-m", "camera_decomp.ros.entry")


class NodeCommand(NamedTuple):
    """A node's executable, and the arguments that it would have in a process of its own."""

    executable: str
    arguments: list[str]


def join_commands(commands: Iterable[NodeCommand]) -> list[str]:
    """The arguments with which composed_nodes runs these in one process."""
    return [word for each in commands for word in (_NEXT_NODE, each.executable, *each.arguments)]


def split_commands(words: Sequence[str]) -> list[NodeCommand]:
    starts = [place for place, word in enumerate(words) if word == _NEXT_NODE]
    groups = [words[start + 1 : end] for start, end in zip(starts, [*starts[1:], len(words)])]
    if starts[:1] != [0] or not all(group and group[0] in _COMPOSABLE for group in groups):
        raise MalformedInputError(
            f"give `{_NEXT_NODE} EXECUTABLE --ros-args ...` for each node, where EXECUTABLE is one "
            f"of {', '.join(_COMPOSABLE)}"
        )
    return [NodeCommand(executable, arguments) for executable, *arguments in groups]


def stay_on_loopback() -> None:
    """Keep this process and its children off the network, and out of any robot's domain."""
    for name in _LEAVE_THE_HOST:
        os.environ.pop(name, None)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    # 215 to 232 are clear of Linux's ephemeral ports, and rarely used.
    ours = [domain for domain in range(215, 233) if str(domain) != os.environ.get("ROS_DOMAIN_ID")]
    first = os.getpid() % len(ours)
    ours = ours[first:] + ours[:first]
    os.environ["ROS_DOMAIN_ID"] = str(next(filter(_is_empty, ours), ours[0]))


def _is_empty(domain: int) -> bool:
    """Whether the port is free that RTPS gives a domain's first participant on this host."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("127.0.0.1", 7410 + 250 * domain))
        except OSError:
            return False
    return True


def catch_stop_signals() -> list[int]:
    """A list that gains an entry on Ctrl-C or SIGTERM.

    Unlike an exception, this never stops work half-way, and the second SIGINT that `ros2 launch`
    sends on Ctrl-C finds nothing to interrupt.
    """
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    return signals


def use_one_thread() -> None:
    """BLAS threads only spin on matrices this small. It must be said before numpy is loaded."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def node_command(executable: str, namespace: str, parameters: Mapping[str, Any]) -> list[str]:
    command = [*_ENTRY, executable, "--ros-args"]
    command += ["-r", f"__ns:=/{namespace}"]
    for name, value in parameters.items():
        command += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]  # text stays text
    return command


def composed_command(*commands: list[str]) -> list[str]:
    """One process for several results of `node_command`."""
    nodes = (NodeCommand(command[len(_ENTRY)], command[len(_ENTRY) + 1 :]) for command in commands)
    return [*_ENTRY, "composed_nodes", *join_commands(nodes)]


def start(command: list[str], **options: Any) -> subprocess.Popen:
    """Start a child that can import this package, even from a checkout that is not installed."""
    paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.Popen(command, env=environment, **options)


def stop(*processes: subprocess.Popen) -> None:
    for process in processes:
        process.send_signal(signal.SIGINT)
    for process in processes:
        try:
            process.wait(timeout=10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
