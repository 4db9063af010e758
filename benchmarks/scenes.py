"""The simulated scene that the benchmarks share, and OpenCV's answer to it."""

from pathlib import Path

import cv2
import numpy as np

from camera_decomp import Camera
from camera_decomp.geometry.lens import Lens
from camera_decomp.geometry.rotations import vector_from_rotation
from camera_decomp.sim.camera import Conditions, SimCamera
from camera_decomp.sim.trajectory import HandHeldPath
from camera_decomp.vision.aruco import detect_markers
from camera_decomp.vision.target import QUAD, Target, corner_target

RATE_HZ = 30.0
SHARED = Path(__file__).resolve().parents[2] / "shared"
# Sub-pixel corners, with the cell size left at OpenCV's quicker default.
PEER_OPTIONS = {
    "cornerRefinementMethod": cv2.aruco.CORNER_REFINE_SUBPIX,
    "perspectiveRemovePixelPerCell": 4,
}


def pictures(folder: str) -> list[np.ndarray]:
    """A public folder's pictures, in grey."""
    paths = sorted(p for p in (SHARED / folder).iterdir() if p.suffix in (".jpg", ".png"))
    return [cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) for path in paths]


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


def hand_held_720p(
    seed: int, range_m: tuple[float, float] = (0.4, 1.0), zoom: float = 1
) -> SimCamera:
    """A 70 degree webcam with barrel distortion; `zoom` scales its pixel count on each side."""
    path = HandHeldPath(seed, corner_target().points.mean(axis=0), range_m)
    size = round(1280 * zoom), round(720 * zoom)
    return SimCamera(path, seed, size, 900 * zoom, Conditions(k1=-0.15))


class MarkerPeer:
    """What a user of OpenCV would write: sub-pixel detectMarkers, then a calibrated solvePnP."""

    def __init__(self, target: Target, lens: Lens) -> None:
        self.lens = lens
        self.corners = {
            marker_id: board.world(middle + QUAD * board.marker_share / 2)
            for board in target.boards
            for marker_id, middle in zip(board.ids, board.marker_grid)
        }

    def locate(self, gray: np.ndarray) -> Camera | None:
        found = [m for m in detect_markers(gray, "4x4_50", **PEER_OPTIONS) if m[0] in self.corners]
        if len(found) < 2:
            return None
        xyz = np.vstack([self.corners[marker_id] for marker_id, _ in found])
        uv = np.vstack([quad for _, quad in found])
        K, D = self.lens.K, self.lens.D
        _, turn, shift = cv2.solvePnP(xyz, uv, K, D, flags=cv2.SOLVEPNP_SQPNP)
        return opencv_camera(K, *cv2.solvePnPRefineLM(xyz, uv, K, D, turn, shift))
