"""Where a flat set's reference is itself in doubt: a second one, whose board is free to bend.

That is OpenCV's calibrateCameraRO, which finds each corner's place with the lens. The UR3's set
also has the arm's own poses, which owe nothing to any lens.
"""

import cv2
import numpy as np
from scenes import need_shared, rms, table
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from video import COLUMNS, cells, misdrawings, videos
from videos import REAL, Clip, refitted

from camera_decomp import Tracker

NAMES = "euroc-aprilgrid", "ur3-chessboard", "rosi-circles"


def centers(clip: Clip) -> np.ndarray:
    return np.array([frame.center for frame in clip.frames])


def learned_centers(clip: Clip) -> np.ndarray:
    """Of a second pass, so that each has the lens of all the views, as a reference does."""
    tracker = Tracker(clip.calibration.image_size)
    found = [
        tracker.update(f.xyz, f.uv, stamp, parts=np.zeros(len(f.xyz), int)).camera.center
        for stamp, f in enumerate(2 * clip.frames)
    ]
    return np.array(found[len(clip.frames) :])


def off_the_arm_m(found: np.ndarray) -> float:
    """The RMS gap, once the board's place and the camera's place on the hand are fitted."""
    arm = np.loadtxt(REAL / "ur3-chessboard" / "derived" / "truth_robot.tum")
    hands, found = Rotation.from_quat(arm[:, 4:]), found[arm[:, 0].astype(int)]

    def gaps(x: np.ndarray) -> np.ndarray:
        return Rotation.from_rotvec(x[:3]).apply(arm[:, 1:4] + hands.apply(x[6:])) + x[3:6] - found

    return rms(gaps(least_squares(lambda x: gaps(x).ravel(), np.zeros(9)).x))


def main() -> None:
    rows = []
    for name in NAMES:
        clip = videos.load(name)
        flat, free = refitted(clip, False), refitted(clip, True)
        apart = (np.linalg.norm(centers(other) - centers(clip), axis=1) for other in (flat, free))
        gaps = (1e3 * np.median(each) for each in apart)
        print(
            f"{name}: OpenCV's median gap is {{:.1f}} mm, and {{:.1f}} with a free board".format(
                *gaps
            )
        )
        if name == "ur3-chessboard":
            found = centers(clip), centers(free), learned_centers(clip)
            words = "Off the arm: the reference {:.1f} mm, the free board {:.1f}, ours {:.1f}"
            print(words.format(*(1e3 * off_the_arm_m(each) for each in found)))
        rows.append([name, *cells([videos.run(free)])])
        rows.append(["misdrawn", *cells([videos.run(each) for each in misdrawings(name, free)])])
    table(["against the free board", *COLUMNS], rows)


if __name__ == "__main__":
    cv2.setNumThreads(1)
    need_shared()
    main()
