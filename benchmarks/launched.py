"""The hand-glued clip through usb_camera.launch.py with its defaults: /tf against the truth."""

import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from graph import client
from scenes import table
from scipy.stats import chi2
from sensor_msgs.msg import CameraInfo

from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros.process import processes

CLIP = Path(__file__).resolve().parents[2] / "shared" / "glued-corner"
RUNS, SETTLED, RATE_HZ = 3, 150, 30


def play(truth: np.ndarray) -> list[str]:
    import tf2_ros
    from rclpy.duration import Duration
    from rclpy.time import Time

    with client() as graph:
        buffer, infos, poses, statuses = tf2_ros.Buffer(Duration(seconds=600)), [], [], []
        listener, subscribe = (
            tf2_ros.TransformListener(buffer, graph.node),
            graph.node.create_subscription,
        )
        subscribe(CameraInfo, "/camera_info", infos.append, 400)
        subscribe(PoseWithCovarianceStamped, "/camera_decomp/pose", poses.append, 400)
        subscribe(DiagnosticArray, "/diagnostics", lambda m: statuses.extend(m.status), 100)
        command = ["ros2", "launch", "--noninteractive", "camera_decomp", "usb_camera.launch.py"]
        graph.children.append(
            processes.start([*command, f"device:={CLIP / 'webcam.avi'}"], stdout=subprocess.DEVNULL)
        )
        ended = graph.spin(
            120, lambda: any(s.values[-1].value == "video_ended" for s in statuses[-9:])
        )
        assert ended, "the video did not play to its end"
        graph.spin(1)
        listener.unregister()
    last_ns = stamp_ns(infos[-1].header)
    covariances = {stamp_ns(p.header): p.pose.covariance.reshape(6, 6)[:3, :3] for p in poses}
    rows = []
    for stamp, _ in graph.arrivals:
        frame = len(truth) - 1 - round((last_ns - stamp) * RATE_HZ / 1e9)
        link = buffer.lookup_transform("world", "camera_optical_frame", Time(nanoseconds=stamp))
        error = [getattr(link.transform.translation, axis) for axis in "xyz"] - truth[frame]
        covariance = covariances.get(stamp, np.zeros((3, 3)))  # a lost one counts against us
        square = error @ np.linalg.solve(covariance, error) if covariance.any() else np.inf
        rows.append((frame, np.linalg.norm(error), square, np.sqrt(covariance.trace())))
    frames, errors, squares, sigmas = np.array(rows).T
    ranges = np.linalg.norm(truth[frames.astype(int)] - 0.067, axis=1)  # from the corners' middle
    late = frames >= SETTLED
    return [
        f"{len(frames)} of {len(truth)}",
        str(np.count_nonzero((squares > 25) & (errors > 0.02 * ranges))),
        f"{late.sum() / (len(truth) - SETTLED):.0%}",
        f"{1000 * np.sqrt(np.mean(errors[late] ** 2)):.2f} mm",
        f"{np.mean(squares[late] < chi2.ppf(0.95, 3)):.0%}",
        f"{1000 * np.median(sigmas[late]):.2f} mm",
    ]


def main() -> None:
    if not (find_spec("launch_ros") and find_spec("tf2_ros") and shutil.which("ros2")):
        return print("Skipped: this needs a sourced workspace with launch_ros and tf2_ros.")
    if not CLIP.is_dir():
        return print("Skipped: ../shared/glued-corner is not beside this checkout.")
    truth = np.loadtxt(CLIP / "truth.tum")[:, 1:4]
    runs = int(sys.argv[1]) if sys.argv[1:] else RUNS
    header = ["poses", "gross", f"poses from frame {SETTLED}", "RMS", "inside", "median sigma"]
    table(header, [play(truth) for _ in range(runs)])


if __name__ == "__main__":
    main()
