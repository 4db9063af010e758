"""Single tags from frame to frame."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from close_tags import BARREL, FISHEYE, approach, picture
from numpy.testing import assert_allclose
from paper import flat, photograph, pixels, view, worst_px

from camera_decomp.targets import aruco
from camera_decomp.targets.target import Marker, Target
from camera_decomp.vision import search
from camera_decomp.vision.detector import Detector

TAGS = tuple(Marker("36h11", i, 0.1, flat(0.2 * (i % 3 - 1), 0.2 * (i // 3))) for i in range(6))


def test_followed_tags_have_the_corners_of_a_search_without_one():
    detector = Detector(Target(markers=TAGS))
    for frame in range(12):
        H = view(0.05 * np.sin(frame / 3), 0.1, frame)
        gray = photograph(H, *TAGS)
        found = detector.detect(gray)
        assert len(found.uv) == 24 and worst_px(found, H) < 0.15
        assert_allclose(found.uv, Detector(Target(markers=TAGS)).detect(gray).uv, atol=0.06)
    assert detector.searches == 1


def test_a_jump_onto_the_next_tag_is_caught_by_its_code():
    detector = Detector(Target(markers=TAGS))
    for H in (view(), view(0.2), view(0.2, 0.2)):
        found = detector.detect(photograph(H, *TAGS))
        assert len(found.uv) >= 16 and worst_px(found, H) < 0.15


@pytest.mark.parametrize("size", [0.1, 0.027])
@pytest.mark.parametrize("delay", [1, 3, 5])
def test_a_newly_visible_tag_is_taken_up_within_five_frames(size, delay):
    new = Marker("36h11", 9, size, flat(0.1, -0.2))
    detector = Detector(Target(markers=(*TAGS[:2], new)))
    before, after = photograph(view(), *TAGS[:2]), photograph(view(), *TAGS[:2], new)
    if size < 0.1:  # only the prediction can bring this one
        assert 9 not in dict(search.find_markers(after, new.style, search.QUICK))
    assert all(len(detector.detect(before).uv) == 8 for _ in range(delay))
    found = [detector.detect(after) for _ in range(5)][-1]
    assert len(found.uv) == 12 and worst_px(found, view()) < 0.3


def test_a_tag_that_the_map_puts_out_of_view_is_found_by_the_next_sweep():
    detector = Detector(Target(markers=(*TAGS[:5], replace(TAGS[5], placement=flat(5.0)))))
    before, after = photograph(view(), *TAGS[:5]), photograph(view(), *TAGS)
    detector.detect(before)
    assert [len(detector.detect(after).uv) for _ in range(15)][-1] == 24
    assert detector.searches == 2


def test_every_window_is_soon_tried_but_only_one_in_a_frame(monkeypatch):
    frames, find = [], search.find_markers
    monkeypatch.setattr(search, "find_markers", lambda *a: frames[-1].append(a[2]) or find(*a))
    detector, gray = Detector(Target(markers=TAGS)), photograph(view(), TAGS[1])
    for _ in range(40):
        frames.append([])
        assert len(detector.detect(gray).uv) == 4
    windows = [[look.window for look in looks if look.complete] for looks in frames]
    assert max(map(len, windows)) == 1 and sorted(sum(windows[:5], [])) == [3, 13, 23]


@pytest.mark.parametrize("family", ["4x4_50", "5x5_100", "7x7_50", "25h9", "aruco_mip_36h12"])
def test_the_table_of_codes_is_what_opencv_draws(family):
    drawn = [aruco.upright_cells(family, i) for i in range(aruco.marker_count(family))]
    assert np.array_equal(aruco.all_upright_cells(family), drawn)


@pytest.mark.parametrize("level", [40, 128, 210])
def test_a_followed_tag_that_is_partly_covered_is_dropped_or_within_a_pixel(level):
    detector, gray = Detector(Target(markers=TAGS[1:2])), photograph(view(), TAGS[1])
    u, v = pixels(view(), TAGS[1].points)[2].astype(int)
    counts = []
    for reach in range(4, 24):
        found = detector.detect(cv2.circle(gray.copy(), (u + 30 - reach, v - 20), 18, level, -1))
        counts.append(len(found.uv))
        assert not counts[-1] or worst_px(found, view()) < 1
    assert counts[0] == 4 and counts[-1] == 0


def test_a_copy_of_a_followed_tag_puts_both_out_until_it_goes():
    detector, copy = Detector(Target(markers=TAGS)), replace(TAGS[0], placement=flat(0.2))
    detector.detect(photograph(view(), *TAGS[:2]))
    both = photograph(view(), *TAGS[:2], copy)
    assert [set(detector.detect(both).parts) for _ in range(12)][5:] == [{1}] * 7
    assert detector.duplicate_ids == [0]
    one = photograph(view(), *TAGS[:2])
    assert [set(detector.detect(one).parts) for _ in range(35)][-1] == {0, 1}


@pytest.mark.parametrize("gamma", [0.6, 2.2])
def test_a_cameras_gamma_does_not_change_a_tags_size(gamma):
    light = cv2.GaussianBlur((photograph(view(), *TAGS) / 255) ** gamma, (0, 0), 1)
    found = Detector(Target(markers=TAGS)).detect(np.uint8(255 * light ** (1 / gamma) + 0.5))
    assert len(found.uv) == 24 and worst_px(found, view()) < 0.12


def test_loose_tags_are_followed_beside_the_target_or_with_none():
    other = Marker("4x4_50", 3, 0.1, flat(0.0, -0.2))
    beside = Detector(Target(markers=TAGS[:2]), {"36h11": [3, 4], "4x4_50": None})
    alone = Detector(Target(), {"tag36h11": None})
    assert not len(alone.detect(photograph(view())).uv) and alone.why_lost is None
    for frame in range(10):
        H, shown = view(0.003 * frame), (*TAGS, other) if frame > 1 else TAGS[:2]
        gray = photograph(H, *shown)
        found = beside.detect(gray)
        assert set(found.parts) == {0, 1} and not len(alone.detect(gray).uv)
    assert [tag[:2] for tag in beside.loose_tags] == [("36h11", 3), ("36h11", 4), ("4x4_50", 3)]
    assert beside.ignored_ids == [2, 5] and alone.why_lost is None and not alone.ignored_ids
    for tag, (_, _, quad) in zip(TAGS, sorted(alone.loose_tags, key=lambda t: t[1]), strict=True):
        assert_allclose(quad, pixels(H, tag.points), atol=0.15)
    reported = [("tf36h11", tag.id, pixels(H, tag.points)) for tag in TAGS[1:4]]
    assert set(beside.from_tags(reported).parts) == {1} and beside.ignored_ids == [2]
    assert [tag[:2] for tag in beside.loose_tags] == [("36h11", 3)]


@pytest.mark.parametrize(
    "optics, range_m, family",
    [(BARREL, 0.22, "36h11"), (FISHEYE, 0.15, "36h11"), (FISHEYE, 0.2, "standard41h12")],
)
def test_a_close_tags_bent_edges_are_found_and_followed(optics, range_m, family):
    if why := aruco.unreadable(family):
        pytest.skip(why)
    tag = Marker(family, 4, 0.1 if aruco.outer_cells(family) else 0.16, flat())
    detector = Detector(Target(markers=(tag,)))
    turn, shift = approach(optics, tag, range_m, 3.8)
    for frame in range(3):
        shift = shift + (0.0005, 0, 0.0005)
        found = detector.detect(picture(optics, tag, turn, shift, frame, gamma=2.2))
        assert_allclose(found.uv, optics.pixels(tag.points, turn, shift), atol=0.25)
    assert detector.searches == 1


def test_many_fast_tags_are_followed_once_their_speed_is_known():
    many = [Marker("36h11", i, 0.08, flat(0.15 * (i % 4 - 1.5), 0.15 * (i // 4))) for i in range(8)]
    detector = Detector(Target(markers=tuple(many)))
    for frame in range(8):
        H = view(0.025 * (frame - 4))
        found = detector.detect(photograph(H, *many))
        assert len(found.uv) == 32 and worst_px(found, H) < 0.2
    assert detector.searches == 2
