"""camera-decomp localize, on bags of a simulated robot."""

import csv
import json
import math
import shlex

import cv2
import numpy as np
import pytest
import yaml
from manual import blocks, section
from numpy.testing import assert_allclose

from camera_decomp import Detector, load_target
from camera_decomp.cli.main import main
from camera_decomp.pipeline.target_loader import save_target
from camera_decomp.sim.filming import robot_renderer
from camera_decomp.sim.robot import Drive

pytest.importorskip("rosbags")
import robot_messages as say  # noqa: E402


@pytest.fixture
def drive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drive = Drive(0, 10.0)
    save_target("map.yaml", drive.target)
    return drive


@pytest.fixture
def localize(tmp_path, capsys):
    """Returns the exit code, the rows and the notes."""

    def run(records, *flags):
        bag = say.robot_bag(tmp_path / f"bag{len(list(tmp_path.iterdir()))}", records)
        code = main(["localize", str(bag), "--target", "map.yaml", "--json", *flags])
        out, err = capsys.readouterr()
        return code, json.loads(out or "[]"), err

    return run


def assert_honest(drive, rows):
    located = [row for row in rows if row["center"]]
    assert len(located) > len(rows) / 2
    for row in located:
        error = (row["center"] - drive.pose(row["stamp"] - say.EPOCH_S)[1])[:2]
        assert error @ np.linalg.solve(np.array(row["covariance"])[:2, :2], error) < 25


def test_detections_give_a_row_for_each_odometry_transform_and_every_file(drive, localize):
    records = say.preamble(drive) + say.journey(drive, 6, say.detections)
    files = "--csv", "p.csv", "--tum", "p.tum", "--plot", "p.png", "--save-rig", "rig.yaml"
    code, rows, notes = localize(records, *files)
    assert code == 0 and "front (/front/detections), rear (/rear/detections)" in notes
    assert_allclose([row["stamp"] for row in rows], say.EPOCH_S + np.arange(120) / 20)
    assert rows[0]["reason"] and rows[0]["center"] is rows[0]["covariance"] is None
    assert list(rows[-1]) == ["stamp", "center", "quaternion_xyzw", "covariance", "reason"]
    assert_honest(drive, rows)
    last = rows[-1]
    assert_allclose(
        np.loadtxt("p.tum")[-1],
        [last["stamp"], *last["center"], *last["quaternion_xyzw"]],
        atol=1e-8,
    )
    with open("p.csv") as table, open("rig.yaml") as rig:
        assert float(list(csv.DictReader(table))[-1]["center_x"]) == last["center"][0]
        assert list(yaml.safe_load(rig)["cameras"]) == ["front", "rear"]
    assert cv2.imread("p.png").std() > 10

    # What comes later changes no earlier pose.
    cut = localize(records[:150])[1]
    assert 50 < len(cut) < 100 and cut == rows[: len(cut)]
    code, again, _ = localize(records, "--rig", "rig.yaml", "--camera", "front")
    assert code == 0 and again[-1] != last
    assert_honest(drive, again)


def test_the_manuals_commands_run(drive, tmp_path):
    records = say.preamble(drive) + say.journey(drive, 1, say.detections)
    say.robot_bag(tmp_path, records).rename("drive")
    lines = blocks(section("cli", "localize"), "sh")[0].splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0, 0]


def test_images_give_the_poses_of_their_correspondences(localize, drive):
    drive = Drive(0, 10.0, ("front",))
    renderer, detector = robot_renderer(drive, "front"), Detector(load_target("map.yaml"))
    pictures = {}

    def image(drive, name, time_s):
        pictures[time_s] = renderer.render(max(time_s - drive.cameras[name].late_s, 0))
        return say.image(name, time_s, pictures[time_s])

    def cloud(drive, name, time_s):
        found = detector.detect(pictures[time_s])
        return say.cloud(name, time_s, *found, (1280, 720), found.parts, found.sigmas)

    # With no CameraInfo, the images' own frame and size are enough.
    rows = localize([say.mounts(drive), *say.journey(drive, 1.5, image)])[1]
    assert_honest(drive, rows)
    assert rows == localize(say.preamble(drive) + say.journey(drive, 1.5, cloud))[1]


def test_a_detector_in_its_own_namespace_a_footprint_and_a_recorded_localiser(drive, localize):
    def detections(drive, name, time_s):
        return say.detections(drive, name, time_s, f"/apriltag_{name}/detections")

    records = say.preamble(drive) + say.journey(drive, 2, detections)
    expected = localize(records)[1]
    changed = [say.record("/tf_static", say.TF, [say.link(0, "base_footprint", "base_link")])]
    times = iter(np.arange(40) / 20)
    for record in records:
        if record[0] == "/tf":
            time_s = next(times)
            links = [
                say.link(time_s + 1, "map", "odom", position=(9, 9, 0)),
                say.link(time_s, "/odom", "base_footprint", *drive.odometry(time_s)),
                say.link(time_s, "base_link", "wheel", position=(math.nan, 0, 0)),
            ]
            record = say.record("/tf", say.TF, links)
        changed.append(record)
    code, rows, notes = localize(changed)
    assert code == 0 and rows == expected and "front (/apriltag_front/detections)" in notes
    assert "dropped 40 on /tf" in notes and "base_link -> wheel holds NaN" in notes


def without(records, topic):
    return [record for record in records if record[0] != topic]


def in_frame(drive, records, frame):
    return [say.info(drive, "front", frame), *without(records, "/front/camera_info")]


def with_no_optical_frame(drive):
    R, position = drive.cameras["front"].urdf
    body = say.link(0, "base_link", "front_optical", R @ say.BODY_FROM_OPTICAL.T, position)
    return [
        say.record("/tf_static", say.TF, [body]),
        say.info(drive, "front"),
        *say.journey(drive, 3),
    ]


NAN_MOUNT = [say.link(0, "base_link", "front_optical", position=(math.nan, 0, 0))]
FAULTS = {
    "it has no /tf": lambda d, r: (without(r, "/tf"), []),
    "odometry is not in TF": lambda d, r: (r, ["--odom-frame", "odometry"]),
    "lens is not in TF": lambda d, r: (in_frame(d, r, "lens"), []),
    "set the driver's frame_id to front_optical": lambda d, r: (in_frame(d, r, "front_link"), []),
    "not the optical one": lambda d, r: (with_no_optical_frame(d), []),
    "holds NaN": lambda d, r: ([say.record("/tf_static", say.TF, NAN_MOUNT), *r[1:]], []),
    "choose with --camera:\n  front": lambda d, r: (r, ["--camera", "left"]),
    "give each its own name": lambda d, r: (r, ["--odom-frame", "map"]),
    "it holds no images": lambda d, r: (without(r, "/front/detections"), []),
    "clock": lambda d, r: (
        r[:2] + say.journey(d, 5, lambda *frame: say.corners(*frame, clock_s=500.0)),
        [],
    ),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_is_named_and_no_file_is_touched(drive, localize, tmp_path, words):
    drive = Drive(0, 10.0, ("front",))
    records, flags = FAULTS[words](
        drive, say.preamble(drive) + say.journey(drive, 1, say.detections)
    )
    (tmp_path / "p.tum").write_text("kept")
    code, rows, notes = localize(records, "--tum", "p.tum", *flags)
    assert code == 1 and words in notes.split("camera-decomp: ")[1]
    assert not any(row["center"] for row in rows) and (tmp_path / "p.tum").read_text() == "kept"


def test_another_robots_rig_is_named_and_moves_no_pose(drive, localize, tmp_path):
    records = say.preamble(drive) + say.journey(drive, 1, say.detections)
    mount = {"position": [0, 0, 2], "quaternion_xyzw": [0, 0, 0, 1]}
    for name in ("mast", "front"):
        rig = {"version": 1, "cameras": {name: mount}}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(rig))
    code, rows, notes = localize(records, "--rig", "mast.yaml")
    assert (code, rows) == (1, []) and "another robot's, with the cameras mast" in notes
    code, rows, notes = localize(records, "--rig", "front.yaml")
    assert code == 0 and "camera front: the rig file is not used" in notes
    assert rows == localize(records)[1]


@pytest.mark.parametrize(
    "flags",
    [
        "--save-rig map.yaml",
        "--csv link.yaml",
        "--tum recording/metadata.yaml",
        "--csv recording/recording.mcap",
        "--rig rig.yaml --save-rig ./rig.yaml",
        "--csv out --tum out",
    ],
)
def test_no_output_replaces_an_input_or_another_output(drive, tmp_path, flags):
    say.robot_bag(tmp_path, say.preamble(drive) + say.journey(drive, 0.5))
    (tmp_path / "link.yaml").symlink_to("map.yaml")
    (tmp_path / "rig.yaml").write_text("version: 1")
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    with pytest.raises(SystemExit, match="2"):
        main(["localize", "recording", "--target", "map.yaml", *flags.split()])
    assert {file: file.read_bytes() for file in tmp_path.rglob("*.*")} == before


def test_a_real_recording(shared, capsys):
    yard = shared / "robot" / "yard"
    assert main(["localize", str(yard / "bag"), "--target", str(yard / "map.yaml"), "--json"]) == 0
    out, notes = capsys.readouterr()
    assert "stamp offset -" in notes.splitlines()[-1]
    rows = json.loads(out)
    assert len(rows) == 115 and sum(row["center"] is not None for row in rows) > 100
