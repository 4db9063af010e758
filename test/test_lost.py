"""What the detector says when it finds nothing."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from paper import flat, photograph, view
from scene import TARGET, film

from camera_decomp.targets.patterns import AprilGrid, Board, Chessboard
from camera_decomp.targets.target import Marker, Target
from camera_decomp.vision import lost
from camera_decomp.vision.detector import Detector

TAG = Marker("36h11", 3, 0.15, flat())


def reason(target, gray):
    detector = Detector(target)
    assert not len(detector.detect(gray).uv)
    return detector.why_lost


@pytest.mark.parametrize(
    "printed, words",
    [
        (replace(TAG, id=8), "36h11 tag 8 is in view, but the target has tag 3"),
        (replace(TAG, inverted=True), "set `inverted: true`"),
        (AprilGrid("36h11", 3, 2, 0.15, 0.25, 0, flat()), "AprilGrid's wide border"),
        *(
            (replace(TAG, family=family, id=21), f"(or tag_family) to {family}")
            for family in ("4x4_50", "5x5_50", "6x6_50", "7x7_50", "16h5", "25h9", "aruco_original")
        ),
    ],
)
def test_another_print_is_named_with_what_to_set(printed, words):
    assert words in reason(Target(markers=(TAG,)), photograph(view(turn_deg=20), printed))


def test_a_chessboard_in_place_of_tags_is_named_at_once_in_a_still_and_soon_in_a_video():
    gray = photograph(view(turn_deg=20), Chessboard(8, 7, 0.05, False, flat()))
    still, video = Detector(Target(markers=(TAG,))), Detector(Target(markers=(TAG,)))
    still.detect(gray, still=True)
    assert "`squares: [8, 7]`" in still.why_lost
    for _ in range(12):
        video.detect(gray)
        gray[:] = 128  # a driver may fill the same memory again
    assert video.why_lost == still.why_lost


def test_mirrors_copies_and_wrong_descriptions_are_named():
    corner, tag, alone = film()[1][0], photograph(view(), TAG), Target(markers=(TAG,))
    assert reason(TARGET, cv2.flip(corner, 1)).startswith("the image is mirrored")
    assert "mirrored" in reason(alone, cv2.flip(tag, 0))
    assert "`inverted: true`" in reason(TARGET, 255 - corner)
    assert "`inverted: false`" in reason(Target(markers=(replace(TAG, inverted=True),)), tag)
    assert "two places" in reason(alone, photograph(view(), TAG, replace(TAG, placement=flat(0.3))))
    board = Board("4x4_50", 6, 4, 0.08, 0.06, 0, False, flat())
    swapped = Target((replace(board, first_square_white=True),))
    assert "`first_square`" in reason(swapped, photograph(view(), board))


def test_the_reason_is_sought_rarely_and_dropped_when_the_target_is_back(monkeypatch):
    calls, explain = [], lost.explain_image
    monkeypatch.setattr(lost, "explain_image", lambda *given: calls.append(1) or explain(*given))
    detector, wrong = Detector(Target(markers=(TAG,))), photograph(view(), replace(TAG, id=8))
    for _ in range(60):
        detector.detect(wrong)
        assert "tag 8" in detector.why_lost
    assert len(calls) == 2
    assert len(detector.detect(photograph(view(), TAG)).uv) == 4 and detector.why_lost is None


def test_real_pictures_get_the_right_reason_or_none(shared, data):
    field = cv2.imread(str(data / "frc-2024/SpeakerCenter_63in.jpg"), 0)
    assert "36h11 tags 3, 4 are in view" in reason(TARGET, field)
    charuco = cv2.imread(str(data / "opencv-aruco/choriginal.jpg"), 0)
    assert "to 6x6_50" in reason(TARGET, charuco)
    for path in sorted((shared / "real/ur3-chessboard/images").iterdir())[::3]:
        lab = cv2.imread(str(path), 0)
        assert "9 by 7" in reason(TARGET, lab)
        uv = Detector(Target((Chessboard(10, 8, 0.02, False, flat()),))).detect(lab).uv
        assert reason(TARGET, cv2.fillConvexPoly(lab, cv2.convexHull(np.int32(uv)), 128)) is None
    assert reason(TARGET, np.zeros((480, 640), np.uint8)) is None
