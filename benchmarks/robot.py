"""The localiser on the public robots' recordings and on seeded halls, beside WPILib's estimator."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
from scenes import SHARED, table

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from robots import Recording, Run, recorded, rig_errors, run, simulated_hall  # noqa: E402

SEEDS, FROM_S = range(200, 220), 60.0
HEADER = ["median", "95th", "inside", "gross", "mount", "offset", "WPILib", "with the true rig"]


def peer(recording: Recording, cameras: list[str]) -> list[float]:
    if importlib.util.find_spec("wpimath") is None:
        return [np.nan] * 2
    from robot_peer import best_errors

    return [np.median(best_errors(recording, cameras, true, FROM_S)) for true in (False, True)]


def figures(recording: Recording, cameras: list[str]) -> tuple[Run, list[float]]:
    drive = run(recording, cameras)
    errors = drive.distances[drive.scored(FROM_S)]
    own = *np.percentile(errors, (50, 95)), drive.inside(FROM_S), drive.gross.sum()
    return drive, [*own, *rig_errors(recording, drive.localizer), *peer(recording, cameras)]


def cells(values: list[float]) -> list[str]:
    median, high, inside, gross, mount_deg, offset_s, *peers = values
    own = [f"{1e3 * median:.1f} mm", f"{1e3 * high:.0f} mm", f"{inside:.1%}", f"{gross:.0f}"]
    rig = [f"{mount_deg:.2f}°", f"{1e3 * offset_s:.1f} ms"]
    return own + rig + [f"{1e3 * each:.0f} mm" for each in peers]


def halls() -> None:
    hall, upset = (recorded(SHARED / "robot" / name) for name in ("hall", "hall-upset"))
    rows = []
    for label, recording, cameras in (
        ("`hall`, front", hall, ["front"]),
        ("`hall`, both", hall, ["front", "rear"]),
        ("`hall-upset`", upset, ["front"]),
    ):
        drive, values = figures(recording, cameras)
        rows.append([label, *cells(values)])
        print(f"{label}: distrusted {sorted(drive.localizer.distrusted)}")
    table(["recording", *HEADER], rows)


def real() -> None:
    rows = []
    for name, calibrated in (("drone", True), ("drone", False), ("yard", True)):
        recording = recorded(SHARED / "robot" / name)
        if not calibrated:
            recording = recording.uncalibrated()
        drive = run(recording)
        known, errors = drive.scored(), drive.distances
        offsets = [camera.stamp_offset_s for camera in drive.localizer.rig().cameras.values()]
        rows.append(
            [
                f"`{name}`" + ", uncalibrated" * (not calibrated),
                f"{np.isfinite(errors[known.argmax() :]).mean():.0%}",
                f"{1e3 * np.median(errors[known & drive.tag_in_view]):.0f} mm",
                f"{1e3 * np.sqrt(np.mean(errors[known] ** 2)):.0f} mm",
                f"{drive.inside():.1%}",
                f"{drive.gross.sum()}",
                ", ".join(f"{1e3 * offset:+.0f}" for offset in offsets) + " ms",
            ]
        )
    header = ["poses after the first", "median, tag in view", "RMS", "inside", "gross", "offsets"]
    table(["recording", *header], rows)


def seeded() -> None:
    results: dict[str, list] = {"front": [], "both": [], "upset": []}
    named = wrongly = seen = 0
    for seed in SEEDS:
        upset = simulated_hall(seed, upset=True)
        # What is unknowable depends on the cameras, so each set has a recording of its own.
        for label, recording, cameras in (
            ("front", simulated_hall(seed, cameras=("front",)), ["front"]),
            ("both", simulated_hall(seed), ["front", "rear"]),
            ("upset", upset, ["front"]),
        ):
            drive, values = figures(recording, cameras)
            results[label].append(values)
            print(seed, label, *cells(values), sorted(drive.localizer.distrusted), file=sys.stderr)
            named += recording.moved_tag in drive.localizer.distrusted
            wrongly += len(drive.localizer.distrusted - {recording.moved_tag})
        seen += any(upset.moved_tag in e[5] for e in upset.events if e[0] == "front")
    rows = []
    for label, runs in results.items():
        values = np.array(runs)
        typical, worst = np.median(values, axis=0), values.max(axis=0)
        typical[2:4], worst[2] = (values[:, 2].mean(), values[:, 3].sum()), values[:, 2].min()
        rows += [[f"{label}: typical", *cells(typical)], [f"{label}: worst", *cells(worst)]]
        within = np.count_nonzero((values[:, 2] >= 0.9) & (values[:, 2] <= 0.98))
        print(f"{label}: {within} seeds are 90 to 98% inside, {sum(values[:, 2] < 0.9)} under")
    table([f"{len(SEEDS)} seeds", *HEADER], rows)
    print(f"The moved tag was seen in {seen} and named in {named}; {wrongly} others were named.")


if __name__ == "__main__":
    if (SHARED / "robot").is_dir():
        halls()
        real()
    seeded()
