"""The survey of a robot's drive, and the frames that a map can be given."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from drives import centers, errors_m, local_sigmas_off, logged, on_map
from numpy.testing import assert_allclose
from robots import run, simulated
from scipy import sparse

from camera_decomp import Calibration, CameraDecompError, load_target
from camera_decomp.cli.main import main
from camera_decomp.cli.survey_report import report
from camera_decomp.formats.cameras.rig import load_rig
from camera_decomp.geometry.rotations import rotation_from_vector
from camera_decomp.sim.robot import Drive, Upsets
from camera_decomp.survey import site
from camera_decomp.survey.drive.elimination import Elimination
from camera_decomp.survey.drive.mapping import DriveMapping
from camera_decomp.survey.surveyor import Measures, survey
from camera_decomp.targets.target import Target

SECONDS, WITHIN_M = 50.0, 0.006 * 26


@pytest.fixture(scope="module")
def drive():
    return Drive(3, SECONDS, upsets=Upsets(slip_s=20.0))


@pytest.fixture(scope="module")
def recording(drive):
    return simulated(drive)


def surveyed(recording, drive, **options):
    collector, log = logged(recording, drive.target)
    return survey(collector, log=log, **options)


def with_pixels(recording, change):
    """`change` takes a frame's time, its parts and its pixels, and may alter those."""
    events = []
    for event in recording.events:
        if event[0] != "odometry":
            name, stamp, xyz, uv, size, parts, sigmas = event
            change(stamp - recording.truth[0, 0], parts := parts.copy(), uv := uv.copy())
            event = name, stamp, xyz, uv, size, parts, sigmas
        events.append(event)
    return replace(recording, events=events)


def test_a_drive_links_tags_that_no_view_shows_together(drive, recording):
    found, truth = surveyed(recording, drive), centers(drive.built)
    sightings = np.bincount(np.concatenate([e[5][::4] for e in recording.events if len(e) > 4]))
    assert {*np.flatnonzero(sightings >= 10)} <= {*centers(found.target)}
    assert len(found.target.markers) > 10 and not found.findings.warnings
    assert errors_m(found.target, truth).max() < min(WITHIN_M, 3 * found.bend_m)
    assert local_sigmas_off(found.target, drive.built).max() < 3
    assert "Drive again for more views of tag" in report(found)
    heights = [tag.placement.center[2] - truth[tag.id][2] for tag in found.target.markers]
    assert np.abs(heights).max() < 0.06  # z is up from the floor
    for name, camera in drive.cameras.items():
        assert found.rig.cameras[name].stamp_offset_s == pytest.approx(-camera.late_s, abs=0.01)
        assert found.rig.cameras[name].spread_px == pytest.approx(camera.spread_px, abs=0.07)
    start = replace(recording, events=recording.events[:1200])
    located = run(on_map(start, drive.target, found.target, truth))
    assert np.median(located.distances[located.scored(5.0)]) < 0.1


def test_a_size_a_copy_and_a_calibration_that_are_wrong_are_each_named(drive, recording):
    def spoil(_, parts, uv):
        parts[parts == 13] = 10
        if (own := parts == 4).any():
            uv[own] += (uv[own] - uv[own].mean(axis=0)) * -0.1

    lens = drive.cameras["front"].lens
    long = Calibration((1280, 720), lens.K * [[1.06, 1, 1], [1, 1.06, 1], [1, 1, 1]], lens.D)
    found = surveyed(replace(with_pixels(recording, spoil), calibrations={"front": long}), drive)
    size, calibration = found.findings.warnings
    assert size.startswith("tag 4 is of another size") and "of front does not fit" in calibration
    assert {tag.id: tag.size_m for tag in found.tags}[4] == pytest.approx(0.9 * 0.1651, rel=0.015)
    assert [(e.id, e.code) for e in found.findings.left_out if e.code != "rare"] == [(10, "twice")]
    assert errors_m(found.target, centers(drive.built)).max() < WITHIN_M


def test_a_tag_that_moves_is_left_out(drive, recording):
    def sway(time_s, parts, uv):
        if (own := parts == 4).any():
            uv[own, 0] += 1.5 * np.ptp(uv[own, 1]) * np.sin(time_s / 2)

    found = surveyed(with_pixels(recording, sway), drive)
    assert [(e.id, e.code) for e in found.findings.left_out if e.code != "rare"] == [(4, "moved")]
    assert errors_m(found.target, centers(drive.built)).max() < WITHIN_M


def test_known_places_and_a_tape_fix_the_frame_and_the_scale(drive, recording):
    collector, log = logged(recording, drive.target)
    solved, truth = DriveMapping(collector, log, bool).solve(), centers(drive.built)
    true = np.array([truth[collector.parts[number].id] for number in solved.numbers])
    solved = solved.moved(rotation_from_vector(np.array([0, 0, 2.0])), np.array([5, 6, 0]), 1.03)

    def fitted(*measures):
        return site.fitted_to(solved, collector.parts, Measures(*measures), np.zeros(3))

    assert_allclose(fitted({0: truth[0][:2], 13: truth[13]}).center, true, atol=WITHIN_M)
    taped = fitted({}, {(0, 4): np.linalg.norm(truth[0] - truth[4])})
    assert taped.scale == pytest.approx(1, abs=0.006)
    with pytest.raises(CameraDecompError, match="m apart by their size, and 9.000 m"):
        fitted({}, {(0, 4): 9.0})
    with pytest.raises(CameraDecompError, match=r"the z of --known 5 is 0\.[89]"):
        fitted({i: truth[i] + (0, 0, 0.9 * (i == 5)) for i in (0, 4, 5, 13, 12)})
    with pytest.raises(CameraDecompError, match="tag 99, is not among"):
        fitted({0: (0, 0), 99: (1, 1)})


def test_a_bag_gives_a_map_in_the_robots_own_frame_and_a_rig(tmp_path, monkeypatch, capsys):
    pytest.importorskip("rosbags")
    import robot_messages as say

    monkeypatch.chdir(tmp_path)
    drive, records = Drive(3, 25.0), []
    for step, record in enumerate(say.journey(drive, 25.0, say.detections)):
        if step % 20 == 0:  # a localiser that starts 2 m out
            (R, at), (odom_R, odom_at) = drive.pose(step / 40), drive.odometry(step / 40)
            shift = at - R @ odom_R.T @ odom_at + (2.0 * (step < 150), 0, 0)
            link = say.link(step / 40, "map", "odom", R @ odom_R.T, shift)
            records.append(say.record("/tf", say.TF, [link]))
        records.append(record)
    bag = say.robot_bag(tmp_path / "bag", say.preamble(drive) + records)
    words = ["survey", str(bag), "--tag-size", "0.1651"]
    assert main([*words, "--frame", "map", "-o", "m.fmap", "--save-rig", "rig.yaml", "--json"]) == 0
    found, truth = centers(load_target("m.fmap")), centers(drive.built)
    assert len(found) >= 8 and list(json.loads(capsys.readouterr().out)["cameras"]) == [
        *drive.cameras
    ]
    assert_allclose([*found.values()], [truth[number] for number in found], atol=WITHIN_M)
    assert list(load_rig("rig.yaml").cameras) == [*drive.cameras]
    before = (tmp_path / "m.fmap").read_bytes()
    for flags, cause in [
        (["--frame", "site"], "does not join site to odom"),
        (["--save-rig", "r.yaml", "--base-frame", "body"], "body is not in TF"),
    ]:
        assert main([*words, "-o", "m.fmap", *flags]) == 1
        assert cause in capsys.readouterr().err and (tmp_path / "m.fmap").read_bytes() == before


def test_a_drive_extends_a_known_map(drive, recording):
    known = [replace(drive.built.markers[i], position_sigma=None) for i in (0, 12)]
    start = replace(recording, events=recording.events[:2000])
    collector, log = logged(start, drive.target, known=Target(markers=tuple(known)))
    found, truth = centers(survey(collector, log=log).target), centers(drive.built)
    assert len(found) >= 8
    assert_allclose([*found.values()], [truth[number] for number in found], atol=2 * WITHIN_M)


@pytest.mark.trial
def test_the_real_drones_map_is_near_tagslams(shared, tmp_path):
    pytest.importorskip("rosbags")
    folder, output = shared / "robot" / "drone", tmp_path / "map.yaml"
    assert main(["survey", str(folder / "bag"), "--tag-size", "0.15", "-o", str(output)]) == 0
    errors = errors_m(load_target(output), centers(load_target(folder / "map.yaml")))
    assert len(errors) >= 19 and np.median(errors) < 0.06
    assert yaml.safe_load(output.read_text())["version"] == 1


def test_elimination_agrees_with_dense_algebra():
    random, count, shared = np.random.default_rng(0), 140, 9
    rows = np.zeros((14 * count, 6 * count + shared + 1))
    for pose in range(count):
        own = slice(14 * pose, 14 * pose + 14)
        columns = np.r_[
            6 * pose : 6 * min(pose + 2, count), -shared - 1 : -shared + 2, -2 - pose % 6, -1
        ]
        rows[own, columns] = random.normal(size=(14, len(columns)))
    normal = rows.T @ rows
    whole, found = (
        np.linalg.inv(normal[:-1, :-1]),
        Elimination(sparse.csr_matrix(normal), count, np.ones(shared, bool)),
    )
    covariance = found.covariance()
    assert_allclose(found.step(), whole @ normal[:-1, -1], atol=1e-9)
    assert_allclose(covariance[-shared:, -shared:], whole[-shared:, -shared:], atol=1e-9)
    for pose, motion in enumerate(found.motion_covariances(covariance)):
        own = np.r_[6 * pose : 6 * pose + 12, 6 * count : 6 * count + 3]
        assert_allclose(motion, whole[np.ix_(own, own)], atol=1e-9)
    some = rows[14 * 126 : 14 * 130]
    explained = found.explained(sparse.csr_matrix(some), covariance)
    assert pose == count - 2
    assert_allclose(explained, some[:, :-1] @ whole @ some[:, :-1].T, atol=1e-9)
