"""Tracking when part of each point's pixel error is the same in every frame.

A number sets the count of seeds.
"""

import sys
from dataclasses import replace

import numpy as np
from accuracy import CHI_SQUARE_3_AT_95
from scenes import RATE_HZ, corner_points, hand_held, pose_error, rms, table

from camera_decomp import Calibration, Tracker

POINTS, NOISE_PX, SEEDS = corner_points(), 0.3, range(40)
LEARNING, REFOCUS_AT, END = 40, 150, 250
COVERED = 0.85  # the share of a run's poses that must be inside, as for the real videos


def run(seed: int, share: float, moving: bool, calibrated: bool) -> tuple:
    """Position errors, whether the 95% region held each, a false alarm, a noticed refocus, and the
    share of the poses after the refocus that the region held."""
    sim = hand_held(seed, (0.5, 0.7), k1=-0.1, noise_px=NOISE_PX * (1 - share) ** 0.5)
    bias = sim.random.normal(0, NOISE_PX * share**0.5, (len(POINTS), 2))
    given = Calibration(sim.image_size, sim.lens.K, sim.lens.D) if calibrated else None
    tracker, errors, held, alarms = Tracker(sim.image_size, given), [], [], []
    held_after = []
    for frame in range(END):
        if frame == REFOCUS_AT:
            sim.conditions = replace(sim.conditions, zoom=1.04 if calibrated else 1.015)
        seen = sim.sight(POINTS, frame / RATE_HZ if moving else 0)
        in_view = (POINTS[:, None] == seen.xyz).all(axis=2).any(axis=1)
        estimate = tracker.update(seen.xyz, seen.uv + bias[in_view], frame / RATE_HZ)
        alarms.append(bool(tracker.lens_status.problem or tracker.lens_status.changes))
        error = pose_error(estimate.camera, seen.camera)[:3]
        inside = error @ np.linalg.solve(estimate.covariance[:3, :3], error) < CHI_SQUARE_3_AT_95
        if frame >= REFOCUS_AT:
            held_after.append(inside)
        elif frame >= LEARNING:
            errors.append(error)
            held.append(inside)
    return errors, held, any(alarms[:REFOCUS_AT]), any(alarms[REFOCUS_AT:]), np.mean(held_after)


def main(seeds: range) -> None:
    lines = []
    for name, moving, calibrated in [
        ("still, learned", False, False),
        ("moving, learned", True, False),
        ("still, calibrated", False, True),
    ]:
        for share in (0, 0.5, 1):
            runs = (run(seed, share, moving, calibrated) for seed in seeds)
            errors, held, false, noticed, after = map(np.array, zip(*runs))
            figures = f"{1e3 * rms(errors):.1f} mm", f"{np.mean(held):.0%}"
            counts = (str(each.sum()) for each in (false, noticed, noticed | (after >= COVERED)))
            lines.append([name, f"{share:.0%}", *figures, *counts, f"{after.mean():.0%}"])
    refocus = ["refocus noticed", "noticed or covered", "inside after it"]
    table(["camera", "repeats", "RMS", "inside 95%", "false alarms", *refocus], lines)


if __name__ == "__main__":
    main(range(int(sys.argv[1])) if sys.argv[1:] else SEEDS)
