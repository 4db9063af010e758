"""The nodes of robot.launch.py on two 720p cameras at 15 Hz, beside two bare AprilTag 3 nodes.

The drive is rendered beforehand, and played in real time to each set of nodes in turn, since two
cores cannot keep up with them all at once. The bare nodes run with and without AprilTag 3's blur.
"""

import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import psutil
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from graph import NAMESPACE, Client, client
from peers import QUICK_BLUR_PX
from scenes import table
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from std_msgs.msg import Header, UInt32
from tf2_msgs.msg import TFMessage

from camera_decomp.pipeline.robot import Frames
from camera_decomp.pipeline.target_loader import save_target
from camera_decomp.ros.io import message_builders as build
from camera_decomp.ros.io.tf_watch import STATIC_QOS
from camera_decomp.ros.process import processes
from camera_decomp.ros.process.transport import image_environment, room_for_images
from camera_decomp.sim.filming import robot_renderer
from camera_decomp.sim.robot import Drive

CAMERAS, SEED, RATE_HZ, ODOMETRY_A_FRAME = ("front", "rear"), 0, 15, 3
WARM_UP_S, MEASURED_S = 4, 20
_ANSWERS_A_TICK = 6
_REPORT_S = 1.5  # long enough for the last frame to be counted in a status
FRAMES = Frames()
BARE = Path(__file__).with_name("bare_apriltag.py")


class Robot:
    """Publishes a drive's odometry and pictures, as sim_robot_node does."""

    def __init__(self, graph: Client, drive: Drive) -> None:
        self._graph, self._drive, node = graph, drive, graph.node
        self._films = {}
        for name, camera in drive.cameras.items():
            frames, render = range((WARM_UP_S + MEASURED_S) * RATE_HZ), robot_renderer(drive, name)
            self._films[name] = [render.render(max(n / RATE_HZ - camera.late_s, 0)) for n in frames]
        self.images = {n: node.create_publisher(Image, f"{n}/image_raw", 2) for n in CAMERAS}
        self._infos = {
            n: node.create_publisher(CameraInfo, f"{n}/camera_info", 10) for n in CAMERAS
        }
        self._tf = node.create_publisher(TFMessage, "/tf", 100)
        mounts = [
            build.fill_transform(TransformStamped(), 0, FRAMES.base, f"{name}_optical", *cam.urdf)
            for name, cam in drive.cameras.items()
        ]
        node.create_publisher(TFMessage, "/tf_static", STATIC_QOS).publish(
            TFMessage(transforms=mounts)
        )
        self.rewind()

    def rewind(self) -> None:
        self._ticks, self._start_ns = 0, 0

    def play(self, seconds: int) -> None:
        self._start_ns, rate_hz = self._start_ns or time.time_ns(), RATE_HZ * ODOMETRY_A_FRAME
        paused_ns = time.time_ns() - self._start_ns - round(1e9 * self._ticks / rate_hz)
        for tick in range(self._ticks, self._ticks + seconds * rate_hz):
            stamp = self._start_ns + round(1e9 * tick / rate_hz)
            for _ in range(_ANSWERS_A_TICK):  # even when late, or they would go uncounted
                self._graph.executor.spin_once(timeout_sec=0)
            self._graph.spin((stamp + paused_ns - time.time_ns()) / 1e9)
            odometry = self._drive.odometry(tick / rate_hz)
            link = build.fill_transform(TransformStamped(), stamp, *FRAMES[1:], *odometry)
            self._tf.publish(TFMessage(transforms=[link]))
            for turn, name in enumerate(CAMERAS):
                if tick % ODOMETRY_A_FRAME == turn:
                    self._show(name, tick // ODOMETRY_A_FRAME)
        self._ticks += seconds * rate_hz

    def _show(self, name: str, frame: int) -> None:
        stamp = build.time_message(self._start_ns + round(1e9 * frame / RATE_HZ))
        header, gray = Header(stamp=stamp, frame_id=f"{name}_optical"), self._films[name][frame]
        self._infos[name].publish(build.uncalibrated_info(header, gray.shape[::-1]))
        self.images[name].publish(build.image_message(header, gray))


@contextmanager
def image_client() -> Iterator[Client]:
    """With a camera driver's room for images, which the nodes that it starts do not inherit."""
    before = set(os.environ)
    with room_for_images(receiving=False):
        profile = set(os.environ) - before
        with client() as graph:
            for name in profile:
                del os.environ[name]
            yield graph


class Answers:
    """A node that drops frames is cheap, so what becomes of them is counted."""

    def __init__(self, graph: Client) -> None:
        self.counts: Counter[str] = Counter()
        subscribe = graph.node.create_subscription
        for camera in CAMERAS:
            for kind, topic in (PointCloud2, "correspondences"), (UInt32, "count"):
                subscribe(kind, f"{camera}/{topic}", self._on_detection, 100, raw=True)
        subscribe(TFMessage, "/tf", self._on_tf, 100)
        subscribe(DiagnosticArray, "/diagnostics", self._on_statuses, 100)

    def _on_detection(self, _: bytes) -> None:
        self.counts["detected"] += 1

    def _on_tf(self, message: TFMessage) -> None:
        self.counts["corrections"] += message.transforms[0].child_frame_id == FRAMES.odom

    def _on_statuses(self, report: DiagnosticArray) -> None:
        frames = [int(v.value) for s in report.status for v in s.values if v.key == "frames"]
        if frames:
            self.counts["localised"] = sum(frames)


class Cost(NamedTuple):
    """`proportional_mb` divides each shared page, such as a library's, among its processes."""

    processes: int
    cpu_s: float
    resident_mb: float
    proportional_mb: float
    answers: Counter[str]

    @property
    def frame_ms(self) -> float:
        return 1e3 * self.cpu_s / self.answers["detected"]


def measure(graph: Client, robot: Robot, answers: Answers, commands: list[list[str]]) -> Cost:
    """Run the commands, and count every process that they start."""

    def readers() -> set[int]:
        return {publisher.get_subscription_count() for publisher in robot.images.values()}

    def cpu_s() -> float:
        return sum(sum(each.cpu_times()[:2]) for each in watched)

    children = [graph.run(command) for command in commands]
    assert graph.spin(60, lambda: readers() == {1}), "the nodes did not start"
    watched = [psutil.Process(child.pid) for child in children]
    watched += [each for parent in watched for each in parent.children(recursive=True)]
    answers.counts.clear()
    robot.rewind()
    robot.play(WARM_UP_S)
    graph.spin(_REPORT_S)
    counts_before, before_s = answers.counts.copy(), cpu_s()
    robot.play(MEASURED_S)
    used_s, memory = cpu_s() - before_s, [each.memory_full_info() for each in watched]
    corrections = answers.counts["corrections"]
    graph.spin(_REPORT_S)
    answers.counts["corrections"] = corrections
    megabytes = (sum(getattr(each, kind) for each in memory) / 1e6 for kind in ("rss", "pss"))
    cost = Cost(len(watched), used_s, *megabytes, answers.counts - counts_before)
    processes.stop(*children)
    graph.spin(30, lambda: readers() == {0})
    return cost


def our_commands(hall: Path, separate: bool) -> list[list[str]]:
    """robot.launch.py, with the launcher's own cost. Without `ros2 launch`, what it would start."""
    if find_spec("launch_ros") and shutil.which("ros2"):
        launch = ["ros2", "launch", "--noninteractive", "camera_decomp", "robot.launch.py"]
        given = [f"namespace:={NAMESPACE}", f"cameras:={','.join(CAMERAS)}", f"target:={hall}"]
        return [launch + given + ["separate_processes:=true"] * separate]
    settings = {"target": str(hall), "world_frame": "map", "warn_when_lost": False}
    nodes = [processes.node_command("localizer_node", NAMESPACE, {"cameras": CAMERAS})]
    nodes += [
        processes.node_command("detector_node", f"{NAMESPACE}/{c}", settings) for c in CAMERAS
    ]
    return nodes if separate else [processes.composed_command(*nodes)]


def bare_commands(folder: str, blur_px: float) -> list[list[str]]:
    """With the detector's settings for DDS and for BLAS."""
    alike = image_environment(folder, receiving=True) | {"OPENBLAS_NUM_THREADS": "1"}
    bare = ["env", *map("=".join, alike.items()), sys.executable, str(BARE)]
    return [[*bare, f"{NAMESPACE}/{camera}", str(blur_px)] for camera in CAMERAS]


def report(costs: dict[str, Cost]) -> None:
    sent = len(CAMERAS) * RATE_HZ * MEASURED_S
    rows = [
        [
            name,
            str(cost.processes),
            f"{cost.cpu_s / MEASURED_S:.1%}",
            f"{cost.frame_ms:.1f} ms",
            f"{cost.resident_mb:.0f} MB",
            f"{cost.proportional_mb:.0f} MB",
            *(str(cost.answers[key]) for key in ("detected", "localised")),
            f"{cost.answers['corrections'] / MEASURED_S:.1f} Hz",
        ]
        for name, cost in costs.items()
    ]
    memory, frames = ["resident", "proportional"], [f"detected of {sent}", "localised"]
    table(["set", "processes", "CPU", "for a frame", *memory, *frames, "map -> odom"], rows)
    ours = costs["ours"]
    for name, bare in costs.items():
        if name.startswith("AprilTag"):
            print(
                f"Beside {name}: {ours.frame_ms / bare.frame_ms:.2f} of the CPU for a frame, "
                f"{ours.resident_mb / bare.resident_mb:.2f} of the resident memory, and "
                f"{ours.proportional_mb / bare.proportional_mb:.2f} of the proportional."
            )
    print(f"Our nodes dropped {sent - ours.answers['localised']} of {sent} frames.")


def main() -> None:
    drive = Drive(SEED, WARM_UP_S + MEASURED_S + 1.0, CAMERAS)
    with tempfile.TemporaryDirectory() as folder, image_client() as graph:
        robot, answers = Robot(graph, drive), Answers(graph)
        save_target(hall := Path(folder, "hall.yaml"), drive.target)
        sets = {
            "ours": our_commands(hall, separate=False),
            "AprilTag 3, blurred": bare_commands(folder, QUICK_BLUR_PX),
            "AprilTag 3": bare_commands(folder, 0),
            "ours, separate_processes": our_commands(hall, separate=True),
        }
        costs = {name: measure(graph, robot, answers, each) for name, each in sets.items()}
    report(costs)


if __name__ == "__main__":
    main()
