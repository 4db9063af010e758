import numpy as np
import pytest
from numpy.testing import assert_allclose

from camera_decomp import Camera, resect
from camera_decomp.geometry import errors
from camera_decomp.geometry.rotations import look_at, vector_from_rotation

CENTER = np.array([3.0, -4, 2])
TRUTH = Camera(
    np.array([[800.0, 12, 330], [0, 790, 250], [0, 0, 1]]), look_at(CENTER, np.zeros(3)), CENTER
)


def scene(count=40, seed=0):
    xyz = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    return xyz, TRUTH.project(xyz)


@pytest.mark.parametrize("count", [6, 7, 40, 2000])
def test_exact_points_give_the_exact_camera(count):
    fit = resect(*scene(count))
    assert_allclose(fit.camera.P, TRUTH.P, atol=1e-6)
    assert fit.inliers.all() and fit.rms < 1e-8


def test_utm_sized_coordinates_lose_nothing():
    offset = np.array([500_000.0, 5_400_000.0, 300.0])
    xyz = scene()[0] + offset
    fit = resect(xyz, TRUTH.project(xyz - offset))
    assert_allclose(fit.camera.center - offset, CENTER, atol=1e-8)
    assert_allclose(fit.camera.K, TRUTH.K, atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_half_the_rows_may_be_wrong(seed):
    xyz, uv = scene(60, seed)
    random = np.random.default_rng(seed)
    uv += random.normal(0, 0.3, uv.shape)
    uv[:27] += random.uniform(20, 200, (27, 2)) * random.choice([-1, 1], (27, 2))
    xyz[27], uv[28], xyz[29] = np.nan, np.inf, 1e9
    fit = resect(xyz, uv)
    assert fit.inliers.tolist() == [False] * 30 + [True] * 30
    assert_allclose(fit.camera.center, CENTER, atol=0.1)


def test_the_stated_uncertainty_matches_the_scatter():
    xyz, uv = scene()
    random = np.random.default_rng(1)
    fits = [resect(xyz, uv + random.normal(0, 0.5, uv.shape)) for _ in range(300)]
    found = [
        [
            *fit.camera.center,
            *vector_from_rotation(fit.camera.R.T @ TRUTH.R),
            *fit.camera.K[[0, 1, 0, 1], [0, 1, 2, 2]],
            fit.camera.delta,
        ]
        for fit in fits
    ]
    stated = [[*f.covariance.diagonal() ** 0.5, *f.intrinsics_sigma, f.delta_sigma] for f in fits]
    assert_allclose(np.std(found, axis=0), np.mean(stated, axis=0), rtol=0.15)
    sigmas = fits[0].covariance.diagonal() ** 0.5
    correlation = fits[0].covariance / np.outer(sigmas, sigmas)
    assert_allclose(np.corrcoef(np.transpose(found)[:6]), correlation, atol=0.2)


@pytest.mark.parametrize("count", [7, 8, 10, 20])
def test_few_points_admit_how_little_they_know(count):
    inside = []
    for seed in range(150):
        xyz, uv = scene(count, seed)
        fit = resect(xyz, uv + np.random.default_rng(seed).normal(0, 0.7, uv.shape))
        error = fit.camera.center - CENTER
        inside.append(error @ np.linalg.solve(fit.covariance[:3, :3], error) < 7.815)
    assert np.mean(inside) > 0.87


def test_a_bottom_left_pixel_origin_is_reported_as_mirrored():
    xyz, uv = scene()
    camera = resect(xyz, uv * [1, -1] + [0, 479]).camera
    assert camera.mirrored and camera.K[1, 1] == pytest.approx(-790)
    assert_allclose(camera.center, CENTER)


@pytest.mark.parametrize(
    "world, image, center",
    [
        ("pts3d-norm", "pts2d-norm-pic_a", (-1.5125, -2.3515, 0.2826)),
        ("pts3d", "pts2d-pic_a", (305.831, 304.2, 30.1372)),
        ("pts3d", "pts2d-pic_b", (303.094, 307.184, 30.4224)),
    ],
)
def test_gatech(data, world, image, center):
    fit = resect(*(np.loadtxt(data / f"gatech/{name}.txt") for name in (world, image)))
    # The references are unrefined fits; minimising the reprojection error moves them a little.
    assert_allclose(fit.camera.center, center, atol=0.03)
    assert fit.inliers.all() and not fit.camera.mirrored


def test_zhangs_flat_target_is_refused(data):
    xy, uv = (np.loadtxt(data / f"zhang-planar/{n}.txt").reshape(-1, 2) for n in ("Model", "data1"))
    with pytest.raises(errors.CoplanarPointsError, match="plane"):
        resect(np.column_stack([xy, np.zeros(len(xy))]), uv)


def degenerate_sets():
    xyz, _ = scene()
    flat = xyz * [1, 1, 0] @ TRUTH.R
    yield xyz[:5], errors.TooFewPointsError
    yield xyz[:0], errors.TooFewPointsError
    yield np.tile(xyz[:5], (4, 1)), errors.TooFewPointsError
    yield xyz[:, :1] * [1, 2, 0.5], errors.CollinearPointsError
    yield flat, errors.CoplanarPointsError
    yield flat + 1e-4 * xyz[::-1], errors.CoplanarPointsError
    yield np.vstack([flat, xyz[:1]]), errors.CoplanarPointsError
    yield np.zeros((100_001, 3)), errors.InputTooLargeError


@pytest.mark.parametrize("xyz, error", list(degenerate_sets()))
def test_degenerate_points_are_refused_by_name(xyz, error):
    noise = np.random.default_rng(0).normal(0, 0.2, (len(xyz), 2))
    with pytest.raises(error):
        resect(xyz, TRUTH.project(xyz) + noise)


@pytest.mark.parametrize("count", [12, 20, 60])
def test_shuffled_pixels_are_refused(count):
    xyz, uv = scene(count)
    with pytest.raises(errors.NoConsensusError):
        resect(xyz, np.random.default_rng(0).permutation(uv))


def test_mismatched_lengths_are_refused():
    xyz, uv = scene()
    with pytest.raises(errors.MalformedInputError, match="40 world points but 39"):
        resect(xyz, uv[1:])
