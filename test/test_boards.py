"""Plain chessboards, AprilGrids and inverted prints."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from paper import flat, photograph, pixels, view, worst_px

from camera_decomp.targets.patterns import AprilGrid, Board, Chessboard
from camera_decomp.targets.target import Marker, Target
from camera_decomp.vision import opencv_search
from camera_decomp.vision.detector import Detector

CHESS = Chessboard(8, 7, 0.05, False, flat())
SYMMETRIC = Chessboard(8, 6, 0.05, False, flat())
GRID = AprilGrid("36h11", 4, 3, 0.1, 0.25, 0, flat())
CHARUCO = Board("36h11", 5, 4, 0.1, 0.08, 3, False, flat())


def detector_of(*parts):
    tags = [part for part in parts if isinstance(part, Marker)]
    return Detector(Target(tuple(part for part in parts if part not in tags), tuple(tags)))


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("drawn", [CHESS, GRID, CHARUCO, Marker("36h11", 3, 0.1, flat())])
def test_each_kind_is_found_at_any_turn_and_then_followed(drawn, inverted):
    part = replace(drawn, inverted=inverted)
    for turn_deg in (10, 100, 190):
        detector = detector_of(part)
        for frame in range(3):
            H = view(0.003 * frame, 0, turn_deg + frame / 2)
            found = detector.detect(photograph(H, part))
            assert len(found.uv) == len(part.points) and worst_px(found, H) < 0.15
        assert detector.searches == 1 and not detector.take_notes()


@pytest.mark.parametrize(
    "squares, white", [((8, 6), True), ((7, 5), False), ((6, 6), False), ((7, 7), True)]
)
def test_a_symmetric_chessboard_keeps_its_turn_while_followed_and_says_so_once(squares, white):
    board = Chessboard(*squares, 0.05, False, flat())
    detector, printed = detector_of(board), replace(board, first_square_white=white)
    for turn_deg in range(0, 200, 20):
        found = detector.detect(photograph(view(turn_deg=turn_deg), printed))
        assert len(found.uv) == len(board.points) and worst_px(found, view(0, 0, turn_deg)) < 0.15
    (note,) = detector.take_notes()
    assert "looks the same when turned" in note
    detector.detect(photograph(view(), printed))
    assert not detector.take_notes()


def test_a_symmetric_chessboard_takes_its_turn_from_the_other_parts():
    tag = Marker("36h11", 1, 0.08, flat(0.32))
    for turn_deg in (0, 180):
        detector, H = detector_of(SYMMETRIC, tag), view(0.05, 0, turn_deg)
        assert not len(detector.detect(photograph(H, SYMMETRIC)).uv)
        assert "another part" in detector.why_lost
        both = photograph(H, SYMMETRIC, tag)
        found = [detector.detect(both) for _ in range(5)][-1]
        assert np.bincount(found.parts).tolist() == [35, 4] and worst_px(found, H) < 0.15
        found = detector.detect(photograph(H, SYMMETRIC))
        assert len(found.uv) == 35 and worst_px(found, H) < 0.15


@pytest.mark.parametrize("squares", [(1, 1), (2, 0), (0, -2), (-1, 1), (-2, 0)])
def test_a_chessboard_is_followed_out_of_the_image_and_never_slips(squares):
    detector, (dx, dy) = detector_of(CHESS), np.multiply(squares, 0.05)
    detector.detect(photograph(view(0.3 - dx, -dy), CHESS))
    for x in 0.3 + np.cumsum([0, 0, *[0.01] * 3, *[0.02] * 7, 0.01, 0]):
        found = detector.detect(photograph(view(x), CHESS))
        assert len(found.uv) >= 12 and worst_px(found, view(x)) < 0.15
    assert len(found.uv) <= 30
    found = detector.detect(photograph(view(x + dx, dy), CHESS))
    assert not len(found.uv) or worst_px(found, view(x + dx, dy)) < 0.15


def test_one_board_of_a_stack_that_slips_is_caught_and_the_others_are_kept():
    one, two = (
        Board("4x4_50", 5, 5, 0.05, 0.038, first, False, flat(x, 0.1))
        for first, x in ((0, -0.2), (12, 0.15))
    )
    other = Board("4x4_50", 6, 4, 0.05, 0.038, 30, False, flat(0, -0.2))
    detector, H = detector_of(one, two, other), view()
    assert len(detector.detect(photograph(H, one, two, other)).uv) == 47
    slipped = replace(two, placement=flat(0.2, 0.15))
    found = detector.detect(photograph(H, one, slipped, other))
    assert_allclose(found.uv, pixels(H, Target((one, slipped, other)).points), atol=0.15)


def test_part_of_a_larger_chessboard_is_not_taken_for_the_target():
    detector = detector_of(Chessboard(7, 6, 0.05, False, flat()))
    assert not len(detector.detect(photograph(view(), CHESS)).uv)
    assert "7 by 6 inner corners" in detector.why_lost and "[8, 7]" in detector.why_lost


@pytest.mark.parametrize(
    "folder, corners, flags",
    [
        ("opencv-stereo-photos/left", (9, 6), 0),
        ("opencv-stereo-photos/right", (9, 6), 0),
        ("gopro-chessboard/images", (8, 6), cv2.CALIB_RATIONAL_MODEL),
        ("ur3-chessboard/images", (9, 7), 0),
    ],
)
def test_real_chessboards_beside_opencv(shared, folder, corners, flags):
    board = Chessboard(corners[0] + 1, corners[1] + 1, 0.025, False, flat())
    detector, ours, theirs = detector_of(board), [], []
    for path in sorted((shared / "real" / folder).iterdir())[:: 4 if flags else 1]:
        gray = cv2.imread(str(path), 0)
        found, rough = cv2.findChessboardCorners(gray, corners)
        if found:
            uv = cv2.cornerSubPix(gray, rough, (5, 5), (-1, -1), (3, 50, 1e-3)).reshape(-1, 2)
            theirs.append((board.points, uv))
            ours.append(detector.detect(gray, still=True))
            assert len(ours[-1].uv) > 0.85 * len(uv)
            if corners == (9, 6):  # the first corner is OpenCV's, and so Kalibr's
                assert np.median(np.abs(ours[-1].uv - uv)) < 0.2

    def residual(views):
        xyz, uv = ([np.float32(points) for points in part] for part in zip(*views))
        return cv2.calibrateCamera(xyz, uv, gray.shape[::-1], None, None, flags=flags)[0]

    assert residual(ours) < 1.05 * residual(theirs)


@pytest.mark.parametrize("name", ["EuRoC", "TUM_VI", "iphone", "r45"])
def test_real_aprilgrids_give_opencvs_tags_where_it_has_them(shared, name):
    gray = cv2.imread(str(shared / f"real/aprilgrid-stills/images/{name}.png"), 0)
    grid = AprilGrid("36h11", 11 if name == "iphone" else 6, 6, 0.1144, 0.3, 0, flat())
    xyz, uv = detector_of(grid).detect(gray)
    corners = np.full((len(grid.points), 2), np.nan)
    corners[(xyz[:, None] == grid.points).all(axis=2).argmax(axis=1)] = uv
    corners = corners.reshape(-1, 4, 2)
    assert np.isfinite(corners).all(axis=(1, 2)).mean() >= 0.95  # OpenCV 5 finds every tag
    for tag_id, quad in opencv_search.detect_markers(gray, "36h11", markerBorderBits=2):
        miss = corners[tag_id] - np.roll(quad, 2, axis=0)
        assert np.nanmax(np.abs(miss)) < 0.2 * np.ptp(quad, axis=0).max()


def test_inverted_photographs_give_the_upright_corners(data):
    board = Board("4x4_1000", 8, 8, 0.0254, 0.01905, 0, False, flat())
    upright, negative = detector_of(board), detector_of(replace(board, inverted=True))
    for path in sorted((data / "lifecam-charuco").glob("*.jpg"))[::4]:
        gray = cv2.imread(str(path), 0)
        uv = upright.detect(gray, still=True).uv
        assert len(uv) > 30
        assert_allclose(negative.detect(255 - gray, still=True).uv, uv, atol=0.02)


def test_a_stray_marker_with_one_of_a_boards_ids_does_not_hide_the_board():
    board, H = Board("4x4_50", 5, 4, 0.08, 0.06, 0, False, flat(-0.15)), view()
    gray = photograph(H, board, Marker("4x4_50", 0, 0.1, flat(0.3, -0.2)))
    own = pixels(H, board.world(board.marker_corners(0) * 1.5))
    found = Detector(Target((board,))).detect(cv2.fillConvexPoly(gray, np.int32(own), 200))
    assert len(found.uv) >= 10 and worst_px(found, H) < 0.5
