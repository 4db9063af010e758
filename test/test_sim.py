"""The simulator against plain geometry, and its pictures against its points."""

import cv2
import numpy as np
import pytest
from scene import PARTS, POINTS, TARGET, glued, room, simulator
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from camera_decomp.sim.build import Build
from camera_decomp.sim.rendering import Renderer
from camera_decomp.sim.room import TagReader
from camera_decomp.vision.detector import Detector


def test_the_world_is_the_rigid_fit_of_the_real_points_also_after_a_knock():
    sim = glued(3)
    before = sim.real(POINTS)
    assert 0.0005 < np.linalg.norm(before - POINTS, axis=1).mean() < 0.004
    sim.build.knock(1, turn_deg=(3, 0, 0), shift_m=(0, 0.002, 0))
    after = sim.real(POINTS, PARTS)
    assert np.array_equal(np.abs(after - before).max(axis=1) > 1e-9, PARTS == 1)
    R, t = sim.build.world_from_scene
    for real in before, after @ R.T + t:
        turn, _ = Rotation.align_vectors(POINTS - POINTS.mean(0), real - real.mean(0))
        assert turn.magnitude() < 1e-7 and np.allclose(real.mean(0), POINTS.mean(0))
    scene_R, scene_center = sim.path.pose(1.0)
    truth = sim.camera(1.0)
    assert np.allclose(
        (after @ R.T + t - truth.center) @ truth.R.T, (after - scene_center) @ scene_R.T
    )


def test_no_quadratic_fits_a_bow():
    x, y, _ = POINTS[PARTS == 0].T
    height = Build(TARGET, 1, 0, 0).place(POINTS, PARTS)[PARTS == 0, 2]
    terms = np.column_stack([x**0, x, y, x * x, x * y, y * y])
    left = height - terms @ np.linalg.lstsq(terms, height, rcond=None)[0]
    assert 2e-6 < left.std() < 1e-4


@pytest.mark.parametrize("readout_s", [0.03, -0.03])
def test_each_point_is_seen_from_the_pose_of_its_own_row(readout_s):
    sim = glued(2, speed=2, noise_px=0, exposure_s=0, readout_s=readout_s)
    seen = sim.sight(POINTS, 1.0, PARTS)

    def pixel(point, row):
        R, center = sim.path.pose(1.0 + readout_s * (row / 720 - 0.5))
        turn = cv2.Rodrigues(R)[0]
        return cv2.projectPoints(point[None], turn, -R @ center, sim.lens.K, sim.lens.D)[0].ravel()

    assert len(seen.parts) == len(seen.uv) > 30
    for point, uv in zip(sim.real(seen.xyz, seen.parts), seen.uv):
        row = brentq(lambda v, point=point: pixel(point, v)[1] - v, 0, 720)
        assert np.abs(pixel(point, row) - uv).max() < 0.002


@pytest.mark.parametrize("faults", [{}, {"light": 0.25, "readout_s": -0.03}])
def test_pictures_show_corners_where_the_points_are(faults):
    sim = glued(1, noise_px=0, exposure_s=0.004, **faults)  # more blur misleads cornerSubPix
    gray, seen = Renderer(TARGET, sim).render(2.0, noise_levels=0), sim.sight(POINTS, 2.0)
    stop = cv2.TERM_CRITERIA_COUNT, 40, 0
    found = cv2.cornerSubPix(gray, seen.uv.round().astype(np.float32), (4, 4), (-1, -1), stop)
    assert np.median(np.linalg.norm(found.reshape(-1, 2) - seen.uv, axis=1)) < 0.12


def test_a_blurred_corner_is_centred_on_its_point():
    sim = glued(1, noise_px=0)
    xyz, uv = Detector(TARGET).detect(Renderer(TARGET, sim).render(2.0))
    assert len(xyz) > 40 and (uv - sim.sight(xyz, 2.0).uv).std() < 0.06


def test_a_rooms_tags_are_drawn_where_they_are_reported():
    target, sim = room(noise_px=0, exposure_s=0.002, gamma=1.0)
    detector = Detector(target)
    reported = detector.from_tags(TagReader(target, sim).read(1.0))
    found = detector.detect(Renderer(target, sim).render(1.0))
    assert len(reported.uv) >= 8 and set(reported.parts) <= set(found.parts)
    assert np.abs(found.uv[np.isin(found.parts, reported.parts)] - reported.uv).max() < 0.3


def test_exposure_blurs_and_dim_light_darkens():
    def picture(**faults):
        sim = simulator(1, size=(320, 240), focal=300, **faults)
        return Renderer(TARGET, sim).render(2.0, noise_levels=0).astype(float)

    sharp = picture()
    assert cv2.Laplacian(picture(exposure_s=0.1), -1).std() < 0.8 * cv2.Laplacian(sharp, -1).std()
    bright, dim = (picture(light=light, gamma=2.0).mean() for light in (1, 0.25))
    assert dim == pytest.approx(bright / 2, rel=0.01)
