"""camera-decomp demo --robot: a simulated robot finds itself, through the real nodes."""

import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.errors import CameraDecompError
from ..pipeline.target_loader import save_target
from ..pipeline.transforms import inverse
from ..ros.process import processes
from ..ros.process.setup_wheels import ensure_ros
from ..sim.filming import hall_map
from ..tracking.health import Level
from . import plots
from .common import note

DURATION_S = 45.0
_SEED, _CAMERAS = 0, ["front", "rear"]
_START_UP_S = 60.0
_LINE_EVERY_S = 2.0
_CHI_SQUARE_2_AT_95 = 5.991


def run(duration_s: float, plot: str | None) -> int:
    processes.stay_on_loopback()
    ensure_ros()
    namespace, target, display = f"demo_{os.getpid()}", hall_map(_SEED), _Display()
    note(
        "Starting a robot with two uncalibrated cameras, their detectors and localizer_node "
        f"on loopback, in ROS domain {os.environ['ROS_DOMAIN_ID']}."
    )
    with tempfile.TemporaryDirectory() as folder:
        save_target(map_file := Path(folder, "hall.yaml"), target)
        client = _watch(namespace, str(map_file), display, duration_s)
    display.summarise(client.corrections)
    for name, status in sorted(client.statuses.items()):
        if name.startswith("localizer") or not display.poses:
            print(f"  {Level(ord(status.level)).name:6}{name}: {status.message}")
    if not display.poses:
        raise CameraDecompError("no pose came: look for a cause in the statuses")
    if plot:
        plots.drive(plot, display.trace, target)
    return 0


def _watch(namespace: str, map_file: str, display: "_Display", duration_s: float) -> Any:
    """Run the nodes, and show their poses. Returns the client, with what it last heard."""
    from ..ros.nodes.demo_client import listening
    from ..ros.nodes.robot_demo_client import RobotDemoClient

    signals = processes.catch_stop_signals()
    children: dict[str, subprocess.Popen] = {}

    def start(name: str, executable: str, space: str, **parameters: Any) -> None:
        command = processes.node_command(executable, space, parameters)
        # They warn of each other while they start. From the first fix, faults are shown here.
        children[name] = processes.start([*command, "--log-level", "error"], stdout=sys.stderr)

    with listening(namespace, RobotDemoClient) as client, ExitStack() as on_exit:
        # The nodes leave before the client, which could hang if it closed while they did.
        on_exit.callback(lambda: processes.stop(*children.values()))
        start("localizer", "localizer_node", namespace, cameras=_CAMERAS)
        detector = {"target": map_file, "warn_when_lost": False}
        for camera in _CAMERAS:
            start(f"{camera}/detector", "detector_node", f"{namespace}/{camera}", **detector)
        end_s = time.monotonic() + _START_UP_S
        while time.monotonic() < end_s and not signals:
            # The robot sets off last, so that its first pictures are seen.
            if all(f"{name}: input" in client.statuses for name in children):
                start("sim_robot", "sim_robot_node", namespace, cameras=_CAMERAS, seed=_SEED)
            client.executor.spin_once(timeout_sec=0.1)
            if client.moments and not display.poses:
                end_s = time.monotonic() + duration_s
            while client.moments:
                display.show(client.moments.popleft())
            display.warn(client.statuses)
            for name, child in children.items():
                if child.poll():
                    raise CameraDecompError(f"{name} stopped: its message is above")
        return client


class _Display:
    def __init__(self) -> None:
        self.trace = plots.DriveTrace()
        self.poses = self._inside = 0
        self._first_s = self._last_s = self._next_line_s = self._alone_m = 0.0
        self._true_start = np.eye(4)  # map from odom, as it truly was at the first fix
        self._told: set[tuple[str, str]] = set()

    def warn(self, statuses: dict[str, Any]) -> None:
        """Each kind of fault once, when the statuses have had time to follow the first fix."""
        if self._last_s < _LINE_EVERY_S:
            return
        for name, status in statuses.items():
            if ord(status.level) and (fault := (name, status.values[-1].value)) not in self._told:
                self._told.add(fault)
                note(f"warning: {name}: {status.message}")

    def show(self, moment: Any) -> None:
        time_s, truth, pose, odometry, covariance = moment
        if not self.poses:
            self._first_s, self._true_start = time_s, truth @ inverse(odometry)
            print("time s     x m     y m  yaw deg  sigma mm  error mm  odometry alone mm")
        self.poses, self._last_s = self.poses + 1, time_s - self._first_s
        error, spread, correction = (
            (pose - truth)[:2, 3],
            covariance[:2, :2],
            pose @ inverse(odometry),
        )
        self._inside += error @ np.linalg.solve(spread, error) < _CHI_SQUARE_2_AT_95
        self._alone_m = math.hypot(*(self._true_start @ odometry - truth)[:2, 3])
        halves = correction[:3, :3], correction[:3, 3]
        self.trace.add(time_s, pose[:3, 3], covariance, halves, truth[:3, 3])
        if self._last_s >= self._next_line_s:
            self._next_line_s = self._last_s + _LINE_EVERY_S
            yaw_deg = math.degrees(math.atan2(pose[1, 0], pose[0, 0]))
            sigma_mm, error_mm = 1000 * math.sqrt(spread.trace()), 1000 * math.hypot(*error)
            print(
                f"{self._last_s:6.1f}{pose[0, 3]:8.3f}{pose[1, 3]:8.3f}{yaw_deg:9.1f}"
                f"{sigma_mm:10.0f}{error_mm:10.0f}{1000 * self._alone_m:19.0f}",
                flush=True,
            )

    def summarise(self, corrections: int) -> None:
        print(
            f"\nSummary: {self.poses} poses, and map -> odom {corrections} times, "
            f"in {self._last_s:.1f} s"
        )
        if self.poses:
            errors_m = self.trace.errors_m()
            late_mm = 1000 * np.median(errors_m[len(errors_m) // 2 :])
            print(f"  Median error over the second half: {late_mm:.0f} mm")
            print(f"  The truth was inside the 95% region in {self._inside / self.poses:.0%}")
            print(
                f"  The odometry alone, from a true start, ended {1000 * self._alone_m:.0f} mm off"
            )
