"""The simulated scene that the benchmarks share, and OpenCV's answer to it."""

import cv2
import numpy as np

from camera_decomp import Camera
from camera_decomp.geometry.rotations import vector_from_rotation
from camera_decomp.sim.camera import Conditions, SimCamera
from camera_decomp.sim.trajectory import HandHeldPath

RATE_HZ = 30.0


def corner_points(per_side: int = 4) -> np.ndarray:
    """A grid on each inner face of a 0.2 m corner: 48 points by default."""
    steps = np.linspace(0.04, 0.2, per_side)
    face = np.array([(a, b, 0.0) for a in steps for b in steps])
    return np.vstack([np.roll(face, shift, axis=1) for shift in range(3)])


def hand_held(seed: int, range_m: tuple[float, float] = (0.5, 1.0), **conditions) -> SimCamera:
    path = HandHeldPath(seed, corner_points().mean(axis=0), range_m)
    return SimCamera(path, seed, conditions=Conditions(**conditions))


def opencv_camera(K: np.ndarray, turn: np.ndarray, shift: np.ndarray) -> Camera:
    R = cv2.Rodrigues(turn)[0]
    return Camera(K, R, -R.T @ shift.ravel())


def pose_error(found: Camera, truth: Camera) -> np.ndarray:
    """Position, then rotation about the world's axes."""
    return np.concatenate([found.center - truth.center, vector_from_rotation(found.R.T @ truth.R)])


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=-1))))


def table(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)
