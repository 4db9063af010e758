"""The robot's launch files under the real `ros2 launch`, looked up through a real tf2 buffer."""

import math
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from harness import OK, position
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from manual import commands, section
from rclpy.time import Time
from scene import room
from sensor_msgs.msg import Image, PointCloud2
from std_srvs.srv import Trigger
from test_launch import launch
from test_survey_recipe import MOUNT
from test_tf import link_message, rigid
from tf2_msgs.msg import TFMessage

from camera_decomp.cli.main import main
from camera_decomp.geometry.rigid import rigid_fit
from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.pipeline.target_loader import load_target, save_target
from camera_decomp.ros.io.message_builders import image_message
from camera_decomp.ros.process.processes import stop
from camera_decomp.sim.filming import hall_map
from camera_decomp.sim.rendering import Renderer
from camera_decomp.sim.robot import Drive
from camera_decomp.sim.robot_hall import TAG_M
from camera_decomp.sim.room import RoomWalk, TagReader

pytestmark = pytest.mark.usefixtures("launch_tools")
tf2_ros = pytest.importorskip("tf2_ros", reason="tf2_ros is not installed")

_LAUNCH, SAVE = commands(section("robot", "Localise"))
START = [*_LAUNCH[:2], "--noninteractive", *_LAUNCH[2:], "rviz:=false"]


def test_tf2_answers_at_the_present_time_on_every_try_after_the_first_fix(ros):
    """In Nav2's place, by the guide. Half way, the cameras go dark."""
    save_target(ros.folder / "tags.yaml", hall_map(0))
    listener = tf2_ros.TransformListener(tf2_ros.Buffer(), ros.node)
    buffer, clock = listener.buffer, ros.node.get_clock()
    truths = ros.collect(PoseStamped, "/sim_robot/true_pose")
    poses = ros.collect(PoseWithCovarianceStamped, "/localizer/pose")
    ros.run(START)
    names = {f"{node}: input" for node in ("localizer", "front/detector", "rear/detector")}
    ros.until(lambda: names <= {status.name for status in ros.statuses})
    # What the simple commander waits for.
    assert ros.call(GetState, "/localizer/get_state").current_state.label == "active"
    ros.run([sys.executable, "-m", "camera_decomp.ros.entry", "sim_robot_node"])

    def look_up(tries):
        for _ in range(tries):
            now = clock.now()
            buffer.lookup_transform("map", "base_link", Time())  # the latest, as Nav2 asks
            buffer.lookup_transform("map", "odom", now)  # with no wait
            # Only the odometry, which nobody post-dates, is waited for.
            ros.until(lambda now=now: buffer.can_transform("odom", "base_link", now))
            found = buffer.lookup_transform("map", "base_link", now)
        return found

    ros.until(lambda: buffer.can_transform("map", "base_link", Time()))
    look_up(400)
    for camera in ("front", "rear"):
        stop = Transition(id=Transition.TRANSITION_DEACTIVATE)
        assert ros.call(ChangeState, f"/{camera}/detector/change_state", transition=stop).success
    found = look_up(200)
    truth = min(
        truths, key=lambda t: abs(stamp_ns(t.header) - stamp_ns(found.header))
    ).pose.position
    sigma = math.sqrt(poses[-1].pose.covariance[0] + poses[-1].pose.covariance[7])
    assert math.dist(position(found)[:2], (truth.x, truth.y)) < 0.05 + 5 * sigma
    listener.unregister()


@pytest.mark.parametrize("arguments", [{}, {"output": "correspondences", "cameras": "front"}])
def test_sim_robot(ros, arguments):
    launch(ros, "sim_robot", **arguments)
    ros.until(lambda: sum(link.child_frame_id == "odom" for link in ros.transforms) > 20)
    ros.status("localizer: odometry", OK)


def test_apriltag_ros_detections(ros):
    messages = pytest.importorskip("apriltag_msgs.msg")
    say = pytest.importorskip("robot_messages")
    from test_localizer_node import Robot

    save_target(ros.folder / "tags.yaml", hall_map(0))
    launch(ros, "robot", cameras="front", target="tags.yaml", source="tags", world_frame="hall")
    robot = Robot(ros, ("front",), start=False)
    topic = "/front/detections"
    robot.publishers[topic] = ros.publisher(messages.AprilTagDetectionArray, topic[1:])
    robot.send(say.mounts(robot.drive))
    ros.status("front/detector: input"), ros.status("localizer: input")

    def step():
        robot.step(cameras=())
        robot.send(
            say.info(robot.drive, "front"), say.detections(robot.drive, "front", robot.time_s)
        )

    assert robot.more_corrections(10, step)[-1].header.frame_id == "hall"
    nothing = messages.AprilTagDetectionArray
    ros.status("front/detector: target", OK, "no tag", ros.sender(robot.publishers[topic], nothing))


def test_a_robot_with_tf_in_its_namespace_under_a_lifecycle_manager(ros):
    """The remapping and the transitions are those of Nav2's launch files and its manager."""
    include = f"""<launch>
      <set_remap from="/tf" to="tf"/><set_remap from="/tf_static" to="tf_static"/>
      <include file="$(find-pkg-share camera_decomp)/launch/robot.launch.py">
        <arg name="namespace" value="{ros.namespace}"/><arg name="cameras" value="front"/>
        <arg name="target" value="tags.yaml"/><arg name="autostart" value="false"/>
      </include>
    </launch>"""
    save_target(ros.folder / "tags.yaml", hall_map(0))
    (ros.folder / "managed.launch.xml").write_text(include)
    ros.run(["ros2", "launch", "--noninteractive", "managed.launch.xml"])
    ros.status("front/detector: input")
    assert ros.call(GetState, "localizer/get_state").current_state.label == "unconfigured"
    for step in (Transition.TRANSITION_CONFIGURE, Transition.TRANSITION_ACTIVATE):
        change = Transition(id=step)
        assert ros.call(ChangeState, "localizer/change_state", transition=change).success
    own = ros.collect(TFMessage, "tf")
    remaps = "-r", "/tf:=tf", "-r", "/tf_static:=tf_static"
    ros.start("sim_robot_node", *remaps, cameras=["front"])
    ros.until(lambda: any(link.child_frame_id == "odom" for m in own for link in m.transforms))
    assert not ros.transforms


@pytest.mark.parametrize("separate, processes", [("", 1), ("true", 3)])
def test_each_node_has_its_own_settings_in_one_process_or_in_three(ros, separate, processes):
    include = f"""<launch>
      <push_ros_namespace namespace="{ros.namespace}"/>
      <set_parameter name="max_tag_angle_sigma_deg" value="7.0"/>
      <set_remap from="/{ros.namespace}/rear/image_raw" to="/behind"/>
      <include file="$(find-pkg-share camera_decomp)/launch/robot.launch.py">
        <arg name="cameras" value="front,rear"/><arg name="image_topic" value="picture"/>
        <arg name="target" value="tags.yaml"/><arg name="params_file" value="own.yaml"/>
        {f'<arg name="separate_processes" value="{separate}"/>' if separate else ""}
      </include>
    </launch>"""
    own = "/**/rear/detector: {ros__parameters: {warn_when_lost: true, target: other.yaml}}"
    save_target(ros.folder / "tags.yaml", hall_map(0))
    (ros.folder / "own.yaml").write_text(own)
    (ros.folder / "own.launch.xml").write_text(include)
    process = ros.run(["ros2", "launch", "--noninteractive", "own.launch.xml"])
    assert ros.status("front/detector: input")["topic"] == f"/{ros.namespace}/front/picture"
    assert ros.status("rear/detector: input")["topic"] == "/behind"
    assert ros.get("localizer", "max_tag_angle_sigma_deg") == 7.0
    assert ros.get("rear/detector", "target") == "tags.yaml"
    warns = [ros.get(f"{camera}/detector", "warn_when_lost") for camera in ("front", "rear")]
    assert warns == [False, True]
    stop(process)
    log = ros.log(process)
    assert log.count("process started") == log.count("finished cleanly") == processes


def test_the_guides_way_from_a_drive_to_a_located_robot(ros, monkeypatch):
    """A bag of detections stands for the recording. The live robot sends pictures."""
    pytest.importorskip("rosbags")
    import robot_messages as say

    drive = Drive(0, 60.0)
    monkeypatch.chdir(ros.folder)
    records = say.preamble(drive) + say.journey(drive, 60.0, say.detections)
    say.robot_bag(ros.folder, records).rename("drive")
    record, survey = commands(section("robot", "Drive and survey"))
    assert record[3:5] == ["-o", survey[2]]
    assert main([str(TAG_M) if word == "0.15" else word for word in survey[1:]]) == 0
    tags, surveyed_rig = load_target("tags.yaml").markers, (ros.folder / "rig.yaml").read_text()
    R, t = rigid_fit(
        np.array([tag.placement.center for tag in tags]),
        np.array([drive.built.markers[tag.id].placement.center for tag in tags]),
    )

    truths = ros.collect(PoseStamped, "/sim_robot/true_pose")
    poses = ros.collect(PoseWithCovarianceStamped, "/localizer/pose")
    ros.run(START)
    names = {f"{node}: input" for node in ("localizer", "front/detector", "rear/detector")}
    ros.until(lambda: names <= {status.name for status in ros.statuses})
    ros.run([sys.executable, "-m", "camera_decomp.ros.entry", "sim_robot_node"])
    ros.until(lambda: poses and poses[-1].pose.covariance[[0, 7]].sum() < 0.05**2)
    stamp, at = stamp_ns(poses[-1].header), poses[-1].pose.pose.position
    found = R @ (at.x, at.y, at.z) + t
    truth = ros.until(lambda: [k.pose.position for k in truths if stamp_ns(k.header) == stamp])[0]
    error_m = math.dist(found[:2], (truth.x, truth.y))
    print(f"{1000 * error_m:.0f} mm off, on a map of {len(tags)} tags")
    assert error_m < 0.15  # 0.6% of the hall, which the survey's scale may be off by
    assert ros.call(Trigger, SAVE[3]).success
    assert (ros.folder / "rig.yaml").read_text() != surveyed_rig


def test_the_manuals_way_from_a_walk_to_a_saved_rig(ros, monkeypatch):
    """The tags stand for the walk's film. The robot's odometry drifts."""
    pytest.importorskip("rosbags")
    from test_bags import tag_bag

    (survey,) = commands(section("survey", "A walk with a camera"))
    truth, sim = room(0)
    reader, origin = TagReader(truth, sim, 0.02), truth.markers[0].placement.center
    frames = [reader.read(frame / 30) for frame in range(round(33 * sim.path.lap_s))]
    bag = tag_bag(ros.folder, "mcap", [[(i, q[::-1] + 0.5) for _, i, q in f] for f in frames])
    monkeypatch.chdir(ros.folder)
    ours = {"walk.avi": str(bag), "0.7": str(origin[2]), "map.yaml": "tags.yaml"}
    assert main([*(ours.get(word, word) for word in survey[1:]), "--image-size", "1280x720"]) == 0

    ros.run(START)
    odometry = tf2_ros.TransformBroadcaster(ros.node)
    mount = tf2_ros.StaticTransformBroadcaster(ros.node)
    mount.sendTransform(link_message(ros.header("base_link"), "lens", MOUNT))
    images = ros.publisher(Image, "/front/image_raw")
    clouds = ros.collect(PointCloud2, "/front/correspondences")
    poses = ros.collect(PoseWithCovarianceStamped, "/localizer/pose")
    sim.path = RoomWalk(100, speed_m_s=0.5, sway=0, pan=0.3)
    sim.conditions = replace(sim.conditions, exposure_s=0.005)
    renderer, places = Renderer(truth, sim), {}
    ros.until(lambda: images.get_subscription_count() and ros.node.count_subscribers("/tf") > 1)
    ros.until(lambda: ros.node.count_subscribers("/front/correspondences") > 1)
    for step in range(round(10 * sim.path.lap_s)):
        time_s, stamp = step / 10, 2000 * 10**9 + step * 10**8
        R, center = sim.path.pose(time_s)
        base = np.block([[R.T, center[:, None]], [0, 0, 0, 1]]) @ np.linalg.inv(MOUNT)
        drifted = rigid([0, 0, 0.002 * time_s], [0.005 * time_s, -0.003 * time_s, 0]) @ base
        places[stamp] = base[:2, 3] - origin[:2]
        odometry.sendTransform(link_message(ros.header("odom", stamp), "base_link", drifted))
        picture = image_message(ros.header("lens", stamp), renderer.render(time_s))
        count = len(clouds)
        ros.until(lambda count=count: len(clouds) > count, partial(images.publish, picture), 3)
    errors = [
        math.dist(places[stamp_ns(p.header)], (p.pose.pose.position.x, p.pose.pose.position.y))
        for p in poses
    ]
    print(f"a median of {1000 * np.median(errors):.1f} mm in {len(errors)} of {len(places)}")
    assert len(errors) > 0.9 * len(places) and np.median(errors) < 0.03
    assert ros.call(Trigger, SAVE[3]).success and (ros.folder / "rig.yaml").exists()


def test_a_robot_needs_a_map(ros):
    process = launch(ros, "robot", cameras="front")
    assert process.wait(60) != 0 and "give target:=FILE" in ros.log(process)
