"""What rviz is given to draw."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from numpy.testing import assert_allclose
from scene import calibration_of, film
from scipy.stats import chi2
from sensor_msgs.msg import Image
from visualization_msgs.msg import MarkerArray

from camera_decomp import load_target, save_calibration
from camera_decomp.geometry.rotations import rotation_from_xyzw
from camera_decomp.ros.io.detector_link import DecompEnd, DetectorEnd
from camera_decomp.ros.io.markers import TargetMarkers
from camera_decomp.ros.io.message_builders import image_message


def xyz(message, names="xyz"):
    return np.array([getattr(message, name) for name in names])


def test_the_target_the_camera_and_the_annotated_image(ros):
    sim, pictures = film()
    save_calibration(ros.folder / "lens.yaml", calibration_of(sim))
    ros.start(
        "decomp_node", input="correspondences", calibration_file="lens.yaml", world_frame="map"
    )
    ros.start("detector_node")
    cameras, targets = (
        ros.collect(MarkerArray, f"camera_decomp/{name}") for name in ("markers", "target_markers")
    )
    poses = ros.collect(PoseWithCovarianceStamped, "camera_decomp/pose")
    annotated, images = ros.collect(Image, "detector/annotated"), ros.publisher(Image, "image_raw")
    send = ros.sender(images, lambda: image_message(ros.header(), pictures[0]))

    def pairs():
        return [(c, p) for c in cameras for p in poses if c.markers[0].header == p.header]

    drawn, pose = ros.until(pairs, send)[0]
    _, figures, region = drawn.markers
    assert figures.text.startswith("delta ") and " mm" in figures.text
    assert_allclose(xyz(region.pose.position), xyz(pose.pose.pose.position))
    axes = rotation_from_xyzw(xyz(region.pose.orientation, "xyzw"))
    radii = xyz(region.scale) / 2 / int(figures.text.rpartition("x")[2])
    stated = pose.pose.covariance.reshape(6, 6)[:3, :3]
    assert_allclose(axes * radii**2 @ axes.T / chi2.ppf(0.95, 3), stated, atol=1e-3 * stated.max())

    def latest():
        return {(m.ns, m.id): m for array in targets for m in array.markers}

    def green_outlines():
        return [n for (ns, n), m in latest().items() if ns == "outline" and m.color.g > m.color.r]

    ros.until(lambda: ("ink", 0) in latest() and green_outlines() == [0, 1, 2], send)
    assert latest()["name", 1].text.endswith("ids 12-23")
    assert {marker.header.frame_id for marker in latest().values()} == {"map"}

    def shows_axes_and_ready():
        picture = np.reshape(annotated[-1].data, (720, 1280, 3)).astype(int)
        camera, ready = sim.camera(0), picture[-40:, :200]
        tips = sim.lens.project((0.05 * np.eye(3) - camera.center) @ camera.R.T).round().astype(int)
        colours = [picture[v, u] for u, v in tips]
        strongest = [int(colour.argmax()) for colour in colours if np.ptp(colour) > 100]
        return strongest == [2, 1, 0] and (ready[..., 1] - ready[..., 2]).max() > 150

    ros.until(lambda: annotated and shows_axes_and_ready(), send)
    blank = ros.sender(images, lambda: image_message(ros.header(), np.full_like(pictures[0], 128)))
    ros.until(lambda: not green_outlines(), blank)


@pytest.mark.parametrize(
    "text",
    [
        "{target_type: aprilgrid, tagCols: 4, tagRows: 3, tagSize: 0.1, tagSpacing: 0.3}",
        "{target_type: checkerboard, targetCols: 6, targetRows: 7, "
        "rowSpacingMeters: 0.03, colSpacingMeters: 0.04}",
        "{version: 1, markers: [{family: 36h11, id: 1, size: 1, inverted: true}, "
        "{family: standard41h12, id: 1, size: 1, center: [2, 0, 0]}]}",
    ],
)
def test_every_kind_of_target_reaches_decomp_node_and_is_drawn(ros, text):
    (ros.folder / "target.yaml").write_text(text)
    target = load_target(ros.folder / "target.yaml")
    decomp = DecompEnd(ros.node, pytest.fail)
    DetectorEnd(ros.node).announce_target(target)
    assert_allclose(ros.until(lambda: decomp.target).points, target.points, atol=1e-12)
    arrays = ros.collect(MarkerArray, "~/target_markers")
    markers = TargetMarkers(ros.node)
    ros.until(lambda: arrays, lambda: markers.publish(decomp.target, "map", None))
    drawn = {m.ns: np.array([xyz(point) for point in m.points]) for m in arrays[0].markers}
    corners = np.vstack([drawn["ink"], drawn["paper"]])[:, :2]
    assert max(np.abs(corners - point[:2]).max(axis=1).min() for point in target.points) < 1e-9
