"""Prints, lenses and cameras with faults that the model has no term for.

A gross pose is silent if it came with no doubt and no warning. Words pick faults by their names,
a target (board, corner) or a mode (uncalibrated, calibrated); a number is the count of seeds.
"""

import sys
from collections import Counter
from itertools import product
from pathlib import Path

import cv2
import numpy as np
from scenes import table

# First, since the clips are in a module of the same name as this one.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
import videos
from recordings import INSIDE_95
from unmodelled import FAULTS, TARGETS, clip, warnings

SEEDS = 2
MODES = {"uncalibrated": False, "calibrated": True}
COLUMNS = ["poses", "gross", "silent", "inside", "worst run's", "RMS", "frames with each warning"]


def row(fault: str, target: str, calibrated: bool, seeds: int) -> list[str]:
    clips = (clip(fault, target, seed) for seed in range(seeds))
    runs = [videos.run(each, calibrated, len(TARGETS[target])) for each in clips]
    poses = [pose for run in runs for pose in run.poses]
    said = Counter(code for run in runs for frame in run.frames for code in warnings(frame))
    return [
        fault,
        f"{len(poses)}/{sum(run.views for run in runs)}",
        str(sum(pose.gross for pose in poses)),
        str(sum(pose.gross and not warnings(pose) for pose in poses)),
        f"{np.mean([pose.chi_square < INSIDE_95 for pose in poses]):.0%}",
        f"{np.min([run.inside for run in runs]):.0%}",
        f"{1e3 * np.sqrt(np.mean([pose.error**2 for pose in poses])):.1f} mm",
        ", ".join(f"{code} {count}" for code, count in sorted(said.items())),
    ]


if __name__ == "__main__":
    cv2.setNumThreads(1)
    asked = sys.argv[1:]
    seeds = next((int(word) for word in asked if word.isdigit()), SEEDS)
    words = [word for word in asked if not (word.isdigit() or word in TARGETS or word in MODES)]
    faults = [name for name in FAULTS if any(word in name for word in words or [""])]
    if not faults:
        sys.exit(f"The faults are: {', '.join(FAULTS)}.")
    targets, modes = ([name for name in each if name in asked] or each for each in (TARGETS, MODES))
    for target, mode in product(targets, modes):
        rows = [row(fault, target, MODES[mode], seeds) for fault in faults]
        table([f"{target}, {mode}", *COLUMNS], rows)
