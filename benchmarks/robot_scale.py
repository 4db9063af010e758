"""The localiser's time for a frame and its memory, over an hour's drive among 26 and 2,002 tags."""

import time

import numpy as np
import psutil
from scenes import table

from camera_decomp import Localizer
from camera_decomp.geometry.rotations import quaternion_xyzw
from camera_decomp.sim.robot import Drive

SEED, HOUR_S, SPAN_S, BAYS = 0, 3600.0, 600.0, (1, 77)


def main() -> None:
    rows, process = [], psutil.Process()
    for bays in BAYS:
        drive = Drive(SEED, HOUR_S, bays=bays)
        localizer = Localizer(list(drive.cameras))
        for name, camera in drive.cameras.items():
            localizer.set_mount(name, camera.urdf[1], quaternion_xyzw(camera.urdf[0]))
        spent, frames, squares, errors = [], 0, [], []
        for kind, stamp, *values in drive.events():
            start = time.process_time()
            if kind != "odometry":
                localizer.add_corners(kind, stamp, *values)
                frames += 1
            else:
                localizer.add_odometry(stamp, *values)
                pose = localizer.estimate()
            spent.append(time.process_time() - start)
            if kind == "odometry" and pose.center is not None:
                errors.append(np.hypot(*(error := (pose.center - drive.pose(stamp)[1])[:2])))
                squares.append(error @ np.linalg.solve(pose.covariance[:2, :2], error))
            if kind == "odometry" and (stamp + 0.021) % SPAN_S < 0.02:
                if round(stamp / SPAN_S) in (1, 3, 6):
                    rows.append(
                        [
                            f"{len(drive.target.markers):,}",
                            f"{(stamp - SPAN_S) / 60 + 0.01:.0f} to {stamp / 60:.0f}",
                            f"{1e3 * sum(spent) / frames:.2f} ms",
                            f"{1e3 * max(spent):.0f} ms",
                            f"{process.memory_info().rss / 1e6:.0f} MB",
                            f"{1e3 * np.median(errors):.1f} mm",
                            f"{np.mean(np.array(squares) < 5.991):.1%}",
                            f"{len(localizer.distrusted)}",
                        ]
                    )
                spent, frames, squares, errors = [], 0, [], []
    header = ["CPU for a frame", "longest call", "resident", "median", "inside", "distrusted"]
    table(["tags", "minutes", *header], rows)


if __name__ == "__main__":
    main()
