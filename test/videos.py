"""Real views of one flat board, with ways to spoil them, and how a tracker scores on them.

The videos are those of ../shared/real/video. The stills are the flat sets of `recordings`.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
import recordings
from recordings import GROSS_SHARE, GROSS_SIGMAS, INSIDE_95, REAL
from scipy.linalg import expm

from camera_decomp import Calibration, CameraDecompError, Tracker, load_calibration
from camera_decomp.geometry.rigid import rigid_fit
from camera_decomp.tracking.health import SkewLimits, Verdict, lens_verdict, target_verdict

VIDEOS = ("phone-wide", "phone-portrait", "phone-tablet", "phone-paper", "euroc-aprilgrid")
STILLS = (
    "rosi-circles",
    "rosi-charuco",
    "ur3-chessboard",
    "stereo left",
    "stereo right",
    "gopro-chessboard",
    "babelcalib plane",
)
MOST_VIEWS, OUTLIER_PX = 40, 2.0  # of a reference that is fitted here
STATUSES = ("lens", "target", "skew")


class Frame(NamedTuple):
    stamp: float
    xyz: np.ndarray
    uv: np.ndarray
    center: np.ndarray | None  # the reference
    parts: np.ndarray | None = None  # by default the points are of one board


class Clip(NamedTuple):
    calibration: Calibration  # the reference
    frames: list[Frame]

    @property
    def middle(self) -> np.ndarray:
        return np.unique(np.vstack([frame.xyz for frame in self.frames]), axis=0).mean(axis=0)


@cache
def load(name: str, reference: str = "reference.tum") -> Clip:
    if name in STILLS:
        _, calibration, stills = recordings.load(name)
        return Clip(calibration, [Frame(n, f.xyz, f.uv, f.center) for n, f in enumerate(stills)])
    folder = REAL / "video" / name
    table = np.loadtxt(folder / "corners.csv.gz", delimiter=",", skiprows=1)
    views = [table[table[:, 0] == number] for number in np.unique(table[:, 0])]
    frames = [
        Frame(view[0, 1], view[:, 2:5], view[:, 5:], pose[1:4])
        for view, pose in zip(views, np.loadtxt(folder / reference), strict=True)
    ]
    return Clip(load_calibration(folder / "lens.yaml"), frames)


def refitted(clip: Clip, free_board: bool) -> Clip:
    """With OpenCV's lens and poses from the clip's own corners, at the drawing's scale."""
    most = max(len(frame.xyz) for frame in clip.frames)
    whole = [frame for frame in clip.frames if len(frame.xyz) == most]
    whole, drawn = whole[:: (len(whole) - 1) // MOST_VIEWS + 1], whole[0].xyz
    xyz, uv = zip(*((f.xyz.astype(np.float32), f.uv.astype(np.float32)) for f in whole))
    size, row_end = clip.calibration.image_size, np.argmax(drawn[:, 0] - np.abs(drawn[:, 1]))
    _, K, D, _, _, built = cv2.calibrateCameraRO(
        xyz, uv, size, int(row_end) if free_board else -1, None, None
    )
    built = built.reshape(-1, 3).astype(float) if free_board else drawn
    built = built * np.sqrt(drawn.var(axis=0).sum() / built.var(axis=0).sum())
    R, shift = rigid_fit(built, drawn)
    places = dict(zip(map(tuple, drawn), built @ R.T + shift))
    frames = []
    for frame in clip.frames:
        points = np.array([places[tuple(point)] for point in frame.xyz])
        uv = np.ascontiguousarray(frame.uv)
        _, turn, t, _ = cv2.solvePnPRansac(points, uv, K, D, reprojectionError=OUTLIER_PX)
        frames.append(frame._replace(center=-cv2.Rodrigues(turn)[0].T @ t.ravel()))
    return Clip(Calibration(size, K, D), frames)


def misdrawn(clip: Clip, stretch: float, shear: float) -> Clip:
    """With a drawing whose x is longer than its y by the share `stretch`, and whose axes are
    `shear` radians from square. It keeps its middle, area and heading, so the reference holds."""
    strain = expm(np.array([[stretch, shear, 0], [shear, -stretch, 0], [0, 0, 0]]) / 2)
    middle = clip.middle
    frames = [f._replace(xyz=middle + (f.xyz - middle) @ strain) for f in clip.frames]
    return clip._replace(frames=frames)


def sheared(clip: Clip, angle: float) -> Clip:
    """With each row of the picture slid along itself, so that the columns lean by `angle`."""
    slide, middle_row = np.array([np.tan(angle), 0]), clip.calibration.K[1, 2]
    frames = [f._replace(uv=f.uv + (f.uv[:, 1:] - middle_row) * slide) for f in clip.frames]
    return clip._replace(frames=frames)


def turned(clip: Clip) -> Clip:
    """With the picture turned a quarter clockwise, so that the shutter runs along the columns."""
    lens = clip.calibration
    (width, height), ((fx, _, cx), (_, fy, cy), _) = lens.image_size, lens.K
    K, D = [[fy, 0, height - 1 - cy], [0, fx, cx], [0, 0, 1]], lens.D.copy()
    if lens.model != "equidistant":
        D[2:4] = D[3], -D[2]
    frames = [f._replace(uv=f.uv[:, ::-1] * [-1, 1] + [height - 1, 0]) for f in clip.frames]
    return Clip(replace(lens, image_size=(height, width), K=K, D=D, P=np.empty(0)), frames)


class Scored(NamedTuple):
    """A frame that gave an estimate. Without a pose or a reference, its errors are NaN."""

    stamp: float
    error: float
    chi_square: float
    distance: float
    doubt: str | None
    verdicts: dict[str, Verdict]
    delta_pooled: float | None
    delta_pooled_sigma: float | None

    @property
    def gross(self) -> bool:
        return self.chi_square > GROSS_SIGMAS**2 and self.error > GROSS_SHARE * self.distance


class Run(NamedTuple):
    tracker: Tracker
    views: int  # that have a reference
    frames: list[Scored]
    focal_error: float  # of the last pose's focal length, as a share of the reference's

    @property
    def poses(self) -> list[Scored]:
        return [frame for frame in self.frames if np.isfinite(frame.error)]

    @property
    def gross(self) -> int:
        return sum(frame.gross for frame in self.frames)

    @property
    def inside(self) -> float:
        return float(np.mean([pose.chi_square < INSIDE_95 for pose in self.poses] or np.nan))

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean([pose.error**2 for pose in self.poses] or np.nan)))

    def changes(self, status: str) -> int:
        """How often a status's code changed from one frame to the next."""
        return sum(a != b for a, b in pairwise(f.verdicts[status].code for f in self.frames))


def run(clip: Clip, calibrated: bool = False, part_count: int = 1) -> Run:
    lens, middle, limits = clip.calibration, clip.middle, SkewLimits()
    tracker = Tracker(lens.image_size, lens if calibrated else None)
    tracker.part_count = part_count
    scored, focal_px = [], np.nan
    for stamp, xyz, uv, center, parts in clip.frames:
        with suppress(CameraDecompError):
            ids = np.zeros(len(xyz), int) if parts is None else parts
            estimate = tracker.update(xyz, uv, stamp, parts=ids)
            errors = np.nan, np.nan, np.nan
            if center is not None and not estimate.withheld:
                miss, focal_px = estimate.camera.center - center, estimate.camera.K[0, 0]
                chi_square = miss @ np.linalg.solve(estimate.covariance[:3, :3], miss)
                errors = np.linalg.norm(miss), chi_square, np.linalg.norm(center - middle)
            last = {name: scored[-1].verdicts[name].code if scored else "" for name in STATUSES}
            verdicts = {
                "lens": lens_verdict(tracker.lens_status, last["lens"]),
                "target": target_verdict(tracker.target_status, (), last["target"]),
                "skew": limits.judge(estimate, last["skew"]),
            }
            pooled = estimate.delta_pooled, estimate.delta_pooled_sigma
            scored.append(Scored(stamp, *errors, estimate.doubt, verdicts, *pooled))
    views = sum(frame.center is not None for frame in clip.frames)
    return Run(tracker, views, scored, focal_px / lens.K[0, 0] - 1)
