"""Every recording in ../shared/real, uncalibrated and calibrated, beside OpenCV.

Name some words to run only the recordings that contain them.
"""

import sys
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from scenes import table

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
import recordings
from recordings import INSIDE_95, SOURCES

SHUFFLES = range(20)
PEER_FIRST, PEER_VIEWS, PEER_FITS = 3, 40, 20


def peer(name: str, calibrated: bool) -> str:
    """OpenCV's PnP in the recording's own order, with the calibration or with `calibrateCamera` on
    the views so far. It is told whether the lens is a fisheye, and states no uncertainty."""
    source, calibration, frames = recordings.load(name)
    if calibrated and not source.poses:
        return "is the reference"
    lens, errors = calibration if calibrated else None, []
    judged = [frame for frame in frames if recordings.is_judged(source, frame)]
    every = 1 if len(judged) <= PEER_VIEWS else len(judged) // PEER_FITS
    for count, frame in enumerate(judged, 1):
        with suppress(cv2.error):
            if not calibrated and count >= PEER_FIRST and (count - PEER_FIRST) % every == 0:
                some = judged[: count : count // PEER_VIEWS + 1]
                lens = recordings.opencv_calibration([(f.xyz, f.uv) for f in some], source)
            center = lens and recordings.opencv_center(frame.xyz, frame.uv, lens)
            if center is not None:
                errors.append(np.linalg.norm(center - frame.center))
    if not errors:
        return "no pose"
    return f"{len(errors)}, {1e3 * np.sqrt(np.mean(np.square(errors))):.1f} mm"


def row(name: str, calibrated: bool) -> list[str]:
    stills = SOURCES[name].kind != "tags"
    runs = [recordings.run(name, calibrated, seed) for seed in (None, *SHUFFLES[: 20 * stills])]
    own, rows = runs[0], np.vstack([run.rows for run in runs])
    _, error, sigma, chi_square, _, rms_px = rows.T
    error_rms = np.sqrt(np.mean(error**2))
    statuses = [run.tracker.lens_status for run in runs]
    cells = [
        name,
        f"{len(own.rows)} of {own.views}, {1e3 * np.sqrt(np.mean(own.rows[:, 1] ** 2)):.1f} mm",
        peer(name, calibrated),
        f"{len(rows) / sum(run.views for run in runs):.0%}",
        f"{own.gross.sum()}, {sum(run.gross.sum() for run in runs)}",
        f"{np.mean(chi_square < INSIDE_95):.0%}",
    ]
    if calibrated:
        return [*cells, str(sum(status.problem is not None for status in statuses))]
    focal = max(abs(recordings.focal_error(name, run)) for run in runs)
    changes = sum(status.changes for status in statuses)
    ratio = np.median(sigma) / error_rms
    return [*cells, f"{ratio:.1f}", f"{np.median(rms_px):.2f}", f"{focal:.1%}", str(changes)]


if __name__ == "__main__":
    cv2.setNumThreads(1)
    if not recordings.REAL.is_dir():
        print("skipped: the public recordings (../shared/real) are not beside this checkout")
        sys.exit()
    names = [name for name in SOURCES if any(word in name for word in sys.argv[1:] or [""])]
    first = ["own order: poses, RMS", "OpenCV: poses, RMS", "posed", "gross: own, all", "inside"]
    more = ["σ / RMS", "px", "f error", "changes"]
    table(["uncalibrated", *first, *more], [row(name, False) for name in names])
    # No calibration is published for the cube, and OpenCV's from the drawn cube is far out.
    names = [name for name in names if SOURCES[name].kind != "cube"]
    table(["calibrated", *first, "runs that drop it"], [row(name, True) for name in names])
