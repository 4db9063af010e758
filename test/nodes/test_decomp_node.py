import math
from dataclasses import replace

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from harness import ERROR, OK, STALE, WARN, Feed, matrix_info, position, rotation
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from nav_msgs.msg import Path
from numpy.testing import assert_allclose
from rcl_interfaces.srv import DescribeParameters, ListParameters
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from scene import POINTS, calibration_of, simulator
from sensor_msgs.msg import CameraInfo, PointCloud2, RegionOfInterest
from std_msgs.msg import Float64
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

from camera_decomp import correspondence_cloud, load_calibration
from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros import parameter_tables
from camera_decomp.ros.io import message_builders

CAMERA = simulator().camera(0)
PLAIN = np.column_stack([CAMERA.K, np.zeros(3)])


@pytest.fixture
def infos(ros):
    return ros.publisher(CameraInfo, "camera_info")


def test_tf_message_is_the_real_type(ros):
    (subscriber,) = ros.until(
        lambda: [
            endpoint
            for endpoint in ros.node.get_subscriptions_info_by_topic("/tf")
            if endpoint.node_namespace == f"/{ros.namespace}"
        ]
    )
    if not hasattr(subscriber, "topic_type_hash"):
        pytest.skip("Humble has no type hashes")
    assert str(subscriber.topic_type_hash) == (
        "RIHS01_e369d0f05a23ae52508854b66f6aa0437f3449d652e8cbf22d5abe85d020f087"
    )


def test_kitti_and_a_ros_stereo_pair_reach_tf(ros, infos, data):
    ros.start("decomp_node")
    centers = [
        (0, 0, 0),
        (0.537166, 0, 0),
        (-0.0599386, 0.00113119, -0.00377976),
        (0.473352, -0.00202917, -0.00491521),
    ]
    rows = np.loadtxt(data / "kitti/odometry-00/calib.txt", usecols=range(1, 13))
    for P, center in zip(rows, centers, strict=True):
        assert_allclose(position(ros.transform_of(infos, matrix_info(P))), center, atol=1e-6)
    for side, baseline in (("left", 0), ("right", 0.0633728)):
        calibration = load_calibration(data / f"ros-camera-info/stereo/{side}.yaml")
        link = ros.transform_of(infos, message_builders.camera_info(ros.header(side), calibration))
        assert (link.header.frame_id, link.child_frame_id) == ("world", side)
        assert_allclose(position(link), (baseline, 0, 0), atol=1e-6)


# The reference is a plain DLT. A learned lens finds some distortion too, and lands a little apart.
@pytest.mark.parametrize("intrinsics, tolerance", [("per_frame", 0.01), ("auto", 0.07)])
def test_gatech_points_reach_tf(ros, data, intrinsics, tolerance):
    ros.start("decomp_node", input="correspondences", intrinsics=intrinsics)
    xyz, uv = (np.loadtxt(data / f"gatech/{name}.txt") for name in ("pts3d", "pts2d-pic_a"))
    cloud = correspondence_cloud(ros.header("lab"), xyz, uv)
    link = ros.transform_of(ros.publisher(PointCloud2, "correspondences"), cloud)
    assert link.header.frame_id == "lab"
    assert link.child_frame_id == f"{ros.namespace}/camera_optical_frame"
    assert_allclose(position(link), (305.831, 304.2, 30.1372), atol=tolerance)


def test_every_output_of_a_skewed_binned_matrix(ros, infos):
    ros.start("decomp_node")
    kinds = {
        "delta": Float64,
        "pose": PoseWithCovarianceStamped,
        "camera_info": CameraInfo,
        "markers": MarkerArray,
        "path": Path,
    }
    got = {name: ros.collect(kind, f"camera_decomp/{name}") for name, kind in kinds.items()}
    truth = simulator(skew_deg=1.0).camera(0)
    roi = RegionOfInterest(x_offset=100, y_offset=40, width=400, height=300)
    info = matrix_info(-3 * truth.P, binning_x=2, binning_y=2, roi=roi)
    send = ros.sender(infos, lambda: info)
    ros.until(lambda: all(got.values()), send)

    link = ros.transform_of(infos, info)
    assert_allclose(position(link), truth.center)
    assert_allclose(rotation(link), truth.R.T, atol=1e-12)
    assert got["delta"][0].data == pytest.approx(math.radians(1))
    assert got["pose"][0].pose.pose.position.x == pytest.approx(truth.center[0])
    assert got["path"][0].poses[0].header.frame_id == "world"
    recovered = got["camera_info"][0]
    assert (recovered.width, recovered.height, recovered.header.frame_id) == (200, 150, "camera")
    assert_allclose(recovered.k[:3], [300, 0, (truth.K[0, 2] - 100) / 2])
    assert_allclose(
        recovered.p.reshape(3, 4), np.column_stack([recovered.k.reshape(3, 3), [0] * 3])
    )
    frustum, figures = got["markers"][0].markers
    assert figures.text == "delta 1.00 deg"
    assert len(frustum.points) == 16 and frustum.color.r == 1
    skew = ros.status("camera_decomp: skew", WARN, "skewed", send)
    assert float(skew["delta_deg"]) == pytest.approx(1)


def test_a_drivers_matrices_are_explained_and_bad_ones_dropped(ros, infos):
    node = ros.start("decomp_node")
    ros.status("camera_decomp: input", STALE, f"/{ros.namespace}/camera_info")
    ros.status("camera_decomp: calibration", ERROR, "uncalibrated", ros.sender(infos, CameraInfo))
    for P, word in ((CAMERA.P * np.nan, "NaN"), (np.ones(12), "singular")):
        send = ros.sender(infos, lambda P=P: matrix_info(P))
        assert int(ros.status("camera_decomp: input", WARN, word, send)["dropped"]) > 1
    assert not ros.transforms
    assert 0 < ros.log(node).count("input: dropped") <= 2
    assert not position(ros.transform_of(infos, matrix_info(PLAIN))).any()
    advice = ros.status(
        "camera_decomp: pose", WARN, "no pose", ros.sender(infos, lambda: matrix_info(PLAIN))
    )
    assert "correspondences" in advice["message"]
    ros.status("camera_decomp: input", STALE, "camera_info")


def test_one_bad_frame_between_reports_is_reported(ros, infos):
    ros.start("decomp_node")
    good = ros.sender(infos, lambda: matrix_info(CAMERA.P))
    ros.status("camera_decomp: skew", OK, "square", good)
    ros.sender(infos, lambda: matrix_info(simulator(skew_deg=-3).camera(0).P))()
    assert float(ros.status("camera_decomp: skew", ERROR, "", good)["delta_deg"]) == pytest.approx(
        -3
    )
    ros.status("camera_decomp: skew", OK, "square", good)


def test_a_lens_is_learned_saved_loaded_and_reset(ros):
    file = ros.folder / "new folder" / "lens.yaml"
    feed = Feed(ros, simulator(k1=-0.2, outlier_share=0.2), save_calibration_file=str(file))
    poses = ros.collect(PoseWithCovarianceStamped, "camera_decomp/pose")
    assert not ros.call(Trigger, "camera_decomp/save_calibration").success
    feed.poses(80)
    assert feed.worst_error_m() < 0.04
    ros.until(lambda: poses, feed.send)
    assert 1e-4 < poses[-1].pose.covariance[0] ** 0.5 < 5e-3
    assert ros.call(Trigger, "camera_decomp/save_calibration").message == str(file)
    assert yaml.safe_load(file.read_text())["camera_matrix"]["data"][0] == pytest.approx(
        600, rel=0.01
    )
    assert not ros.set(
        "camera_decomp", "save_calibration_file", str(ros.folder / "other")
    ).successful
    ros.status("camera_decomp: input", STALE)
    assert ros.call(Trigger, "camera_decomp/reset").success
    assert not ros.call(Trigger, "camera_decomp/save_calibration").success
    feed.process.terminate()
    assert feed.process.wait(20) == 0
    again = Feed(ros, feed.sim, calibration_file=str(file))
    assert (
        ros.status("camera_decomp: calibration", OK, "given", again.send)["source"] == "calibration"
    )


def test_a_flat_view_has_a_pose_and_no_delta_and_a_far_one_is_withheld(ros):
    feed = Feed(ros, simulator(range_m=(0.5, 0.5)))
    info = message_builders.camera_info(ros.header("lens"), calibration_of(feed.sim))
    seen = feed.sim.sight(POINTS[:16], 0)
    flat = correspondence_cloud(ros.header("map"), seen.xyz, seen.uv)
    send = ros.sender(feed.clouds, lambda: flat)
    ros.status(
        "camera_decomp: calibration", OK, "given", lambda: (feed.infos.publish(info), send())
    )
    # The view has no delta of its own. With the lens given, a pooled one soon judges the status.
    skew = ros.until(
        lambda: (
            "delta_pooled_deg" in (now := ros.status("camera_decomp: skew", OK, "", send)) and now
        )
    )
    assert skew["delta_deg"] == "not observable"
    assert_allclose(position(ros.transform_of(feed.clouds, flat)), seen.camera.center, atol=0.01)

    assert ros.set("camera_decomp", "max_relative_sigma", 1e-5).successful
    assert (
        "come closer" in ros.status("camera_decomp: pose", WARN, "withheld", feed.send)["message"]
    )
    count = len(ros.transforms)
    ros.status("camera_decomp: pose", WARN, "withheld", feed.send)
    assert len(ros.transforms) == count


def test_thresholds_change_while_running_and_bad_values_are_refused(ros):
    feed = Feed(ros, simulator(range_m=(0.5, 0.5)), delta_error_deg=3)
    feed.poses(40)
    feed.sim.conditions = replace(feed.sim.conditions, skew_deg=0.8)
    ros.status("camera_decomp: skew", WARN, "", feed.send)
    assert ros.set("camera_decomp", "delta_warn_deg", 2).successful
    ros.status("camera_decomp: skew", OK, "", feed.send)
    for name, value, word in [
        ("delta_warn_deg", -1.0, "range"),
        ("delta_warn_deg", -1, "0 to 90"),
        ("delta_warn_deg", math.nan, "90"),
        ("delta_warn_deg", "big", "a number"),
        ("delta_warn_deg", 5.0, "delta_error_deg"),
        ("intrinsics", "guess", "per_frame"),
        ("input", "camera_info", "configured"),
    ]:
        result = ros.set("camera_decomp", name, value)
        assert not result.successful and word in result.reason
    assert ros.get("camera_decomp", "delta_warn_deg") == 2


@pytest.mark.parametrize(
    "bad, word",
    [
        ({"input": "images"}, "one of"),
        ({"calibration_file": "no.yaml"}, "no.yaml"),
        ({"delta_warn_deg": -1.0}, "delta_warn_deg"),
    ],
)
def test_a_bad_parameter_at_start_is_named(ros, bad, word):
    node = ros.start("decomp_node", **bad)
    assert node.wait(30) == 1
    assert word in ros.log(node) and "Traceback" not in ros.log(node)


def test_lifecycle_without_autostart(ros, infos):
    ros.start("decomp_node", autostart=False)
    send = ros.sender(infos, lambda: matrix_info(CAMERA.P))

    def change(*transitions):
        for transition in transitions:
            assert ros.call(
                ChangeState, "camera_decomp/change_state", transition=Transition(label=transition)
            ).success

    ros.status("camera_decomp: input", STALE, "not active", send)
    assert ros.call(GetState, "camera_decomp/get_state").current_state.label == "unconfigured"
    assert not ros.transforms
    change("configure", "activate")
    ros.transform_of(infos, matrix_info(CAMERA.P))
    change("deactivate", "cleanup")
    ros.until(lambda: infos.get_subscription_count() == 0)
    assert ros.set("camera_decomp", "input", "correspondences").successful
    change("configure", "activate")
    ros.status("camera_decomp: input", STALE, "correspondences")


def test_a_best_effort_publisher_that_comes_later_is_matched(ros):
    ros.start("decomp_node")
    ros.status("camera_decomp: input", STALE, "nothing publishes")
    late = ros.publisher(CameraInfo, "camera_info", qos_profile_sensor_data)
    assert_allclose(position(ros.transform_of(late, matrix_info(CAMERA.P))), CAMERA.center)


def test_a_forced_mismatch_of_reliability_is_explained(ros):
    ros.publisher(CameraInfo, "camera_info", qos_profile_sensor_data)
    ros.start("decomp_node", reliability="reliable")
    assert "auto" in ros.status("camera_decomp: input", STALE, "best-effort")["message"]


def test_simulated_time_stamps_an_unstamped_input(ros, infos):
    ros.start("decomp_node", use_sim_time=True)
    ros.status("camera_decomp: input", STALE)  # before there is any clock
    clock = ros.publisher(Clock, "/clock")

    def send():
        clock.publish(Clock(clock=message_builders.time_message(77 * 10**9)))
        infos.publish(matrix_info(CAMERA.P))

    ros.until(lambda: any(stamp_ns(link.header) == 77 * 10**9 for link in ros.transforms), send)
    assert ros.status("camera_decomp: input", WARN, "zero", send)["dropped"] == "0"


@pytest.mark.parametrize(
    "executable, node, table",
    [
        ("decomp_node", "camera_decomp", parameter_tables.DECOMP),
        ("detector_node", "detector", parameter_tables.DETECTOR),
        ("sim_camera_node", "sim_camera", parameter_tables.SIM_CAMERA),
        ("usb_camera_node", "usb_camera", parameter_tables.USB_CAMERA),
    ],
)
def test_each_node_has_just_the_documented_parameters(ros, executable, node, table):
    ros.start(executable, **({"device": "absent"} if node == "usb_camera" else {}))
    ros.until(
        lambda: (
            ros.statuses
            or node == "sim_camera"
            and ros.node.count_publishers(f"/{ros.namespace}/camera_info")
        )
    )
    names = ros.call(ListParameters, f"{node}/list_parameters").result.names
    ours = sorted(set(names) - {"use_sim_time", "start_type_description_service"})
    assert ours == sorted(parameter.name for parameter in table)
    described = ros.call(DescribeParameters, f"{node}/describe_parameters", names=ours).descriptors
    assert all(descriptor.description for descriptor in described)
