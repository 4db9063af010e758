"""detector_node, usb_camera_node and sim_camera_node, and the chains that they make."""

import array
import json
import sys

import cv2
import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from harness import ERROR, OK, STALE, WARN, Feed, position
from numpy.testing import assert_allclose
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message
from scene import calibration_of, film, simulator, write_video
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud2

from camera_decomp import save_calibration
from camera_decomp.cli.main import main
from camera_decomp.pipeline.clouds import read_cloud
from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros.io import message_builders
from camera_decomp.ros.process.transport import socket_holds_a_frame


@pytest.mark.parametrize("publisher_first", [True, False])
@pytest.mark.parametrize("qos", [5, qos_profile_sensor_data], ids=["reliable", "best effort"])
def test_720p_colour_arrives_whoever_starts_first(ros, qos, publisher_first):
    if qos != 5 and not socket_holds_a_frame():
        pytest.skip("large best-effort images need net.core.rmem_max of 4 MB")
    if not publisher_first:
        ros.start("detector_node")
        ros.status("detector: input", STALE, "image_raw")
    images = ros.publisher(Image, "image_raw", qos)
    if publisher_first:
        ros.start("detector_node")
    clouds = ros.collect(PointCloud2, "correspondences")
    colour = message_builders.image_message(
        ros.header(), cv2.cvtColor(film()[1][0], cv2.COLOR_GRAY2BGR)
    )
    send = ros.sender(images, lambda: colour)
    ros.until(lambda: clouds, send)
    for _ in range(10):  # once matched, every frame arrives: none is sent twice
        send()
        ros.until(lambda: clouds[-1].header.stamp == colour.header.stamp)
    seen = read_cloud(clouds[-1])
    assert (len(seen.xyz), seen.image_size) == (48, (1280, 720))


def test_compressed_images_on_a_remapped_topic_and_the_annotated_image(ros):
    ros.start("detector_node", "-r", "image_raw:=front/image")
    images = ros.publisher(CompressedImage, "front/image/compressed")
    annotated = ros.collect(Image, "detector/annotated")
    jpeg = CompressedImage(data=array.array("B", cv2.imencode(".jpg", film()[1][0])[1].tobytes()))
    send = ros.sender(images, lambda: jpeg)
    assert ros.status("detector: target", OK, "", send)["corners"] == "48"
    picture = np.reshape(ros.until(lambda: annotated, send)[0].data, (720, 1280, 3))
    assert (picture[..., 1] > picture[..., 2] + 30.0).sum() > 1000


def test_a_video_goes_through_the_whole_chain_at_its_own_rate(ros):
    truths = write_video(ros.folder / "video.avi")
    save_calibration(ros.folder / "lens.yaml", calibration_of(film()[0]))
    ros.start("detector_node")
    ros.start("decomp_node", input="correspondences")
    for node in ("detector", "camera_decomp"):
        ros.status(f"{node}: input", STALE, "no message")
    infos = ros.collect(CameraInfo, "camera_info")
    ros.start("usb_camera_node", device="video.avi", calibration_file="lens.yaml", loop=True)
    ros.until(lambda: len(ros.transforms) >= 30 and len(infos) >= 30)
    ros.status("camera_decomp: calibration", OK, "given")
    for link in ros.transforms:
        assert np.linalg.norm(truths - position(link), axis=1).min() < 0.003
    gaps_s = np.diff([stamp_ns(info.header) for info in infos]) / 1e9
    assert np.median(gaps_s) == pytest.approx(1 / 30, rel=0.01)


def test_a_source_that_is_missing_comes_goes_and_comes_back(ros):
    write_video(ros.folder / "whole.avi")
    save_calibration(ros.folder / "vga.yaml", calibration_of(simulator()))
    ros.start("usb_camera_node", device="camera", loop=True, calibration_file="vga.yaml")
    images, infos = ros.collect(Image, "image_raw"), ros.collect(CameraInfo, "camera_info")
    for _ in range(2):
        ros.status("usb_camera: camera", ERROR, "does not exist")
        (ros.folder / "camera").symlink_to("whole.avi")
        ros.status("usb_camera: camera", WARN, "another size")
        (ros.folder / "camera").unlink()
    ros.until(lambda: images and infos)
    assert (images[0].width, images[0].encoding) == (1280, "mono8")
    assert infos[0].width == 1280 and not infos[0].k.any()


@pytest.mark.parametrize("output", ["matrices", "correspondences", "images"])
def test_the_simulator_is_tracked_and_its_skew_shows(ros, output):
    truths = ros.collect(PoseStamped, "sim_camera/true_pose")
    ros.start("decomp_node", input="camera_info" if output == "matrices" else "correspondences")
    if output == "images":
        ros.start("detector_node")
    ros.start("sim_camera_node", output=output, outlier_share=0.1)

    def late_pairs():
        """The truth's publisher may be discovered well after that of /tf."""
        known = {stamp_ns(truth.header): truth.pose.position for truth in truths}
        links = ((link, known.get(stamp_ns(link.header))) for link in ros.transforms[40:])
        return [(link, truth) for link, truth in links if truth]

    link, truth = ros.until(late_pairs)[0]
    assert_allclose(position(link), (truth.x, truth.y, truth.z), atol=0.01)
    assert ros.set("sim_camera", "skew_deg", 3).successful
    assert float(ros.status("camera_decomp: skew", ERROR)["delta_deg"]) == pytest.approx(3, abs=0.6)


def test_a_bag_gives_the_poses_of_the_live_node(ros, capsys):
    pytest.importorskip("rosbags")
    from test_bags import write_bag

    feed = Feed(ros, simulator(k1=-0.2, outlier_share=0.2))
    ros.status("camera_decomp: input", None, "empty", ros.sender(feed.clouds, PointCloud2))
    ros.until(lambda: ros.node.count_publishers("/tf"))
    ros.status("camera_decomp: input", STALE)
    records = []
    for count in range(1, 41):
        cloud = feed.cloud()
        records.append(("/correspondences", "PointCloud2", serialize_message(cloud)))
        feed.clouds.publish(cloud)
        ros.until(lambda count=count: len(ros.transforms) == count)
    assert main(["track", str(write_bag(ros.folder, "mcap", records)), "--json"]) == 0
    offline = [record["center"] for record in json.loads(capsys.readouterr().out)]
    assert_allclose(offline, [position(link) for link in ros.transforms], rtol=0, atol=1e-9)


def demo(ros, *arguments):
    process = ros.run([sys.executable, "-m", "camera_decomp", "demo", *arguments])
    return process.wait(90), ros.log(process)


def test_the_demo(ros):
    code, log = demo(ros, "--duration", "2", "--plot", "demo.png")
    assert code == 0 and "RMS error against the truth" in log and "Traceback" not in log
    assert cv2.imread(str(ros.folder / "demo.png")).std() > 10


def test_the_demo_on_a_video_and_on_one_without_a_target(ros):
    write_video(ros.folder / "video.avi")
    code, log = demo(ros, "--camera", "video.avi")
    assert code == 0 and "poses on /tf" in log, log
    (ros.folder / "other.yaml").write_text("version: 1\nmarkers: [{family: 36h11, id: 1, size: 1}]")
    code, log = demo(ros, "--camera", "video.avi", "--target", "other.yaml", "--duration", "1")
    assert code == 1 and "no pose came" in log
