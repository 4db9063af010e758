"""The real recordings in ../shared/real: their frames, their reference poses and their lenses."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from camera_decomp import Calibration, CameraDecompError, Tracker, load_calibration

REAL = Path(__file__).resolve().parents[2] / "shared" / "real"
INSIDE_95, GROSS_SIGMAS, GROSS_SHARE = 7.815, 5.0, 0.02


class Source(NamedTuple):
    """`lens` and `poses` name the reference's files; without them it is OpenCV's own fit."""

    corners: str
    size: tuple[int, int]
    kind: str = "board"
    lens: str = ""
    poses: str = ""
    focal_px: float = 0.0  # the reference's, where it has no lens file


def _derived(folder: str, *names: str) -> list[str]:
    return [f"{folder}/derived/{name}" for name in names]


def _babelcalib(name: str) -> Source:
    corners, *reference = _derived(
        "babelcalib-ov", f"{name}.csv", f"{name}_peer_lens.yaml", f"{name}_peer.tum"
    )
    return Source(corners, (1280, 800), "fisheye", *reference)


def _tagslam(number: int, size: tuple[int, int]) -> Source:
    corners, lens = _derived(
        "tagslam-bags", f"test_{number}_cam0.csv", f"test_{number}_cam0_lens.yaml"
    )
    return Source(corners, size, "tags", lens)


def _cube(camera: str, focal_px: float) -> Source:
    corners, poses = _derived("pycamset-cube", f"corners_{camera}.csv", f"truth_rig_{camera}.tum")
    return Source(corners, (1920, 1080), "cube", poses=poses, focal_px=focal_px)


def _survey(folder: str, size: tuple[int, int]) -> Source:
    corners, *reference = _derived(
        folder, "corners_opencv.csv", "reference_lens.yaml", "survey_poses.tum"
    )
    return Source(corners, size, "markers", *reference)


SOURCES = {
    "rosi-circles": Source("rosi-circles/derived/corners_opencv.csv", (640, 480)),
    "rosi-charuco": Source("rosi-charuco/derived/corners_opencv.csv", (1600, 1200)),
    "ur3-chessboard": Source("ur3-chessboard/derived/corners_opencv.csv", (1280, 720)),
    "stereo left": Source("opencv-stereo-photos/derived/corners_left.csv", (640, 480)),
    "stereo right": Source("opencv-stereo-photos/derived/corners_right.csv", (640, 480)),
    "gopro-chessboard": Source("gopro-chessboard/derived/corners.csv", (1280, 960), "fisheye"),
    "babelcalib box": _babelcalib("ov_cube"),
    "babelcalib plane": _babelcalib("ov_plane"),
    "pycamset cam0": _cube("cam0", 4995),
    "pycamset cam2": _cube("cam2", 5041),
    "pytagmapper-table": _survey("pytagmapper-table", (1920, 1080)),
    "arslam-room": _survey("arslam-room", (1020, 768)),
    "tagslam 1": _tagslam(1, (1280, 1024)),
    "tagslam 10": _tagslam(10, (1920, 1200)),
    "tagslam 13": _tagslam(13, (2048, 2048)),
}


class Frame(NamedTuple):
    number: int
    xyz: np.ndarray
    uv: np.ndarray
    parts: np.ndarray | None
    center: np.ndarray | None  # the reference


class Recording(NamedTuple):
    source: Source
    calibration: Calibration
    frames: list[Frame]


@cache
def load(name: str) -> Recording:
    source = SOURCES[name]
    table = np.loadtxt(REAL / source.corners, delimiter=",", skiprows=1)
    numbers = np.unique(table[:, 0]).astype(int).tolist()
    views = [table[table[:, 0] == number, 1:] for number in numbers]
    views = [(np.ascontiguousarray(v[:, :3]), np.ascontiguousarray(v[:, 3:5])) for v in views]
    if source.lens:
        calibration = load_calibration(REAL / source.lens)
        source = source._replace(size=calibration.image_size)
    else:
        calibration = opencv_calibration(views, source)
    if source.poses:
        centers = {int(row[0]): row[1:4] for row in np.loadtxt(REAL / source.poses)}
    else:
        centers = {n: opencv_center(*view, calibration) for n, view in zip(numbers, views)}
    tags = {}
    frames = [
        Frame(number, xyz, uv, _parts(source.kind, xyz, tags), centers.get(number))
        for number, (xyz, uv) in zip(numbers, views)
    ]
    return Recording(source, calibration, frames)


def _parts(kind: str, xyz: np.ndarray, tags: dict) -> np.ndarray | None:
    """As a detector gives them: a cube's faces, and tags. `tags` numbers those met so far."""
    if kind in ("tags", "markers"):
        return np.repeat([tags.setdefault(tuple(first), len(tags)) for first in xyz[::4]], 4)
    if kind != "cube":
        return None
    axis = np.abs(xyz).argmax(axis=1)
    return 2 * axis + (xyz[np.arange(len(xyz)), axis] > 0)


def opencv_calibration(views: list, source: Source) -> Calibration:
    xyz, uv = ([view[n].astype(np.float32) for view in views] for n in (0, 1))
    width, height = source.size
    focal = {"cube": 5000, "fisheye": 0.45 * width}.get(source.kind, width)
    K = np.array([[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1.0]])
    if source.kind == "fisheye":
        flags = sum(
            getattr(cv2.fisheye if hasattr(cv2.fisheye, name) else cv2, name)
            for name in ("CALIB_RECOMPUTE_EXTRINSIC", "CALIB_FIX_SKEW", "CALIB_USE_INTRINSIC_GUESS")
        )
        xyz, uv = ([points[None].astype(float) for points in each] for each in (xyz, uv))
        _, K, D, *_ = cv2.fisheye.calibrate(xyz, uv, source.size, K, np.zeros(4), flags=flags)
        return Calibration(source.size, K, D, "equidistant")
    flags = cv2.CALIB_USE_INTRINSIC_GUESS * any(points[:, 2].any() for points in xyz)
    _, K, D, *_ = cv2.calibrateCamera(xyz, uv, source.size, K, np.zeros(5), flags=flags)
    return Calibration(source.size, K, D)


def opencv_center(xyz: np.ndarray, uv: np.ndarray, calibration: Calibration) -> np.ndarray | None:
    """SQPnP, then least squares in the image, under a known lens.

    None where the points disagree, as when a tag is misread: least squares is then no reference.
    """
    K, D, fisheye = calibration.K, calibration.D, calibration.model == "equidistant"
    ideal = cv2.fisheye.undistortPoints(uv[:, None], K, D, P=K) if fisheye else uv
    _, turn, shift = cv2.solvePnP(xyz, ideal, K, None if fisheye else D, flags=cv2.SOLVEPNP_SQPNP)

    def misses(pose: np.ndarray) -> np.ndarray:
        project = (cv2.fisheye if fisheye else cv2).projectPoints
        return project(xyz[:, None], pose[:3], pose[3:], K, D)[0].ravel() - uv.ravel()

    fit = least_squares(misses, np.concatenate([turn, shift]).ravel(), method="lm")
    if np.median(np.abs(fit.fun)) > 7:
        return None
    return -Rotation.from_rotvec(fit.x[:3]).inv().apply(fit.x[3:])


class Run(NamedTuple):
    """`rows`, for the poses with a reference: frame, error, sigma, chi-square, range, rms."""

    tracker: Tracker
    views: int
    rows: np.ndarray
    focal_px: float

    @property
    def gross(self) -> np.ndarray:
        _, error, _, chi_square, distance, _ = self.rows.T
        return (chi_square > GROSS_SIGMAS**2) & (error > GROSS_SHARE * distance)


def is_judged(source: Source, frame: Frame) -> bool:
    """Not a frame of one tag, whose reference may itself be flipped."""
    return frame.center is not None and (source.kind != "tags" or len(frame.xyz) > 4)


def focal_error(name: str, run: Run) -> float:
    """Of the last focal length, as a share of the reference's."""
    source, calibration, _ = load(name)
    return run.focal_px / (source.focal_px or calibration.K[0, 0]) - 1


def run(name: str, calibrated: bool = False, shuffle: int | None = None, centers=None) -> Run:
    """Track a recording, in its own order or in the one that the seed `shuffle` gives.

    `centers` stand in for the reference's."""
    source, calibration, frames = load(name)
    if centers is not None:
        frames = [frame._replace(center=c) for frame, c in zip(frames, centers, strict=True)]
    if shuffle is not None:
        frames = [frames[n] for n in np.random.default_rng(shuffle).permutation(len(frames))]
    tracker, rows, views = Tracker(source.size, calibration if calibrated else None), [], 0
    tracker.part_count = 6 * (source.kind == "cube")  # as `track` learns from the target's file
    focal_px = np.nan
    for count, frame in enumerate(frames):
        judged = is_judged(source, frame)
        views += judged
        stamp = frame.number / 20 if source.kind == "tags" else count
        try:
            estimate = tracker.update(frame.xyz, frame.uv, stamp, parts=frame.parts)
        except CameraDecompError:
            continue
        focal_px = estimate.camera.K[0, 0]
        if judged and not estimate.withheld:
            error = estimate.camera.center - frame.center
            chi_square = error @ np.linalg.solve(estimate.covariance[:3, :3], error)
            distance = np.linalg.norm(frame.center - frame.xyz.mean(axis=0))
            sizes = np.linalg.norm(error), estimate.position_sigma
            rows.append([frame.number, *sizes, chi_square, distance, estimate.rms])
    with suppress(CameraDecompError):
        focal_px = tracker.calibration().K[0, 0]
    return Run(tracker, views, np.reshape(rows, (-1, 6)), focal_px)
