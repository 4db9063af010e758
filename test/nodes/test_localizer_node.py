"""localizer_node, sent the very bytes that a bag would hold."""

import json
import math
import sys

import cv2
import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from harness import ERROR, OK, STALE, WARN, position, rotation
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav_msgs.msg import Path
from numpy.testing import assert_allclose
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, PointCloud2
from std_msgs.msg import String
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from camera_decomp.cli.main import main
from camera_decomp.geometry.rotations import rotation_from_vector
from camera_decomp.localization.results import RobotPose
from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros.io.detector_link import DetectorEnd
from camera_decomp.ros.io.map_to_odom import MapToOdom, OdometryClock
from camera_decomp.ros.io.message_builders import time_message
from camera_decomp.ros.io.tf_watch import STATIC_QOS
from camera_decomp.sim.robot import Drive

pytest.importorskip("rosbags")
import robot_messages as say  # noqa: E402

KINDS = {
    say.TF: TFMessage,
    say.INFO: CameraInfo,
    say.CLOUD: PointCloud2,
    say.POSE: PoseWithCovarianceStamped,
}


class Robot:
    """`step` moves it on by 50 ms of its own time, however long the node takes."""

    def __init__(self, ros, cameras=("front", "rear"), start=True, **parameters):
        self.ros, self.drive, self.time_s = ros, Drive(0, 120.0, cameras), 0.0
        if start:
            ros.start("localizer_node", cameras=list(cameras), **parameters)
        self.poses = ros.collect(PoseWithCovarianceStamped, "localizer/pose")
        self.clock = ros.publisher(Clock, "/clock")
        self.publishers = {}
        hint = say.initial_pose(0, np.eye(3), (0, 0, 0))
        for topic, kind, _ in [*say.preamble(self.drive), *say.journey(self.drive, 0.1), hint]:
            name = topic if topic.startswith("/tf") else topic[1:]
            qos = STATIC_QOS if topic == "/tf_static" else 100
            if topic not in self.publishers:
                self.publishers[topic] = ros.publisher(KINDS[kind], name, qos)

    def send(self, *records):
        for topic, _, content in records:
            self.publishers[topic].publish(content)

    def step(self, frame=None, cameras=None):
        self.time_s += 0.05
        self.clock.publish(Clock(clock=time_message(self.now_ns)))
        self.send(say.odometry(self.drive, self.time_s))
        for name in self.drive.cameras if cameras is None else cameras:
            self.send(say.info(self.drive, name, frame))
            self.send(say.corners(self.drive, name, self.time_s))

    @property
    def now_ns(self):
        return round(1e9 * (say.EPOCH_S + self.time_s))

    @property
    def corrections(self):
        return [link for link in self.ros.transforms if link.child_frame_id == "odom"]

    def more_corrections(self, count, poke):
        goal = len(self.corrections) + count
        self.ros.until(lambda: len(self.corrections) >= goal, poke)
        return self.corrections[-count:]


def test_a_bag_gives_the_nodes_poses(ros, capsys):
    robot = Robot(ros, rig_file="rig.yaml")
    drive, answers = robot.drive, []
    for name in drive.cameras:
        ros.node.create_subscription(String, f"{name}/correspondences/overlay", answers.append, 10)
    # The hint gives a pose from the start, so that every later message has an answer to wait for.
    first = [*say.preamble(drive), say.odometry(drive, 0), say.initial_pose(0, *drive.pose(0))]
    rest = say.journey(drive, 5)[1:]
    assert main(["localize", str(say.robot_bag(ros.folder, first + rest)), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)[1:]

    ros.until(
        lambda: all(p.get_subscription_count() > (t == "/tf") for t, p in robot.publishers.items())
    )
    assert not ros.call(Trigger, "localizer/save_rig").success
    for records, count in ((first[:-1], len(first) - 1), (first[-1:], len(first))):
        robot.send(*records)
        ros.until(
            lambda count=count: int(ros.status("localizer: input").get("received", 0)) >= count
        )
    ros.status("localizer: rig", WARN, "does not exist")
    for record in rest:
        heard = robot.poses if record[0] == "/tf" else answers
        goal = len(heard) + 1
        robot.send(record)
        ros.until(lambda heard=heard, goal=goal: len(heard) >= goal)
    assert len(rows) == len(robot.poses) == 99
    for row, message in zip(rows, robot.poses):
        at, turn = message.pose.pose.position, message.pose.pose.orientation
        assert (message.header.frame_id, stamp_ns(message.header) / 1e9) == ("map", row["stamp"])
        assert_allclose([at.x, at.y, at.z], row["center"], atol=1e-9)
        assert_allclose([turn.x, turn.y, turn.z, turn.w], row["quaternion_xyzw"], atol=1e-9)
        assert_allclose(message.pose.covariance, np.ravel(row["covariance"]), atol=1e-12)

    assert ros.call(Trigger, "localizer/save_rig").message == "rig.yaml"
    assert list(yaml.safe_load((ros.folder / "rig.yaml").read_text())["cameras"]) == [
        "front",
        "rear",
    ]
    for step in ("DEACTIVATE", "CLEANUP", "CONFIGURE", "ACTIVATE"):
        change = Transition(id=getattr(Transition, f"TRANSITION_{step}"))
        assert ros.call(ChangeState, "localizer/change_state", transition=change).success
        if step == "DEACTIVATE":
            ros.status("localizer: input", STALE, "not active")
    ros.status("localizer: rig", OK, "started from rig.yaml")


def test_map_to_odom_on_simulated_time_through_a_gap_a_rival_and_a_rewind(ros):
    robot = Robot(ros, use_sim_time=True)
    DetectorEnd(ros.node, "front/correspondences").announce_target(robot.drive.target)
    markers, paths = (
        ros.collect(MarkerArray, "localizer/markers"),
        ros.collect(Path, "localizer/path"),
    )
    robot.send(say.mounts(robot.drive))
    ros.status("localizer: odometry", ERROR, "no odometry")
    ros.until(lambda: ros.node.count_subscribers("/clock"))
    robot.more_corrections(20, robot.step)
    blind = robot.more_corrections(20, lambda: robot.step(cameras=()))
    stamps = [stamp_ns(link.header) for link in blind]
    assert (np.diff(stamps) > 0).all() and {link.header.frame_id for link in blind} == {"map"}
    ros.until(lambda: stamp_ns(robot.corrections[-1].header) >= robot.now_ns + 10**9 - 1000)
    last = robot.corrections[-1]
    assert stamp_ns(last.header) < robot.now_ns + 3 * 10**9
    ros.until(lambda: stamp_ns(robot.poses[-1].header) == robot.now_ns)
    pose, at = robot.poses[-1].pose, robot.poses[-1].pose.pose.position
    by_tf = rotation(last) @ robot.drive.odometry(robot.time_s)[1] + position(last)
    assert_allclose(by_tf, [at.x, at.y, at.z], atol=0.02)
    sigma = math.sqrt(pose.covariance[0] + pose.covariance[7])
    assert math.dist(by_tf[:2], robot.drive.pose(robot.time_s)[1][:2]) < 5 * sigma

    def drawn():
        return {marker.ns for array in markers for marker in array.markers}

    ros.until(lambda: paths and drawn() >= {"map", "robot", "cameras", "covariance"}, robot.step)
    assert paths[-1].header.frame_id == "map" and paths[-1].poses
    assert not [s for s in ros.statuses if "another node" in s.message]

    def with_a_rival():
        robot.step()
        robot.send(say.record("/tf", say.TF, [say.link(-500, "map", "odom")]))

    ros.status("localizer: pose", WARN, "another node also publishes map -> odom", with_a_rival)

    def rewound():
        return [k for k in robot.corrections if 0 < stamp_ns(k.header) - 900 * 10**9 < 50 * 10**9]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(say, "EPOCH_S", 900.0)
        robot.time_s = 0.0
        ros.until(lambda: len(rewound()) > 5, robot.step)
    assert [s for s in ros.statuses if "jumped backwards" in s.message]


def test_map_to_odom_keeps_up_with_the_clock_while_the_nodes_thread_is_held(ros):
    """This thread stands for the node's: it gives one correction, and never comes back."""
    sender, clock = MapToOdom(ros.node), OdometryClock(ros.node)
    start_ns = ros.node.get_clock().now().nanoseconds
    clock.set(start_ns - 2 * 10**9)  # odometry from the back of a queue
    pose = RobotPose(0.0, None, map_from_odom=(np.eye(3), np.ones(3)))
    try:
        sender.publish(pose, clock.present_ns(), 0.1)
        ros.until(lambda: len(ros.transforms) > 8)
        assert stamp_ns(ros.transforms[-1].header) > start_ns + 4 * 10**8
        assert stamp_ns(ros.transforms[-1].header) < ros.node.get_clock().now().nanoseconds + 2e8
        assert_allclose([position(link) for link in ros.transforms], 1)
    finally:
        sender.close()
    clock.set(10**9)  # on another clock
    assert clock.present_ns() < 60 * 10**9


def test_each_bad_input_is_named_and_the_node_lives_on(ros, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(ros.folder))
    mount = {"position": [0, 0, 1], "quaternion_xyzw": [0, 0, 0, 1], "stamp_offset_s": 0}
    other = yaml.safe_dump({"version": 1, "cameras": {"mast": mount}})
    (ros.folder / "other.yaml").write_text(other)
    robot = Robot(ros, ("front",), rig_file="other.yaml")
    camera = "localizer: camera front"
    assert "mast" in ros.status("localizer: rig", ERROR, "rig_file is not used")["message"]
    ros.status(camera, ERROR, "front_optical is not in TF", robot.step)
    robot.send(say.mounts(robot.drive), say.info(robot.drive, "front", "front_link"))
    assert not robot.corrections
    ros.status(camera, ERROR, "frame_id to front_optical", lambda: robot.step("front_link"))

    def nan():
        bad = say.link(robot.time_s, "odom", "base_link", position=(math.nan, 0, 0))
        robot.send(say.record("/tf", say.TF, [bad]))

    ros.status("localizer: odometry", ERROR, "odom -> base_link holds NaN", nan)
    hint = say.initial_pose(0, np.eye(3), (1, 2, 0), "odom")
    ros.status("localizer: input", WARN, "give it in map", lambda: robot.send(hint))
    robot.time_s = 0.0

    def on_another_clock():
        robot.step(cameras=())
        robot.send(
            say.info(robot.drive, "front"), say.corners(robot.drive, "front", robot.time_s, 500.0)
        )

    assert ros.status(camera, ERROR, "one clock", on_another_clock)["code"] == "another_clock"
    assert not robot.corrections and not robot.poses
    ros.transforms.clear()  # of the NaN that this test sent
    robot.more_corrections(20, robot.step)
    ros.until(lambda: ros.call(Trigger, "localizer/save_rig").success, robot.step)
    assert (ros.folder / "other.yaml").read_text() == other
    assert list((ros.folder / "camera_rigs").glob("*_localizer.yaml"))

    def panning():
        R = rotation_from_vector(np.array([0, 0, 0.2 * robot.time_s]))
        robot.send(
            say.record("/tf", say.TF, [say.link(robot.time_s, "base_link", "front_link", R)])
        )
        robot.step()

    ros.status(camera, ERROR, "its mount moves in TF", panning)
    robot.more_corrections(5, panning)
    robot.send(say.record("/tf_static", say.TF, [say.link(0, "world", "odom")]))
    ros.status("localizer: pose", ERROR, "odom already has another parent, world", robot.step)


def test_the_demo(ros):
    flags = "--robot", "--duration", "2", "--plot", "demo.png"
    process = ros.run([sys.executable, "-m", "camera_decomp", "demo", *flags])
    assert process.wait(120) == 0, ros.log(process)
    assert "inside the 95% region" in ros.log(process) and "Traceback" not in ros.log(process)
    assert cv2.imread(str(ros.folder / "demo.png")).std() > 10
