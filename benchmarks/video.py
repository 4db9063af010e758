"""Real hand-held video of flat boards, as it is and spoiled in known ways.

Name sections to run only those: plain, misdrawn, turned, delta. `uncalibrated` or `calibrated`
keeps to one of the two. Any other word picks the recordings whose names contain it.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from scenes import need_shared, table

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
import videos
from videos import STATUSES, STILLS, VIDEOS, Clip, Run

from camera_decomp.tracking.health import Level

MOST_STRAIN = 0.01  # of the stretch as a share, and of the shear in radians
VIDEO_DRAWS, STILL_DRAWS = 2, 5
SHEAR = np.radians(1.0)
MODES = {"uncalibrated": False, "calibrated": True}
COLUMNS = ["poses", "gross", "inside", "RMS", "f error", f"changes: {', '.join(STATUSES)}", "ends"]


def cells(runs: list[Run]) -> list[str]:
    """Poses and gross poses are summed. Every other figure is the worst run's."""
    poses, views = sum(len(run.poses) for run in runs), sum(run.views for run in runs)
    ends = {
        verdict.code for run in runs for f in run.frames[-1:] for verdict in f.verdicts.values()
    }
    return [
        f"{poses}/{views} ({poses / views:.0%})",
        str(sum(run.gross for run in runs)),
        f"{np.min([run.inside for run in runs]):.0%}",
        f"{1e3 * np.max([run.rms for run in runs]):.1f} mm",
        f"{max((run.focal_error for run in runs), key=abs):+.1%}",
        ", ".join(str(max(run.changes(status) for run in runs)) for status in STATUSES),
        ", ".join(sorted(ends)),
    ]


def score(title: str, names: list[str], modes: list[str], clips: Callable) -> None:
    for mode in modes:
        runs = {name: [videos.run(clip, MODES[mode]) for clip in clips(name)] for name in names}
        table([f"{title}, {mode}", *COLUMNS], [[name, *cells(runs[name])] for name in names])


def plain(names: list[str], modes: list[str]) -> None:
    names = [name for name in names if name in VIDEOS]
    score("as recorded", names, modes, lambda name: [videos.load(name)])


def misdrawings(name: str, clip: Clip) -> list[Clip]:
    random = np.random.default_rng((VIDEOS + STILLS).index(name))
    count = VIDEO_DRAWS if name in VIDEOS else STILL_DRAWS
    strains = random.uniform(-MOST_STRAIN, MOST_STRAIN, (count, 2))
    return [videos.misdrawn(clip, *strain) for strain in strains]


def misdrawn(names: list[str], modes: list[str]) -> None:
    score("misdrawn", names, modes, lambda name: misdrawings(name, videos.load(name)))


def turned(names: list[str], modes: list[str]) -> None:
    names = [name for name in names if name in VIDEOS]
    score("turned", names, modes, lambda name: [videos.turned(videos.load(name))])


def pooled(run: Run) -> list[str]:
    """The last pooled delta, and the frames in which it raised an alarm."""
    known = [frame for frame in run.frames if frame.delta_pooled is not None]
    if not known:
        return ["none", "0"]
    levels = [frame.verdicts["skew"].level for frame in known]
    last, sigma = np.degrees([known[-1].delta_pooled, known[-1].delta_pooled_sigma])
    alarms = f"{sum(level is not Level.OK for level in levels)}/{len(known)}"
    return [f"{last:+.2f} ± {sigma:.2f}°", alarms + ", at the end" * (levels[-1] is not Level.OK)]


def delta(names: list[str], modes: list[str]) -> None:
    def row(name: str, calibrated: bool) -> list[str]:
        clip = videos.load(name)
        clips = clip, videos.sheared(clip, SHEAR), videos.misdrawn(clip, 0.0, SHEAR)
        return [name, *(cell for each in clips for cell in pooled(videos.run(each, calibrated)))]

    header = [
        "as recorded",
        "alarms",
        "picture sheared 1°",
        "alarms",
        "drawing sheared 1°",
        "alarms",
    ]
    for mode in modes:
        table([f"pooled δ, {mode}", *header], [row(name, MODES[mode]) for name in names])


SECTIONS = {section.__name__: section for section in (plain, misdrawn, turned, delta)}

if __name__ == "__main__":
    cv2.setNumThreads(1)
    need_shared()
    asked = sys.argv[1:]
    words = [word for word in asked if word not in SECTIONS and word not in MODES]
    names = [name for name in VIDEOS + STILLS if any(word in name for word in words or [""])]
    if not names:
        sys.exit(f"No recording's name contains {' or '.join(words)}.\n\n{__doc__}")
    for section in [name for name in SECTIONS if name in asked] or SECTIONS:
        SECTIONS[section](names, [mode for mode in MODES if mode in asked] or list(MODES))
