"""Uncalibrated tracking beside cv2.solvePnP given the true lens and the true inliers."""

import argparse
import math
from dataclasses import replace

import cv2
import numpy as np
from scenes import RATE_HZ, corner_points, hand_held, opencv_camera, pose_error, rms, table

from camera_decomp import CameraDecompError, Tracker
from camera_decomp.tracking.health import Level, SkewLimits

CHI_SQUARE_3_AT_95 = 7.815
LEARNING, ZOOM_AT, RELEARNING, END = 150, 600, 30, 900
USUAL = {"k1": -0.25, "outlier_share": 0.2}
CASES = {
    "reference": ("auto", {}),
    "`per_frame`": ("per_frame", {}),
    "1 px noise": ("auto", {"noise_px": 1.0}),
    "2 m range": ("auto", {"range_m": (2.0, 2.0)}),
    "50% outliers": ("auto", {"outlier_share": 0.5}),
}
POINTS = corner_points()


def step(tracker, sim, frame):
    sighting = sim.sight(POINTS, frame / RATE_HZ)
    try:
        return sighting, tracker.update(sighting.xyz, sighting.uv, frame / RATE_HZ)
    except CameraDecompError:
        return sighting, None


def raised(estimate) -> bool:
    return bool(estimate) and SkewLimits().level(estimate.delta, estimate.delta_sigma) > Level.OK


def poses(mode, conditions, seeds):
    """Rows of: frame, our error (6), the peer's (6), and whether our 95% region held the truth."""
    rows = []
    for seed in seeds:
        sim = hand_held(seed, **conditions)
        tracker = Tracker(sim.image_size, intrinsics=mode)
        for frame in range(END):
            if frame == ZOOM_AT:
                sim.conditions = replace(sim.conditions, zoom=1.2)
            sighting, estimate = step(tracker, sim, frame)
            if estimate is None or estimate.withheld:
                continue
            lens, right = sim.lens, sighting.right
            _, turn, shift = cv2.solvePnP(sighting.xyz[right], sighting.uv[right], lens.K, lens.D)
            ours = pose_error(estimate.camera, sighting.camera)
            peer = pose_error(opencv_camera(lens.K, turn, shift), sighting.camera)
            distance = ours[:3] @ np.linalg.solve(estimate.covariance[:3, :3], ours[:3])
            rows.append([frame, *ours, *peer, distance < CHI_SQUARE_3_AT_95])
    return np.array(rows)


def ratios(rows) -> str:
    return " / ".join(
        f"{rms(rows[:, a : a + 3]) / rms(rows[:, a + 6 : a + 9]):.3f}" for a in (1, 4)
    )


def false_alarms(mode, conditions, seeds) -> float:
    """The worst share of frames raised, over the ranges from 0.5 to 3 m."""
    shares = []
    for metres in conditions.get("range_m", (0.5, 1.0, 2.0, 3.0)):
        levels = []
        for seed in seeds:
            sim = hand_held(seed, **{**conditions, "range_m": (metres, metres)})
            tracker = Tracker(sim.image_size, intrinsics=mode)
            levels += [raised(step(tracker, sim, frame)[1]) for frame in range(200)]
        shares.append(np.mean(levels))
    return max(shares)


def frames_to_notice(mode, conditions, seeds) -> float:
    """The most frames that 1 degree of skew went unreported, the one that reports it included."""
    delays = []
    for seed in seeds:
        sim = hand_held(seed, **{"range_m": (0.5, 0.5), **conditions})
        tracker = Tracker(sim.image_size, intrinsics=mode)
        for frame in range(60):
            step(tracker, sim, frame)
        sim.conditions = replace(sim.conditions, skew_deg=1.0)
        noticed = (n + 1 for n in range(100) if raised(step(tracker, sim, 60 + n)[1]))
        delays.append(next(noticed, math.inf))
    return max(delays)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, help="default: 100 for the reference, else 20")
    parser.add_argument("--case", choices=CASES, action="append")
    arguments = parser.parse_args()
    lines = []
    for name in arguments.case or CASES:
        # A run's frames share its lens error, so it takes many runs to pin a ratio to 1%.
        seeds = range(arguments.seeds or (100 if name == "reference" else 20))
        mode, conditions = CASES[name][0], {**USUAL, **CASES[name][1]}
        rows = poses(mode, conditions, seeds)
        learned = rows[(rows[:, 0] >= LEARNING) & (rows[:, 0] < ZOOM_AT)]
        lines.append(
            [
                name,
                f"{1e3 * rms(learned[:, 1:4]):.2f} mm, {math.degrees(rms(learned[:, 4:7])):.3f}°",
                ratios(learned),
                ratios(rows[rows[:, 0] >= ZOOM_AT + RELEARNING]),
                f"{rows[:, 13].mean():.1%}",
                f"{false_alarms(mode, conditions, seeds):.2%}",
                f"{frames_to_notice(mode, conditions, seeds):g}",
                f"{len(rows) / (END * len(seeds)):.1%}",
            ]
        )
    header = ["case", "RMS", "× peer", "× peer after zoom", "inside 95%", "false δ alarms"]
    table([*header, "frames to see 1°", "frames with a pose"], lines)


if __name__ == "__main__":
    main()
