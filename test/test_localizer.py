"""A Localizer on short simulated drives and on a real one. The benchmark has the long trials."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from robots import EPOCH_S, recorded, rig_errors, run, simulated, started
from scene import room

from camera_decomp import Calibration, CameraDecompError, Detector, Localizer
from camera_decomp.formats.cameras.rig import load_rig, save_rig
from camera_decomp.geometry.lens import Lens
from camera_decomp.geometry.rotations import (
    quaternion_xyzw,
    rotation_from_vector,
    rotation_from_xyzw,
)
from camera_decomp.localization import twists
from camera_decomp.localization.hypothesis import Event, RobotHypothesis
from camera_decomp.localization.mixture import Mixture
from camera_decomp.localization.motion import STILL
from camera_decomp.sim.robot import Drive, Upsets
from camera_decomp.sim.room import RoomWalk, TagReader

SEED, UPRIGHT = 0, (0, 0, 0, 1)
BODY_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


@cache
def plain():
    return simulated(Drive(SEED, 45.0))


@cache
def learned():
    return run(plain())


def part(recording, start_s=0.0, end_s=math.inf, change=lambda event: event):
    """The events of a span, each changed or, for None, left out."""
    events = (change(e) for e in recording.events if start_s <= e[1] - EPOCH_S < end_s)
    return replace(recording, events=[event for event in events if event is not None])


def resumed(recording, cameras=None):
    """Run from the rig that the plain drive learned, which keeps these drives short."""
    return run(recording, cameras, started(recording, cameras, learned().localizer.rig()))


def upset(end_s, cameras=("front", "rear"), **upsets):
    return simulated(Drive(SEED, end_s, cameras, Upsets(**upsets)))


def assert_recovered(drive, within_m=0.06):
    assert not drive.gross.any() and drive.distances[-1] < within_m
    assert math.sqrt(drive.covariances[-1].trace()) < 2 * within_m


def code(localizer, name, now_s=None):
    return localizer.statuses(now_s)[name].verdict.code


def test_it_learns_the_rig_and_gives_a_pose_at_every_moment():
    drive = learned()
    assert_recovered(drive, 0.03)
    assert np.isfinite(drive.distances[25:]).all() and drive.inside() > 0.85
    assert (rig_errors(plain(), drive.localizer) < (0.5, 0.008)).all()
    for name, camera in drive.localizer.rig().cameras.items():
        assert camera.lens.K[0, 0] == pytest.approx(plain().true_cameras[name][3][0, 0], rel=0.01)
    statuses = drive.localizer.statuses()
    assert not any(status.verdict.level for status in statuses.values())
    assert statuses["odometry"].values["kind"] == "wheels"
    pose = drive.localizer.estimate()
    _, _, position, xyzw = [event for event in plain().events if event[0] == "odometry"][-1]
    R, shift = pose.map_from_odom
    assert_allclose([R @ position + shift, *R @ rotation_from_xyzw(xyzw)], [pose.center, *pose.R])


def test_a_saved_rig_makes_the_first_second_sharp(tmp_path):
    save_rig(tmp_path / "rig.yaml", learned().localizer.rig())
    start = part(plain(), 0, 1)
    drive = run(start, None, started(start, None, load_rig(tmp_path / "rig.yaml")))
    assert not drive.gross.any()
    assert drive.covariances[-1, 0, 0] < learned().covariances[49, 0, 0] / 25


def test_asking_changes_nothing():
    localizer = started(plain())
    for kind, stamp, *values in part(plain(), 0, 5).events:
        if kind == "odometry":
            localizer.add_odometry(stamp, *values)
        else:
            localizer.add_corners(kind, stamp, *values)
    assert (localizer.estimate().covariance[:2, :2] == learned().covariances[249]).all()


def test_the_covariance_grows_while_blind_and_a_silent_camera_is_named():
    drive = resumed(
        part(plain(), 0, 14, lambda e: e if e[0] == "odometry" or e[1] < 1008 else None)
    )
    areas = np.linalg.det(drive.covariances[450::50])
    assert (np.diff(areas) > 0).all() and not drive.gross.any()
    statuses = drive.localizer.statuses()
    assert statuses["pose"].values["blind_s"] > 5.5 and statuses["pose"].verdict.code == "blind"
    assert statuses["camera rear"].verdict.code == "silent"
    assert code(drive.localizer, "odometry", EPOCH_S + 20) == "odometry_silent"


def test_a_misread_id_moves_nothing():
    markers, frames = Drive(SEED, 1.0).target.markers, iter(range(10**6))

    def misread(event):
        if event[0] != "front" or len(event[2]) != 4 or (number := next(frames)) % 7:
            return event
        other = (event[5][0] + 1 + number % 25) % 26
        return *event[:2], markers[other].points, *event[3:5], np.full(4, other), event[6]

    drive = resumed(part(plain(), 0, 10, misread))
    assert np.nanmax(drive.distances[150:]) < 0.1 and next(frames) > 50
    assert_recovered(drive)
    assert not drive.localizer.distrusted


def test_a_slip_is_taken_back():
    drive = resumed(upset(16.0, slip_s=9.0))
    assert_recovered(drive)
    assert ("odometry", "slipped") in drive.codes and not drive.localizer.distrusted


def test_a_slip_straight_ahead_before_one_tag_is_not_taken_for_a_change_of_delay():
    """Either would explain the jump, and the slip is far the likelier."""
    recording, start_s = part(plain(), 19.5, 37.5), EPOCH_S + 33.5
    *_, turn = next(e for e in recording.events if e[0] == "odometry" and e[1] > start_s)

    def slipped(event):
        ahead_m = np.clip(event[1] - start_s, 0, 0.3) * rotation_from_xyzw(turn)[:, 0]
        return (*event[:2], event[2] + ahead_m, event[3]) if event[0] == "odometry" else event

    drive = resumed(part(recording, change=slipped), ["front"])
    assert drive.distances[-1] < 0.05 and code(drive.localizer, "camera front") != "relearning"


def test_a_slip_stays_covered_while_a_camera_is_blamed_for_one_tag():
    known = RobotHypothesis.at(learned().localizer._fusion.state)
    ahead = known.state.pose @ twists.exp(np.array([0, 0, 0, 0.3, 0, 0]))
    slipped = known.restarted(known.state.placed(ahead, known.state.covariance[:6, :6]))

    def sigma_m(staked):
        mixture = Mixture()
        mixture.keep(
            [
                replace(known.noting(Event("lens", 0, 50.0, 0)), staked=staked),
                replace(slipped.noting(Event("slip", 0, 50.0, 1)), staked=staked, cost=20.0),
            ]
        )
        return math.sqrt(mixture.pose_after(STILL, 50.0, 0.0, False)[1][:2, :2].trace())

    assert sigma_m(frozenset({3})) > 0.3 / 2.5
    assert sigma_m(frozenset()) < 0.03  # once another tag has fitted


def test_being_carried():
    drive = resumed(upset(24.0, carried_s=7.0))
    assert_recovered(drive)
    assert np.nanmax(drive.distances) > 3 and ("pose", "carried") in drive.codes


def test_a_moved_tag_is_covered_and_then_named():
    drive = resumed(upset(38.0, ("front",), moved_tag=2), ["front"])  # it is seen alone, at 26 s
    assert_recovered(drive)
    assert drive.codes["pose", "disputed"] < drive.codes["map", "tag_moved"]
    assert drive.localizer.distrusted == {2}
    assert "tag 2:" in drive.localizer.statuses()["map"].verdict.message


def test_the_one_tag_that_placed_the_robot_may_have_moved_unless_it_is_the_whole_map():
    recording = simulated(Drive(210, 6.0, ("front",), Upsets(moved_tag=15)))  # alone until 4.5 s
    drive = run(recording)
    assert drive.distances[220] > 0.3 and not drive.gross.any()
    alone = run(replace(part(recording, 0, 4.5), part_names=("dock",)))
    assert np.linalg.det(alone.covariances[220]) < np.linalg.det(drive.covariances[220]) / 2


def test_a_knocked_camera_is_named():
    drive = resumed(upset(22.0, knock_s=12.0))
    assert_recovered(drive)
    assert [code(drive.localizer, f"camera {n}") for n in ("front", "rear")] == [
        "knocked",
        "learned",
    ]


@pytest.mark.parametrize(
    ("turn", "shift", "back_s", "expected"),
    [
        (0, 0.3, 0, "jumped"),
        (2, 7, 0, "restarted"),
        (0, 0, 100, "clock_back"),
        (2, 7, 100, "clock_back"),
    ],
)
def test_odometry_that_is_upset(turn, shift, back_s, expected):
    R = rotation_from_vector(np.array([0.0, 0, turn]))

    def upset(event):
        kind, stamp, *values = event
        if kind == "odometry":
            values = (
                R @ values[0] + (shift, 0, 0),
                quaternion_xyzw(R @ rotation_from_xyzw(values[1])),
            )
        return kind, stamp - back_s, *values

    localizer = resumed(part(plain(), 0, 4)).localizer
    later = part(plain(), 4, 9, upset)
    later.truth = plain().truth - np.eye(8)[0] * back_s
    drive = run(later, None, localizer)
    assert_recovered(drive)
    assert ("odometry", expected) in drive.codes


@pytest.mark.parametrize("wrong_m", [0, 6])
def test_an_initial_pose_is_used_until_the_tags_overrule_it(wrong_m):
    localizer, truth = started(plain(), None, learned().localizer.rig()), plain().truth[0]
    localizer.set_initial_pose(truth[1:4] + (0, wrong_m, 0), truth[4:], np.zeros((6, 6)))
    drive = run(part(plain(), 0, 9), None, localizer)
    assert drive.distances[0] == pytest.approx(wrong_m, abs=1e-6) and drive.distances[-1] < 0.06
    assert not drive.gross[25:].any() and not localizer.distrusted


def test_odometry_that_leaves_the_floor_is_told_from_wheels():
    def bobbing(event):
        lift = 0, 0, 0.01 * math.sin(event[1])
        return (*event[:2], event[2] + lift, event[3]) if event[0] == "odometry" else event

    drive = resumed(part(plain(), 0, 9, bobbing))
    assert_recovered(drive)
    assert code(drive.localizer, "odometry") == "free"


def test_a_wrong_calibration_and_a_skewed_picture_are_named():
    drive = Drive(SEED, 20.0)
    front, rear = (camera.lens for camera in drive.cameras.values())
    sheared = Lens(rear.K + np.outer((1, 0, 0), (0, 0.03 * rear.K[0, 0], 0)), rear.D)
    drive.cameras["rear"] = replace(drive.cameras["rear"], lens=sheared)
    recording = simulated(drive)
    recording.calibrations["front"] = Calibration((1280, 720), front.K * (1.1, 1.1, 1), front.D)
    statuses = run(recording).localizer.statuses()
    assert statuses["camera front"].verdict.code == "wrong_calibration"
    assert [statuses[f"skew {name}"].verdict.level > 0 for name in drive.cameras] == [False, True]
    assert statuses["skew rear"].values["delta_pooled_deg"] == pytest.approx(1.72, abs=0.6)


def test_a_view_with_depth_gives_its_own_delta():
    K, localizer = np.array([[800.0, 0, 640], [0, 800, 360], [0, 0, 1]]), Localizer(["eye"])
    localizer.set_mount("eye", (0, 0, 0), quaternion_xyzw(BODY_FROM_OPTICAL))
    localizer.set_calibration("eye", Calibration((1280, 720), K))
    square = np.array([[0, 1, 1], [0, -1, 1], [0, -1, -1], [0, 1, -1]]) * 0.1
    xyz = np.vstack([square + at for at in [(1, 0.4, 0.2), (1.5, -0.6, 0.3), (2, 0, -0.5)]])
    K[0, 1] = 800 * math.tan(math.radians(0.2))
    uv = Lens(K, np.zeros(5)).project(xyz @ BODY_FROM_OPTICAL)
    for step in range(8):
        localizer.add_odometry(step / 5, (0, 0, 0), UPRIGHT)
        localizer.add_corners("eye", step / 5, xyz, uv, None, np.repeat([0, 1, 2], 4))
    values = localizer.statuses()["skew eye"].values
    assert 0 < values["delta_deg"] < 0.3 and values["delta_sigma_deg"] < 1


@pytest.mark.parametrize(
    ("turn", "expected"),
    [(BODY_FROM_OPTICAL.T, "frame_not_optical"), (np.diag([-1.0, 1, -1]), "inconsistent")],
)
def test_a_mount_that_is_far_out_gives_no_pose(turn, expected):
    position, xyzw = plain().mounts["front"]
    mount = position, quaternion_xyzw(rotation_from_xyzw(xyzw) @ turn)
    drive = run(replace(part(plain(), 0, 8), mounts={"front": mount}))
    assert code(drive.localizer, "pose") == expected and np.isnan(drive.distances[-50:]).all()


def test_stamps_on_another_clock_a_mount_that_moves_and_another_robots_rig():
    late = run(
        part(plain(), 0, 1, lambda e: e if e[0] == "odometry" else (e[0], e[1] + 37, *e[2:]))
    )
    assert code(late.localizer, "camera front") == "another_clock"
    assert np.isnan(late.distances).all()

    position, xyzw = plain().mounts["front"]
    localizer = run(part(plain(), 0, 1)).localizer
    localizer.set_mount("front", position + 0.01, xyzw)
    assert code(localizer, "camera front") == "mount_moves"

    rig = learned().localizer.rig()
    with pytest.raises(CameraDecompError, match="another robot's"):
        Localizer(["mast"], rig)
    rig = replace(rig, cameras={"front": rig.cameras["rear"]})
    drive = run(part(plain(), 0, 1), None, started(plain(), None, rig))
    assert code(drive.localizer, "camera front") == "another_rig" and not drive.gross.any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda it: it.add_odometry(0, (math.nan, 0, 0), UPRIGHT), "holds NaN"),
        (lambda it: it.add_odometry(0, (0, 0, 0), (0, 0, 0, 0)), "unit quaternion"),
        (lambda it: it.add_odometry(math.inf, (0, 0, 0), UPRIGHT), "in seconds"),
        (lambda it: it.add_corners("side", 0, [], []), "use one of front"),
        (lambda it: it.add_corners("front", 0, [], []), "call set_mount"),
        (lambda it: it.add_corners("front", 0, np.eye(3), np.eye(3)[:, :2], parts=[0]), "one part"),
        (lambda it: it.set_initial_pose((0, 0, 0), UPRIGHT, -np.eye(6)), "negative variance"),
        (lambda it: it.rig(), "nothing has been learned"),
        (lambda it: Localizer(["a", "a"]), "named once"),
    ],
)
def test_bad_calls_are_refused(call, words):
    with pytest.raises(CameraDecompError, match=words):
        call(Localizer(["front"]))


def test_nonsense_corners_do_no_harm():
    random = np.random.default_rng(0)

    def spoiled(event):
        if event[0] == "odometry" or not len(event[2]) or random.random() < 0.8:
            return event
        xyz, uv = event[2:4]
        kinds = [
            (xyz, random.uniform(0, 700, uv.shape)),
            (xyz, uv * math.nan),
            (xyz, uv * 1e6),
            (xyz, uv[::-1]),
            (0 * xyz, uv),
            (xyz * (1, 0, 0), uv),
        ]
        return *event[:2], *kinds[random.integers(len(kinds))], *event[4:]

    assert_recovered(resumed(part(plain(), 0, 9, spoiled)))


def test_a_real_robot_whose_stamps_are_half_a_second_out(shared):
    drive = run(recorded(shared / "robot" / "yard"))
    assert drive.inside() > 0.9 and not drive.gross.any() and np.isfinite(drive.distances[5:]).all()
    # TagSLAM's headings follow the odometry's by about this much.
    assert -0.6 < drive.localizer.rig().cameras["fisheye"].stamp_offset_s < -0.3
    assert code(drive.localizer, "camera fisheye") != "knocked"


def test_a_first_view_of_many_tags_gives_a_covariance():
    """The prior is vaguest then, and the update's matrices are at their largest."""
    truth, sim = room(0)
    sim.path = RoomWalk(100, speed_m_s=0.5, sway=0, pan=0.3)
    detector, reader, localizer = Detector(truth), TagReader(truth, sim), Localizer(["front"])
    localizer.set_mount("front", (0, 0, 0), quaternion_xyzw(BODY_FROM_OPTICAL))
    for step in range(12):
        R, center = sim.path.pose(step / 10)
        localizer.add_odometry(step / 10, center, quaternion_xyzw(R.T @ BODY_FROM_OPTICAL.T))
        seen = detector.from_tags(reader.read(step / 10))
        localizer.add_corners("front", step / 10, *seen, sim.image_size, seen.parts)
        if step > 2:
            assert len(seen.uv) >= 16 and np.linalg.eigvalsh(localizer.estimate().covariance)[0] > 0
