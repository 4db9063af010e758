"""The command line against the values published beside the public files."""

import json

import pytest

from camera_decomp.cli.main import main

# File, camera, flags, then fx, cy and the centre from the data's README.
CAMERAS = [
    ("kitti/odometry-00/calib.txt", 3, "", 718.856, 185.2157, (0.473352, -0.00202917, -0.00491521)),
    (
        "kitti/object/calib/000000.txt",
        2,
        "",
        707.0493,
        180.5066,
        (-0.0604617, 0.00176016, -0.00498102),
    ),
    (
        "kitti/object/calib/000001.txt",
        2,
        "--lidar",
        721.5377,
        172.854,
        (0.270147, 0.0578801, -0.0720403),
    ),
    ("kitti/raw/calib_cam_to_cam.txt", 1, "", 721.5377, 172.854, (0.537151, 0, 0)),
    ("kitti/odometry-unlabelled/calib.txt", 1, "", 707.0912, 183.1104, (0.537151, 0, 0)),
    (
        "middlebury/templeSparseRing/templeSR_par.txt",
        0,
        "",
        1520.4,
        246.87,
        (-0.050731, 0.183326, 0.589352),
    ),
    (
        "vgg-house-library/house1_camera.txt",
        0,
        "",
        300.0897,
        142.4176,
        (-4.82246, 1.48073, -3.64904),
    ),
    (
        "vgg-house-library/house2_camera.txt",
        0,
        "",
        297.1953,
        145.9751,
        (-5.04952, 1.93167, -4.66277),
    ),
    (
        "vgg-house-library/library1_camera.txt",
        0,
        "",
        579.791,
        204.3176,
        (7.28863, -21.5212, 17.735),
    ),
    ("pmvs-visualsfm/txt/00000000.txt", 0, "", 1962.487, 1799, (5.60862, 0.852238, 2.89555)),
    ("pmvs-visualsfm/txt/00000099.txt", 0, "", 1956.432, 1799, (5.65632, 0.4312, 2.86012)),
    (
        "pmvs-nonstandard/00000000.txt",
        0,
        "--layout=krt",
        3310.403,
        200.5525,
        (0.243378, 0.170141, -0.60486),
    ),
    (
        "dltdv-ushichka/round3_2018-07-28_dltCoefs.csv",
        2,
        "",
        525.7459,
        255.2694,
        (1.10936, 4.22078, -0.919492),
    ),
    ("ros-camera-info/stereo/right.yaml", 0, "", 380.5713, 211.1139, (0.0633728, 0, 0)),
    ("ros-camera-info/rational/test.yaml", 0, "", 521.3359, 862.4682, (0, 0, 0)),
    ("ros-camera-info/mono/ost.yaml", 0, "", 2325.627, 546.6565, (0, 0, 0)),
    ("ros-camera-info/image_common/calib8.ini", 0, "", 262.9274, 188.5924, (0, 0, 0)),
    ("opencv-stereo/extrinsics.yml", 1, "", 548.3747, 473.2992, (60.7472, 0, 0)),
    (
        "opencv-stereo/extrinsics-without-zero-disparity.yml",
        1,
        "",
        548.3747,
        473.2992,
        (59.7898, 0, 0),
    ),
    ("frc-2024/calibration/lifecam_1280.json", 0, "", 1142.3413, 349.8976, (0, 0, 0)),
]


@pytest.mark.parametrize("file, index, flag, fx, cy, center", CAMERAS)
def test_published_cameras(data, capsys, file, index, flag, fx, cy, center):
    assert main(["decompose", str(data / file), "--json", *flag.split()]) == 0
    records = json.loads(capsys.readouterr().out)
    K = records[index]["K"]
    assert [K[0][0], K[1][2], *records[index]["center"]] == pytest.approx(
        [fx, cy, *center], rel=1e-5, abs=1e-9
    )
    assert not any(":Tr" in record["name"] for record in records)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["decompose", "pmvs-nonstandard/00000001.txt"], "--layout krt"),
        (["decompose", "vgg-house-library/house.p3d"], "are not cameras"),
        (["resect", "vgg-house-library/house.p3d"], "file of pixels"),
        (["resect", "zhang-planar/Model.txt", "zhang-planar/data1.txt"], "coplanar"),
    ],
)
def test_right_refusals(data, capsys, arguments, cause):
    assert main([arguments[0], *(str(data / file) for file in arguments[1:])]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "files, center, tolerance, rms",
    [
        (
            ["gatech/pts3d-norm.txt", "gatech/pts2d-norm-pic_a.txt"],
            (-1.5125, -2.3515, 0.2826),
            0.005,
            0.002905,
        ),
        (["gatech/pts3d.txt", "gatech/pts2d-pic_b.txt"], (303.094, 307.184, 30.4224), 0.02, 0.8683),
        (["heikkila/data3d.csv"], (-217.091, 18.4224, -222.305), 0.5, 0.9576),
    ],
)
def test_published_point_sets(data, capsys, files, center, tolerance, rms):
    """The references are unrefined fits, so ours must lie near them and fit no worse."""
    assert main(["resect", *(str(data / file) for file in files), "--json"]) == 0
    (record,) = json.loads(capsys.readouterr().out)
    assert record["center"] == pytest.approx(center, abs=tolerance)
    assert record["rms"] <= rms and not record["outliers"]
