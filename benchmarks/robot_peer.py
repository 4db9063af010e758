"""WPILib's pose estimator on a hall's recording, at its best. `robot` uses it.

It is given the true lens, and its settings are searched on the very recording that it is scored on.
"""

import itertools
import math

import cv2
import numpy as np
from robots import Recording, Run, scored
from wpimath.estimator import DifferentialDrivePoseEstimator
from wpimath.geometry import Pose2d, Rotation2d
from wpimath.kinematics import DifferentialDriveKinematics

from camera_decomp.geometry.rotations import rotation_from_xyzw

# A measurement's sigma at 1 m, which grows as the range squared; its heading's over that; and
# whether the position comes from the estimator's heading and the tag's range and bearing.
SETTINGS = list(itertools.product((0.003, 0.01, 0.03, 0.1), (0.3, 3.0), (False, True)))
GATE_M, PATIENCE = 1.0, 15  # WPILib advises that gate; so many misses in a row reset the pose


def _heading(R: np.ndarray) -> float:
    return math.atan2(R[1, 0], R[0, 0])


def _steps(recording: Recording, cameras: list[str], true_rig: bool) -> list[tuple]:
    """The odometry as a gyro and a distance; each tag's two poses, and its place from the base."""
    steps, distance, last = [], 0.0, None
    for kind, stamp, *values in recording.events:
        if kind == "odometry":
            R = rotation_from_xyzw(values[1])
            distance += 0.0 if last is None else float((values[0] - last) @ R[:, 0])
            last = values[0]
            steps.append((stamp, Rotation2d(_heading(R)), distance))
        elif kind in cameras:
            on_base, at, late_s, K, D = recording.true_cameras[kind]
            if not true_rig:
                at, xyzw = recording.mounts[kind]
                on_base, late_s = rotation_from_xyzw(xyzw), 0.0
            for xyz, uv in zip(values[0].reshape(-1, 4, 3), values[1].reshape(-1, 4, 2)):
                middle, poses = xyz.mean(axis=0), []
                found = cv2.solvePnPGeneric(xyz - middle, uv, K, D, flags=cv2.SOLVEPNP_IPPE)
                for turn, shift in zip(*found[1:3]):
                    R, arm = (on_base @ cv2.Rodrigues(turn)[0]).T, on_base @ shift.ravel() + at
                    poses.append((*(middle - R @ arm)[:2], _heading(R), *arm[:2]))
                if poses and np.isfinite(poses).all():
                    steps.append((stamp - late_s, poses, middle[:2].tolist()))
    return steps


def _play(recording: Recording, steps: list[tuple], sigma: float, turn: float, trig: bool) -> Run:
    kinematics = DifferentialDriveKinematics(0.5)
    estimator = DifferentialDrivePoseEstimator(kinematics, Rotation2d(), 0, 0, Pose2d())
    rows, misses, epoch, wheels = [], PATIENCE, steps[0][0], (Rotation2d(), 0.0, 0.0)
    for stamp, first, second in steps:
        if isinstance(first, Rotation2d):
            wheels = first, second, second
            pose = estimator.updateWithTime(stamp - epoch, *wheels)
            rows.append((stamp, 0, pose.x, pose.y, 1, 0, 0, 1))
            continue
        now = estimator.sampleAt(stamp - epoch) or estimator.getEstimatedPosition()
        yaw = now.rotation().radians()
        x, y, heading, ahead, left = min(first, key=lambda pose: -math.cos(pose[2] - yaw))
        if misses >= PATIENCE:
            estimator.resetPosition(*wheels, Pose2d(*first[0][:3]))
            misses = 0
            continue
        if trig:
            x = second[0] - ahead * math.cos(yaw) + left * math.sin(yaw)
            y = second[1] - ahead * math.sin(yaw) - left * math.cos(yaw)
        misses = misses + 1 if math.hypot(x - now.x, y - now.y) > GATE_M else 0
        if not misses:
            own = sigma * (ahead**2 + left**2)
            estimator.addVisionMeasurement(
                Pose2d(x, y, heading), stamp - epoch, (own, own, turn * own)
            )
    return scored(recording, np.array(rows))


def best_errors(
    recording: Recording, cameras: list[str], true_rig: bool, from_s: float
) -> np.ndarray:
    """In metres, under the settings with the least median. `true_rig` adds mounts and delays."""
    steps = _steps(recording, cameras, true_rig)
    runs = (_play(recording, steps, *settings) for settings in SETTINGS)
    return min((run.distances[run.scored(from_s)] for run in runs), key=np.median)
