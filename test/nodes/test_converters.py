"""Real messages, well formed and arbitrary, through the converters and the pipeline."""

import array
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scene import POINTS, simulator
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud2, PointField
from std_msgs.msg import Header

from camera_decomp import CameraDecompError, correspondence_cloud
from camera_decomp.pipeline.clouds import Correspondences, read_cloud
from camera_decomp.pipeline.estimates import Pipeline, estimate_from_matrix
from camera_decomp.pipeline.message_readers import read_camera_info, read_image

counts = st.integers(0, 12) | st.sampled_from([2**16, 2**31, 2**32 - 1])
contents = st.binary(max_size=600).map(lambda content: array.array("B", content))
numbers = st.floats() | st.sampled_from([0.0, 1.0, 600.0])
SEEN = simulator().sight(POINTS, 0)


def vectors(size):
    return st.lists(numbers, min_size=size, max_size=size).map(np.array)


@given(
    st.permutations("xyzuv"),
    st.sampled_from("<>"),
    st.sampled_from([4, 8]),
    st.integers(0, 5),
    st.sampled_from([1, 3]),
)
def test_any_order_padding_and_byte_order(names, order, size, padding, height):
    table = np.arange(30.0).reshape(6, 5)
    step = 5 * (size + padding)
    offsets = [i * (size + padding) + padding for i in range(5)]
    layout = {
        "names": names,
        "formats": [f"{order}f{size}"] * 5,
        "offsets": offsets,
        "itemsize": step,
    }
    points = np.zeros(6, layout)
    for name, column in zip("xyzuv", table.T):
        points[name] = column
    cloud = PointCloud2(
        height=height,
        width=6 // height,
        fields=[
            PointField(name=n, offset=o, datatype=6 + size // 4, count=1)
            for n, o in zip(names, offsets)
        ],
        is_bigendian=order == ">",
        point_step=step,
        row_step=6 // height * step + 3,
        data=b"".join(row.tobytes() + b"pad" for row in points.reshape(height, -1)),
    )
    assert_array_equal(np.hstack(read_cloud(cloud)[:2]), table)


@pytest.mark.parametrize("offset, datatype", [(0, PointField.FLOAT32), (5e6, PointField.FLOAT64)])
def test_the_helper_suits_rviz_unless_that_would_round_the_points(offset, datatype):
    cloud = correspondence_cloud(Header(), SEEN.xyz + offset, SEEN.uv, (640, 480))
    assert cloud.fields[0].datatype == datatype
    seen = read_cloud(cloud)
    assert_allclose(seen.xyz - offset, SEEN.xyz, atol=1e-7)
    assert seen.image_size == (640, 480)


def test_parts_and_their_sigmas_travel_in_the_cloud():
    parts = np.arange(len(SEEN.xyz)) // 16 - 1
    sigmas = np.column_stack([parts + 1.0, np.where(parts, 0.25, np.nan)])
    seen = read_cloud(correspondence_cloud(Header(), SEEN.xyz, SEEN.uv, None, parts, sigmas))
    assert_array_equal(seen.parts, parts)
    assert_array_equal(seen.sigmas, sigmas)
    assert read_cloud(correspondence_cloud(Header(), SEEN.xyz, SEEN.uv, parts=parts)).sigmas is None
    assert read_cloud(correspondence_cloud(Header(), SEEN.xyz, SEEN.uv)).parts is None
    for bad in ({"parts": parts[1:]}, {"parts": parts / 2}, {"parts": parts, "sigmas": -sigmas}):
        with pytest.raises(CameraDecompError, match="each of the 48 points"):
            correspondence_cloud(Header(), SEEN.xyz, SEEN.uv, **bad)


@st.composite
def clouds(draw):
    kinds = st.sampled_from([7, 7, 7, 8, 2, 0, 9])
    names = ["x", "y", "z", "u", "v", "image_width", "image_height", "part", "angle_sigma"]
    names = names[: draw(st.integers(4, 9))]
    return PointCloud2(
        height=draw(st.just(1) | counts),
        width=draw(counts),
        fields=[
            PointField(name=n, offset=draw(st.integers(0, 14)), datatype=draw(kinds)) for n in names
        ],
        is_bigendian=draw(st.booleans()),
        point_step=draw(st.just(20) | counts),
        row_step=draw(counts),
        data=draw(contents | st.binary(min_size=300, max_size=300)),
    )


@settings(max_examples=400)
@given(clouds())
def test_an_arbitrary_cloud_is_refused_by_name_or_gives_a_finite_pose(cloud):
    with suppress(CameraDecompError):
        estimate = Pipeline().locate(read_cloud(cloud), 0.0)
        assert np.isfinite(estimate.camera.P).all() and np.isfinite(estimate.covariance).all()


@settings(max_examples=300)
@given(
    st.builds(
        CameraInfo,
        width=counts,
        height=counts,
        binning_x=counts,
        distortion_model=st.sampled_from(["", "plumb_bob", "equidistant", "other"]),
        d=st.lists(numbers, max_size=9),
        k=vectors(9) | vectors(4).map(lambda v: np.array([v[0], 0, v[1], 0, v[2], v[3], 0, 0, 1])),
        r=vectors(9),
        p=vectors(12),
    ),
    st.booleans(),
)
def test_an_arbitrary_camera_info_gives_no_wrong_pose(info, rectified):
    calibration = read_camera_info(info)
    with suppress(CameraDecompError):
        camera = estimate_from_matrix(calibration).camera
        assert np.isfinite(camera.center).all()
        assert_allclose(camera.R @ camera.R.T, np.eye(3), atol=1e-3)
    pipeline = Pipeline(rectified=rectified)
    pipeline.take_info(calibration)
    with suppress(CameraDecompError):
        estimate = pipeline.locate(Correspondences(SEEN.xyz, SEEN.uv, None), 0.0)
        assert (
            estimate.withheld or np.linalg.norm(estimate.camera.center - SEEN.camera.center) < 0.1
        )


@settings(max_examples=300)
@given(
    st.builds(
        Image,
        width=counts,
        height=counts,
        step=counts | st.integers(0, 80),
        encoding=st.sampled_from(["mono8", "mono16", "rgb8", "uyvy", "bayer_rggb16", "", "32FC1"]),
        data=contents,
    )
    | st.builds(
        lambda start, rest: CompressedImage(data=start + rest),
        st.sampled_from([b"", b"\xff\xd8\xff", b"\x89PNG\r\n\x1a\n", b"BM", b"P5 8 8 255 "]),
        st.binary(max_size=200),
    )
)
def test_an_arbitrary_image_is_refused_by_name_or_decoded(image):
    with suppress(CameraDecompError):
        gray = read_image(image)
        assert gray.ndim == 2 and gray.dtype == np.uint8
