"""Fisheyes, lenses that no model explains, and calibrations that are wrong or only look it."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scene import POINTS

from camera_decomp import Calibration, CameraDecompError, Tracker
from camera_decomp.geometry.lens import Lens
from camera_decomp.geometry.rotations import rotation_from_vector
from camera_decomp.sim.trajectory import HandHeldPath
from camera_decomp.tracking.health import Level, lens_verdict

TAG = np.array([[-0.1, 0.1, 0], [0.1, 0.1, 0], [0.1, -0.1, 0], [-0.1, -0.1, 0]])
VGA, T265 = (640, 480), (848, 800)


def matrix(focal, cx, cy):
    return np.array([[focal, 0, cx], [0, focal, cy], [0, 0, 1.0]])


GAZEBO = Lens(matrix(351, 319.5, 239.5), np.zeros(5))
FISHEYE = Lens(matrix(285.6, 425, 408), np.array([-0.002, 0.038, -0.036, 0.006]), "equidistant")


def film(tracker, project, points, range_m, frames, aside=1.0, seed=2):
    """For each frame with a pose: its estimate, its error, and whether that is gross."""
    path, random = HandHeldPath(seed, points.mean(axis=0), range_m), np.random.default_rng(seed)
    results = []
    for frame in range(frames):
        R, center = path.pose(frame / 30)
        turn = aside * np.array([0.3 * np.sin(frame / 23), 0.5 * np.sin(frame / 31), 0])
        uv = project((points - center) @ (rotation_from_vector(turn) @ R).T)
        uv += random.normal(0, 0.2, uv.shape)
        seen = ((uv > 0) & (uv < tracker.image_size)).all(axis=1)
        try:
            estimate = tracker.update(points[seen], uv[seen], frame / 30)
        except CameraDecompError:
            continue
        miss = estimate.camera.center - center
        far = np.linalg.norm(miss) > 0.02 * np.linalg.norm(center - points.mean(axis=0))
        gross = far and miss @ np.linalg.solve(estimate.covariance[:3, :3], miss) > 25
        if not estimate.withheld:
            results.append((estimate, np.linalg.norm(miss), gross))
    return results


@pytest.mark.parametrize(
    "lens", [FISHEYE, Lens(FISHEYE.K, np.array([0.1, -0.1, 1e-3, 2e-3, 0.01]))]
)
def test_projection_and_its_derivatives_are_opencvs(lens):
    points, zero = np.array([[0.3, 0.2, 1], [-1, 0.5, 0.9], [0, 0, 1.0]]), np.zeros(3)
    model = cv2.fisheye if lens is FISHEYE else cv2
    uv, jacobian = lens.project_with_jacobian(points)
    assert_allclose(uv, model.projectPoints(points[:, None], zero, zero, lens.K, lens.D)[0][:, 0])
    for column, step in enumerate(1e-7 * np.eye(16)):
        moved = lens.moved(step[6:]).project(points + np.cross(step[:3], points) + step[3:6])
        assert_allclose((moved - uv) / 1e-7, jacobian[:, :, column], atol=0.01)


def test_a_fisheye_sees_past_ninety_degrees():
    lens = Lens(FISHEYE.K, np.zeros(4), "equidistant")
    behind = np.array([[np.sin(1.7), 0, np.cos(1.7)]])
    assert_allclose(lens.project(behind), [[425 + 285.6 * 1.7, 408]])
    assert_allclose(lens.directions(lens.project(behind)), behind, atol=1e-9)


def test_a_fisheye_is_learned_as_one():
    tracker = Tracker(T265)
    results = film(tracker, FISHEYE.project, POINTS, (0.25, 0.5), 70, aside=2)
    assert len(results) == 70 and not any(gross for *_, gross in results)
    assert results[-1][0].model == tracker.calibration().model == "equidistant"
    assert_allclose(tracker.calibration().K, FISHEYE.K, atol=1.5)
    assert tracker.lens_status.changes == 0


def test_a_lens_that_no_model_explains_is_said_to_be_so():
    def rippled(optical):
        uv = Lens(matrix(600, 320, 240), np.zeros(5)).project(optical)
        return uv + 4 * np.sin(uv[:, ::-1] / 60)

    tracker = Tracker(VGA)
    assert not any(gross for *_, gross in film(tracker, rippled, POINTS, (0.4, 0.7), 60, 0.3))
    assert lens_verdict(tracker.lens_status).code == "unexplained_lens"


@pytest.mark.parametrize(
    "calibration, lens, word",
    [
        (Calibration(VGA, matrix(277, 160, 120)), GAZEBO, "principal point"),
        (Calibration(T265, FISHEYE.K, np.append(FISHEYE.D, 0)), FISHEYE, "fisheye"),
    ],
)
def test_an_implausible_calibration_is_named_and_one_tag_teaches_the_lens(calibration, lens, word):
    tracker = Tracker(calibration=calibration)
    verdict = lens_verdict(tracker.lens_status)
    assert verdict.level is Level.WARN and word in verdict.message
    results = film(tracker, lens.project, TAG, (0.5, 0.8), 120, aside=0.7)
    assert len(results) > 40 and not any(gross for *_, gross in results)
    assert results[-1][1] < 0.02 and tracker.lens_status.source == "learned"


@pytest.mark.parametrize("points", [POINTS, TAG], ids=["corner", "tag"])
def test_a_plausible_calibration_gives_way_once_the_views_show_it_wrong(points):
    tracker = Tracker(calibration=Calibration(VGA, matrix(277, 320, 240)))
    results = film(tracker, GAZEBO.project, points, (0.5, 0.8), 90, aside=0.5)
    assert "no longer fits" in tracker.lens_status.problem and results[-1][1] < 0.02
    assert points is TAG or not any(gross for *_, gross in results)


def test_a_cropped_cameras_right_calibration_is_borne_out():
    lens = Lens(matrix(500, 150, 120), np.zeros(5))
    tracker = Tracker(calibration=Calibration(VGA, lens.K))
    results = film(tracker, lens.project, POINTS, (0.6, 0.9), 50, aside=0.2)
    assert not any(gross for *_, gross in results)
    assert tracker.lens_status[:2] == ("calibration", None)


def test_one_frame_neither_overrules_a_calibration_nor_passes_as_usual():
    tracker = Tracker(calibration=Calibration(VGA, GAZEBO.K))
    usual = film(tracker, GAZEBO.project, POINTS, (0.4, 0.5), 30, aside=0)[-1][0]
    R, center = HandHeldPath(2, POINTS.mean(axis=0), (0.4, 0.5)).pose(1.0)
    zoomed = Lens(matrix(351 * 1.15, 319.5, 239.5), np.zeros(5)).project((POINTS - center) @ R.T)
    odd = tracker.update(POINTS, zoomed, 1.0)
    assert odd.doubt and odd.position_sigma > 5 * usual.position_sigma
    assert odd.withheld or np.linalg.norm(odd.camera.center - center) < 3 * odd.position_sigma
    assert tracker.lens_status[:2] == ("calibration", None)
