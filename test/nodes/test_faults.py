"""Faults against the running nodes. The harness checks that none dies or puts NaN on TF."""

import array
import resource
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness import ERROR, OK, STALE, WARN, Feed
from rclpy.impl.implementation_singleton import rclpy_implementation
from scene import POINTS, calibration_of, film, simulator
from sensor_msgs.msg import CompressedImage, Image, PointCloud2
from test_images import png_claiming

from camera_decomp import correspondence_cloud
from camera_decomp.pipeline.message_readers import stamp_ns
from camera_decomp.ros.io import message_builders

INPUT, POSE, CALIBRATION = (f"camera_decomp: {name}" for name in ("input", "pose", "calibration"))


@pytest.fixture
def feed(ros):
    feed = Feed(ros, simulator(range_m=(0.5, 0.6), noise_px=0.1))
    feed.poses(30)
    yield feed
    feed.poses(3)
    assert feed.worst_error_m() < 0.015


def test_the_publisher_is_killed_and_restarted(ros):
    ros.start("decomp_node", input="correspondences", stale_after_s=0.5)
    for _ in range(2):
        ros.transforms.clear()
        source = ros.start("sim_camera_node", output="correspondences")
        ros.until(lambda: len(ros.transforms) > 5)
        ros.status(INPUT, OK)
        source.kill()
        source.wait()
        assert "correspondences" in ros.status(INPUT, STALE)["message"]


def test_stamps_repeat_are_zero_and_jump_back(ros, feed):
    again = feed.cloud()
    ros.status(INPUT, WARN, "repeated", lambda: feed.clouds.publish(again))
    assert [link.header.stamp for link in ros.transforms].count(again.header.stamp) == 1
    ros.status(INPUT, WARN, "zero", lambda: feed.clouds.publish(feed.cloud(stamp=0)))
    assert all(stamp_ns(link.header) for link in ros.transforms)
    ros.status(INPUT, OK, "", feed.send)
    feed.clouds.publish(feed.cloud(stamp=5 * 10**9))
    ros.status(INPUT, WARN, "backwards")
    ros.until(lambda: stamp_ns(ros.transforms[-1].header) == 5 * 10**9)


def test_bad_clouds(ros, feed):
    def changed(**fields):
        cloud = feed.cloud()
        for name, change in fields.items():
            setattr(cloud, name, change(getattr(cloud, name)))
        return cloud

    for word, make in {
        "empty": PointCloud2,
        "truncated": lambda: changed(data=lambda data: data[:-7]),
        "lacks the field u": lambda: changed(fields=lambda fields: fields[:3] + fields[4:]),
        "limit of 100000": lambda: changed(width=lambda _: 2**32 - 1, height=lambda _: 2**32 - 1),
        "collinear": lambda: correspondence_cloud(ros.header(), POINTS[:4], POINTS[:4, :2] * 900),
    }.items():
        ros.status(INPUT, WARN, word, ros.sender(feed.clouds, make))
        feed.poses(1)

    def send_with_nan():
        cloud = feed.cloud()
        cloud.data[:4] = array.array("B", np.float32("nan").tobytes())
        feed.clouds.publish(cloud)

    count = len(ros.transforms)
    ros.status(INPUT, WARN, "1 rows that hold NaN", send_with_nan)
    ros.until(lambda: len(ros.transforms) > count)


@pytest.mark.parametrize("sized", [True, False], ids=["size in cloud", "size unknown"])
def test_camera_info_is_late_then_of_another_size_then_changes(ros, feed, sized):
    def sender():
        info = message_builders.camera_info(ros.header("lens"), calibration_of(feed.sim))
        return lambda: (feed.infos.publish(info), feed.send())

    feed.sized = sized
    assert ros.status(CALIBRATION, OK, "learned", feed.send)["source"] == "learned"
    send = sender()
    ros.status(CALIBRATION, OK, "given", send)
    feed.sim.image_size, feed.sim.focal_px = (1280, 960), 1200
    ros.status(CALIBRATION, WARN, "another size" if sized else "no longer fits", send)
    feed.poses(5)
    send = sender()
    assert float(ros.status(CALIBRATION, OK, "given", send)["fx"]) == 1200
    feed.sim.conditions = replace(feed.sim.conditions, zoom=0.85)
    ros.status(CALIBRATION, WARN, "no longer fits", send)
    ros.status(CALIBRATION, OK, "given", sender())


def test_the_resolution_changes_with_no_camera_info(ros, feed):
    feed.sim.image_size, feed.sim.focal_px = (1280, 720), 1000
    ros.status(INPUT, WARN, "1280x720", feed.send)
    assert float(ros.status(CALIBRATION, OK, "", feed.send)["fx"]) == pytest.approx(1000, rel=0.02)


def test_a_flood_is_shed_not_queued(ros):
    """The backlog is counted in messages, so that no clock decides the result."""
    feed = Feed(ros, simulator())
    feed.poses(3)
    dense = np.repeat(POINTS, 300, axis=0)
    seen = feed.sim.sight(dense, 0)
    cloud = correspondence_cloud(ros.header("map"), seen.xyz, seen.uv, feed.sim.image_size)
    publish, start = ros.sender(feed.clouds, lambda: cloud), len(ros.transforms)

    def send():
        """Whether the cloud went out: under a flood, DDS now and then refuses a write."""
        try:
            publish()
        except rclpy_implementation.RCLError:
            return False
        return True

    for _ in range(600):
        ros.until(send)
    ros.until(lambda: ros.transforms[-1].header.stamp == cloud.header.stamp)
    assert len(ros.transforms) - start < 200
    ros.until(lambda: any("faster" in s.message for s in ros.statuses), send, every_s=0.001)


def test_bad_images_and_a_lost_target(ros):
    detector = ros.start("detector_node")
    ros.start("decomp_node", input="correspondences")
    images = ros.publisher(Image, "image_raw")
    gray = film()[1][0]

    def image(pixels=gray, **fields):
        message = message_builders.image_message(ros.header(), pixels)
        for name, value in fields.items():
            setattr(message, name, value)
        return message

    ros.transform_of(images, image())
    cap_memory(detector)
    for word, bad in {
        "truncated": image(data=array.array("B", bytes(1000))),
        "'hsv8' is unknown": image(encoding="hsv8"),
        "step": image(step=100),
        "past the limit": image(width=60000, height=60000, step=60000),
    }.items():
        ros.status("detector: input", WARN, word, ros.sender(images, lambda bad=bad: bad))
    blank = ros.sender(images, lambda: image(np.full_like(gray, 128)))
    ros.status("detector: target", WARN, "lost", blank)
    ros.status(POSE, ERROR, "target is lost", blank)
    assert ros.transform_of(images, image()).header.frame_id == "world"


def test_a_compressed_image_that_would_decode_past_the_limit(ros):
    detector = ros.start("detector_node")
    images = ros.publisher(CompressedImage, "image_raw/compressed")
    ros.status("detector: input", WARN, "not an image", ros.sender(images, CompressedImage))
    cap_memory(detector)
    bomb = CompressedImage(format="png", data=array.array("B", png_claiming(30000, 30000)))
    ros.status("detector: input", WARN, "past the limit", ros.sender(images, lambda: bomb))
    assert detector.poll() is None


def cap_memory(process, headroom=200 * 2**20):
    if sys.platform != "linux":
        pytest.skip("a memory cap on a running process needs Linux")
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[0])
    cap = pages * resource.getpagesize() + headroom
    resource.prlimit(process.pid, resource.RLIMIT_AS, (cap, cap))
