from importlib.util import find_spec

import numpy as np
import pytest
from geometry_msgs.msg import TransformStamped
from harness import ERROR, OK, WARN, matrix_info, position, rotation
from numpy.testing import assert_allclose
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time
from scene import simulator
from sensor_msgs.msg import CameraInfo
from tf2_msgs.msg import TFMessage

from camera_decomp import Camera
from camera_decomp.geometry.rotations import quaternion_xyzw, rotation_from_vector
from camera_decomp.pipeline.message_readers import stamp_ns

CAMERA = simulator().camera(0)
POSE = "camera_decomp: pose"
needs_tf2 = pytest.mark.skipif(not find_spec("tf2_ros"), reason="tf2_ros is not installed")


def rigid(turn, shift):
    return np.block([[rotation_from_vector(np.array(turn, float)), np.c_[shift]], [0, 0, 0, 1]])


def link_message(header, child, matrix=None):
    matrix = np.eye(4) if matrix is None else matrix
    link = TransformStamped(header=header, child_frame_id=child)
    shift, turn = link.transform.translation, link.transform.rotation
    shift.x, shift.y, shift.z = matrix[:3, 3].tolist()
    turn.x, turn.y, turn.z, turn.w = quaternion_xyzw(matrix[:3, :3])
    return link


@pytest.fixture
def infos(ros):
    return ros.publisher(CameraInfo, "camera_info")


def test_frame_names_inversion_and_switching_tf_off(ros, infos):
    ros.start("decomp_node", world_frame="/map")
    assert ros.transform_of(infos, matrix_info(CAMERA.P, "/lens")).child_frame_id == "lens"
    link = ros.transform_of(infos, matrix_info(CAMERA.P, ""))
    assert (link.header.frame_id, link.child_frame_id) == (
        "map",
        f"{ros.namespace}/camera_optical_frame",
    )
    ros.status(POSE, ERROR, "same frame", ros.sender(infos, lambda: matrix_info(CAMERA.P, "map")))
    assert all(link.header.frame_id != link.child_frame_id for link in ros.transforms)

    ros.set("camera_decomp", "invert_tf", True)
    link = ros.transform_of(infos, matrix_info(CAMERA.P))
    assert (link.header.frame_id, link.child_frame_id) == ("camera", "map")
    assert_allclose(position(link), CAMERA.t)
    assert_allclose(rotation(link), CAMERA.R, atol=1e-12)

    ros.set("camera_decomp", "publish_tf", False)
    send = ros.sender(infos, lambda: matrix_info(CAMERA.P, "silent"))
    for _ in range(2):
        ros.status(POSE, OK, "", send)
    assert "silent" not in [link.header.frame_id for link in ros.transforms]


@pytest.mark.parametrize("topic", ["/tf", "/tf_static"])
def test_a_second_parent_is_named_with_its_cure(ros, infos, topic):
    ros.start("decomp_node")
    robot = ros.publisher(
        TFMessage, topic, QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    )
    send = ros.sender(infos, lambda: matrix_info(CAMERA.P))

    def send_both():
        robot.publish(TFMessage(transforms=[link_message(ros.header("base_link"), "camera")]))
        send()

    message = ros.status(POSE, ERROR, "another parent, base_link", send_both)["message"]
    assert "child_frame" in message and "invert_tf" in message
    if topic == "/tf_static":
        ros.set("camera_decomp", "invert_tf", True)
    ros.status(POSE, OK, "", send)  # on /tf, once the other publisher has stopped


def test_another_publisher_of_the_same_link_is_warned_of(ros, infos):
    ros.start("decomp_node")
    send = ros.sender(infos, lambda: matrix_info(CAMERA.P))
    ros.status(POSE, OK, "", send), ros.status(POSE, OK, "", send)
    assert not [status for status in ros.statuses if "another node" in status.message]
    rival = ros.publisher(TFMessage, "/tf")

    def send_both():
        rival.publish(TFMessage(transforms=[link_message(ros.header("world"), "camera")]))
        send()

    assert ros.status(POSE, WARN, "world -> camera", send_both)["code"] == "tf_contested"
    assert position(ros.transform_of(infos, matrix_info(CAMERA.P))) == pytest.approx(CAMERA.center)


@pytest.mark.skipif(bool(find_spec("tf2_ros")), reason="this is for where tf2_ros is absent")
def test_child_frame_says_that_it_needs_tf2_ros(ros, infos):
    ros.start("decomp_node", child_frame="odom")
    ros.status(POSE, ERROR, "needs tf2_ros", ros.sender(infos, lambda: matrix_info(CAMERA.P)))
    assert not ros.transforms


@needs_tf2
def test_two_cameras_that_both_publish_map_to_odom_each_warn(ros, infos):
    import tf2_ros

    for name in ("front", "rear"):
        ros.start("decomp_node", "-r", f"__node:={name}", child_frame="odom", camera_frame=name)
    mounts = {"front": np.eye(4), "rear": rigid([0, 3, 0], [0, 0, -0.5])}
    static = tf2_ros.StaticTransformBroadcaster(ros.node)
    static.sendTransform([link_message(ros.header("odom"), *mount) for mount in mounts.items()])
    send = ros.sender(infos, lambda: matrix_info(CAMERA.P))
    for name in mounts:
        message = ros.status(f"{name}: pose", WARN, "also publishes world -> odom", send)["message"]
        assert "localizer_node" in message


@needs_tf2
def test_map_to_odom_puts_the_camera_at_the_truth(ros, infos):
    import tf2_ros

    ros.start("decomp_node", world_frame="map", child_frame="odom", tf_wait_s=2.0)
    listener = tf2_ros.TransformListener(tf2_ros.Buffer(), ros.node)
    odometry = tf2_ros.TransformBroadcaster(ros.node)
    mount = rigid([-1.2, 1.2, -1.2], [0.2, 0.0, 0.5])
    static = tf2_ros.StaticTransformBroadcaster(ros.node)
    static.sendTransform(link_message(ros.header("base_link"), "camera", mount))
    ros.status(POSE, ERROR, "tf_wait_s", ros.sender(infos, lambda: matrix_info(CAMERA.P)))

    def base(time_s):
        return rigid([0, 0, 0.3 * time_s], [np.cos(time_s), 0.4 * time_s, 0])

    def check(time_s):
        """The image comes first. Odometry, which drifts, comes late and on either side of it."""
        stamp, truth = round(time_s * 1e9), base(time_s) @ mount
        info = matrix_info(Camera(CAMERA.K, truth[:3, :3].T, truth[:3, 3]).P)
        info.header = ros.header("camera", stamp)
        infos.publish(info)
        start = len(ros.transforms)

        def send_odometry():
            for at_s in (time_s - 0.01, time_s + 0.01):
                drifted = rigid([0, 0, 0.02 * at_s], [0.05 * at_s, 0, 0]) @ base(at_s)
                header = ros.header("odom", round(at_s * 1e9))
                odometry.sendTransform(link_message(header, "base_link", drifted))

        ros.until(
            lambda: [
                k
                for k in ros.transforms[start:]
                if k.child_frame_id == "odom" and stamp_ns(k.header) == stamp
            ],
            send_odometry,
        )
        when = Time(nanoseconds=stamp)
        ros.until(lambda: listener.buffer.can_transform("map", "camera", when))
        found = listener.buffer.lookup_transform("map", "camera", when)
        assert_allclose(position(found), truth[:3, 3], atol=1e-6)
        assert_allclose(rotation(found), truth[:3, :3], atol=1e-6)

    for time_s in (40.0, 40.5, 41.0, 43.0):
        check(time_s)
    listener.buffer.clear()
    check(3.0)  # a bag that has looped
    assert {k.header.frame_id for k in ros.transforms if k.child_frame_id == "odom"} == {"map"}
    listener.unregister()
