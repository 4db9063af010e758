"""The tracker's short cuts give what the long ways give, and its work is spread by count."""

from contextlib import suppress

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scene import TARGET, glued, room

from camera_decomp import CameraDecompError, Detector, Tracker
from camera_decomp.estimation.noise import Residual
from camera_decomp.geometry.rotations import rotation_from_vector
from camera_decomp.sim.room import RoomWalk, TagReader
from camera_decomp.tracking.frame import changes
from camera_decomp.tracking.learning.budget import Budget


@given(arrays(float, 3, elements=st.floats(-7, 7)))
def test_a_rotation_vector_gives_opencvs_matrix(vector):
    assert_allclose(rotation_from_vector(vector), cv2.Rodrigues(vector)[0], atol=1e-12)


@pytest.mark.parametrize("count, degree", [(12, 2), (40, 3)])
@pytest.mark.parametrize("height", [300, 0], ids=["spread", "on a line"])
def test_the_smooth_residual_is_what_a_polynomial_explains(count, degree, height):
    random = np.random.default_rng(0)
    uv, errors = random.uniform(0, (500, height), (count, 2)), random.normal(size=(count, 2))
    u, v = uv.T / 500
    powers = np.array([u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)]).T
    explained = powers @ np.linalg.lstsq(powers, errors, rcond=None)[0]
    assert Residual.of(uv, errors, 6).smooth == pytest.approx((explained**2).sum(), rel=1e-4)


def test_a_causes_cost_from_its_own_unknowns_is_that_of_the_whole_fit():
    sim, tracker = glued(), Tracker((1280, 720))
    parts = np.repeat(range(3), len(TARGET.points) // 3)
    for time_s in np.arange(8) / 30:
        seen = sim.sight(TARGET.points, time_s, parts)
        tracker.update(seen.xyz, seen.uv, time_s, parts=seen.parts)
    last = tracker._estimator._locator.last
    posterior = last.problem.posterior
    strayed = last.under(changes.freed(posterior), last.variance)
    for cause in (changes.ZOOM, changes.SKEWED, changes.NEW_LENS, changes.Cause("part", 1)):
        whole = last.under(changes.freed(posterior, cause), last.variance)
        gain = changes._cost(whole) - changes._cost(strayed)
        assert changes._cost_of_freeing(strayed, posterior, cause) == pytest.approx(gain, abs=1e-4)
        assert abs(gain) > 0.1


def spent(budget, frames, pressing, step=1000.0):
    """What each frame spends, where there is always more to do."""
    shares = []
    for _ in range(frames):
        budget.next_frame(1 / 30, pressing)
        shares.append(0.0)
        while budget.left:
            budget.spend(step)
            shares[-1] += step
    return shares


def test_work_that_never_ends_slows_down_unless_it_is_pressing():
    budget = Budget()
    for _ in range(60):
        budget.next_frame(1 / 30, False)
    peak, *_, steady = spent(budget, 60, pressing=False)
    assert 0 < steady < peak / 2.5
    assert spent(budget, 5, pressing=True) == pytest.approx([peak] * 5, abs=1000)
    assert np.mean(spent(budget, 100, True, step=10 * peak)) == pytest.approx(peak, rel=0.12)


def test_a_shutter_that_is_not_learned_yet_is_in_the_covariance_of_a_quick_start():
    """A frame bends a loose lens to fit the shutter, which moves its pose by decimetres."""
    target, sim = room(0, 160, 6.0, RoomWalk(0, 6.0, 0.3, gap_m=2.5), noise_px=0.05, exposure_s=0)
    reader, detector, tracker = TagReader(target, sim), Detector(target), Tracker((1280, 720))
    chi_squares = []
    for time_s in np.arange(10) / 30:
        seen = detector.from_tags(reader.read(time_s))
        with suppress(CameraDecompError):
            estimate = tracker.update(*seen, time_s, parts=seen.parts)
            miss = estimate.camera.center - sim.camera(time_s).center
            chi_squares.append(miss @ np.linalg.solve(estimate.covariance[:3, :3], miss))
    assert len(chi_squares) >= 6 and max(chi_squares) < 16
