import math

import cv2
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from camera_decomp import Camera, decompose, decompose_many
from camera_decomp.geometry import errors
from camera_decomp.geometry.rotations import (
    quaternion_xyzw,
    rotation_from_vector,
    rotation_from_xyzw,
    vector_from_rotation,
)

# Ganapathy (1984), Appendix B: the measured matrix, and the one rebuilt from its parameters.
MEASURED = np.array(
    [
        [-2.3819, 0.49648, -0.039462, 847.40],
        [-0.043897, -0.062872, -2.4071, 882.91],
        [-2.6388e-4, -6.2759e-4, -7.1843e-5, 1.0],
    ]
)
CLOSING = np.array(
    [
        [-2.3820, 0.49616, -0.036230, 847.95],
        [-0.040902, -0.064130, -2.4072, 883.14],
        [-2.6388e-4, -6.2759e-4, -7.1843e-5, 1.0],
    ]
)


def between(low, high):
    return st.floats(low, high).map(lambda value: round(value, 6))


# Quaternions of 0 and ±1 are the axis-aligned cameras, the half turns and those facing up or down.
rotations = (
    (st.tuples(*[st.sampled_from([-1, 0, 1])] * 4) | st.tuples(*[between(-1, 1)] * 4))
    .filter(lambda q: math.hypot(*q) > 0.1)
    .map(rotation_from_xyzw)
)
centers = (st.just((0.0, 0.0, 0.0)) | st.tuples(*[between(-100, 100)] * 3)).map(np.array)
scales = st.builds(lambda s, e: s * 10.0**e, st.sampled_from([-1, 1]), st.integers(-300, 300))


@st.composite
def cameras(draw, skewed=True):
    fx, fy = draw(between(1, 5000)), draw(between(1, 5000))
    cx, cy = draw(st.just((0, 0)) | st.tuples(between(-2000, 2000), between(-2000, 2000)))
    skew = fx * math.tan(draw(between(-1.4, 1.4))) if skewed else 0.0
    K = np.array([[fx, skew, cx], [0, fy, cy], [0, 0, 1]])
    return Camera(K, draw(rotations), draw(centers))


def assert_same(found, truth):
    assert_allclose(found.K, truth.K, rtol=1e-8, atol=1e-7)
    assert_allclose(found.R, truth.R, atol=1e-10)
    assert_allclose(found.center, truth.center, atol=1e-6)


def unit(P):
    return P / np.linalg.norm(P) * np.sign(np.linalg.det(P[:, :3]))


def test_appendix_b():
    camera = decompose(MEASURED)
    paper = camera.ganapathy
    assert_allclose(
        [paper.k1, paper.k2, paper.u0, paper.v0],
        [3488.420, -3485.366, 682.3031, 477.9105],
        atol=0.1,
    )
    assert_allclose([paper.p, paper.q, paper.r], [69.13188, 1460.728, -169.7378], atol=0.02)
    assert_allclose(paper.center, [620.9344, 1295.476, 321.8140], atol=0.02)
    assert_allclose(
        np.degrees([paper.pan, paper.tilt, paper.swing, camera.delta]),
        [157.1951, -6.023912, 359.6915, 0.156],
        atol=0.001,
    )
    assert_allclose(paper.matrix(), CLOSING, rtol=5e-5)
    assert_allclose(camera.center, [620.507, 1295.676, 321.636], atol=0.001)


@given(cameras(), scales)
def test_round_trip_at_any_scale_and_sign(truth, scale):
    found = decompose(truth.P * scale)
    assert_same(found, truth)
    assert np.linalg.det(found.R) == pytest.approx(1)
    assert math.sin(found.delta) == pytest.approx(
        truth.K[0, 1] / math.hypot(*truth.K[0, :2]), abs=1e-9
    )


@pytest.mark.parametrize("scale", [5e-324, 1e-310, 4e307, -4e307])
def test_the_ends_of_the_float_range(scale):
    P = np.array([[4, 0, 2, 0], [0, 4, 1, -4], [0, 0, 1, 0]])
    assert_same(decompose(P * scale), decompose(P))
    assert_allclose(decompose_many([P * scale]).center, [[0, 1, 0]], atol=1e-12)


@given(cameras())
def test_a_point_in_front_reveals_a_mirrored_world(truth):
    mirror = np.array([1, 1, -1, 1])
    front = truth.center + truth.R[2]
    assert not decompose(-truth.P, front=front).mirrored
    found = decompose(truth.P * mirror, front=front * mirror[:3])
    assert found.mirrored and found.K[1, 1] < 0 < found.K[0, 0]
    assert np.linalg.det(found.R) == pytest.approx(1)
    assert_allclose(found.center, truth.center * mirror[:3], atol=1e-6)
    assert_allclose(found.P, truth.P * mirror, rtol=1e-7, atol=1e-5)


@given(cameras(skewed=False))
def test_the_forward_model_and_appendix_a_rebuild_an_ideal_matrix(truth):
    paper = decompose(truth.P).ganapathy
    twin = paper.with_positive_q()
    assert paper.k1 > 0 > paper.k2 and twin.q >= 0
    assert_allclose(paper.center, truth.center, atol=1e-6)
    assert_allclose(unit(paper.matrix()), unit(truth.P), atol=1e-8)
    assert_allclose(unit(twin.matrix()), unit(truth.P), atol=1e-8)


def test_section_5_gives_the_same_answer_without_skew():
    T = decompose(MEASURED).ganapathy.matrix()
    q = 1 / np.linalg.norm(T[2, :3])
    forward = T[2, :3] * q
    lambdas = np.cross(T[0, :3], T[2, :3]) * q**2
    k1 = np.linalg.norm(lambdas)
    up = lambdas / k1
    k2, v0 = np.linalg.solve(np.column_stack([up, forward])[:2], T[1, :2] * q)
    u0 = (T[0, 0] * q - k1 * np.cross(forward, up)[0]) / forward[0]
    found = decompose(T)
    paper = found.ganapathy
    assert_allclose([paper.k1, paper.k2, paper.u0, paper.v0, paper.q], [k1, k2, u0, v0, q])
    assert found.delta == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("quaternion, tilt", [((1, 0.3, 0, 0), -90), ((0, 0, 0.3, 1), 90)])
def test_swing_is_zero_when_looking_straight_up_or_down(quaternion, tilt):
    truth = Camera(np.diag([500.0, 500, 1]), rotation_from_xyzw(quaternion), np.array([1.0, 2, 3]))
    paper = decompose(truth.P).ganapathy
    assert (math.degrees(paper.tilt), paper.swing) == (tilt, 0)
    assert_allclose(unit(paper.matrix()), unit(truth.P), atol=1e-12)


def published_matrices(data):
    for path in (data / "vgg-house-library").glob("*_camera.txt"):
        yield np.loadtxt(path)
    for path in (data / "pmvs-visualsfm/txt").iterdir():
        yield np.loadtxt(path, skiprows=1)
    for path in (data / "kitti").rglob("*.txt"):
        for line in path.read_text().splitlines():
            if line.startswith("P"):
                yield np.array(line.split()[1:], float).reshape(3, 4)
    views = data / "middlebury/templeSparseRing/templeSR_par.txt"
    for row in np.loadtxt(views, skiprows=1, usecols=range(1, 22)):
        yield row[:9].reshape(3, 3) @ np.column_stack([row[9:18].reshape(3, 3), row[18:]])
    for column in np.loadtxt(next((data / "dltdv-ushichka").glob("*.csv")), delimiter=",").T:
        yield np.append(column, 1).reshape(3, 4)
    for path in (data / "opencv-stereo").glob("extrinsics*"):
        storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
        yield from (storage.getNode(name).mat() for name in ("P1", "P2"))


def test_agrees_with_opencv_on_published_matrices(data):
    matrices = list(published_matrices(data))
    assert len(matrices) > 50
    for P in matrices:
        scaled = P * np.sign(np.linalg.det(P[:, :3])) / np.linalg.norm(P[2, :3])
        K, R, center = cv2.decomposeProjectionMatrix(scaled)[:3]
        camera = decompose(P)
        assert_allclose(camera.K, K / K[2, 2], rtol=0, atol=1e-9)
        assert_allclose(camera.R, R, rtol=0, atol=1e-9)
        assert_allclose(camera.center, center[:3, 0] / center[3], rtol=0, atol=1e-9)


def spoiled(index, value):
    P = MEASURED.copy()
    P[index] = value
    return P


REFUSED = [
    (np.zeros((3, 4)), errors.ZeroMatrixError, "uncalibrated"),
    (spoiled((0, 3), np.nan), errors.NonFiniteError, "NaN"),
    (spoiled((2, 0), np.nan), errors.NonFiniteError, "NaN"),
    (spoiled((1, 1), np.inf), errors.NonFiniteError, "infinite"),
    (spoiled((2, 3), -np.inf), errors.NonFiniteError, "infinite"),
    (spoiled(2, [0, 0, 0, 1]), errors.AffineCameraError, "affine"),
    (spoiled(2, [1e-17, 0, 0, 1]), errors.AffineCameraError, "affine"),
    (spoiled(1, 3 * MEASURED[0]), errors.SingularMatrixError, "singular"),
    (spoiled(1, 3 * MEASURED[2]), errors.SingularMatrixError, "singular"),
    (spoiled(2, 0), errors.SingularMatrixError, "singular"),
    (np.arange(12.0).reshape(3, 4), errors.SingularMatrixError, "singular"),
]


@pytest.mark.parametrize("P, error, word", REFUSED)
def test_refusals_are_named(P, error, word):
    with pytest.raises(error, match=word):
        decompose(P)


@pytest.mark.parametrize("P", [np.eye(3), MEASURED.T, "text", [[1, 2], [3]], None, MEASURED * 1j])
def test_what_is_not_a_matrix_is_refused(P):
    with pytest.raises(errors.MalformedInputError):
        decompose(P)


@given(st.lists(st.tuples(cameras(), scales), max_size=5))
def test_a_bad_matrix_spoils_only_its_own_row(good):
    many = decompose_many([P for P, _, _ in REFUSED] + [truth.P * scale for truth, scale in good])
    assert many.valid.tolist() == [False] * len(REFUSED) + [True] * len(good)
    assert np.isnan(many.center[~many.valid]).all()
    for row, (truth, _) in enumerate(good, len(REFUSED)):
        assert_same(Camera(many.K[row], many.R[row], many.center[row]), truth)
        assert many.delta[row] == pytest.approx(truth.delta, abs=1e-9)


def test_stacks_that_are_long_or_empty():
    assert_allclose(decompose_many([MEASURED] * 9000).center, [decompose(MEASURED).center] * 9000)
    assert decompose_many([]).K.shape == (0, 3, 3)


@given(rotations)
@example(np.diag([1.0, -1, -1]))
def test_rotation_conversions_agree_with_each_other_and_opencv(R):
    assert_allclose(rotation_from_xyzw(quaternion_xyzw(R)), R, atol=1e-12)
    assert_allclose(rotation_from_vector(vector_from_rotation(R)), R, atol=1e-12)
