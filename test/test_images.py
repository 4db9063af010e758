import struct
import zlib

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scene import TARGET, film

from camera_decomp import Detector
from camera_decomp.geometry.errors import InputTooLargeError, MalformedInputError
from camera_decomp.vision.images import decode_compressed, decode_raw

RED, GREEN, BLUE = 200, 100, 20
LUMA = 0.299 * RED + 0.587 * GREEN + 0.114 * BLUE
LEVELS = {"r": RED, "g": GREEN, "b": BLUE, "a": 255}


def png_claiming(width, height):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + chunk(b"IDAT", zlib.compress(bytes(10**6)))
        + chunk(b"IEND", b"")
    )


def rows_of(encoding):
    """Two rows of a flat colour, two pixels wide, laid out as sensor_msgs defines."""
    if encoding.startswith("bayer"):
        return np.reshape([LEVELS[c] for c in encoding[6:10]], (2, 2))
    if encoding in ("yuv422", "uyvy"):
        return np.array([[7, LUMA, 9, LUMA]] * 2)
    if encoding in ("yuv422_yuy2", "yuyv"):
        return np.array([[LUMA, 7, LUMA, 9]] * 2)
    pixel = [LUMA] if encoding.startswith("mono") else [LEVELS[c] for c in encoding.rstrip("168")]
    return np.array([pixel * 2] * 2)


FAMILIES = ["mono", "rgb", "bgr", "rgba", "bgra"]
FAMILIES += [f"bayer_{order}" for order in ("rggb", "bggr", "gbrg", "grbg")]
ENCODINGS = [f"{family}{bits}" for family in FAMILIES for bits in (8, 16)]


@pytest.mark.parametrize("big_endian", [False, True])
@pytest.mark.parametrize("encoding", [*ENCODINGS, "yuv422", "uyvy", "yuv422_yuy2", "yuyv"])
def test_every_encoding_with_padded_rows(encoding, big_endian):
    rows = np.tile(rows_of(encoding), (4, 5))
    if encoding.endswith("16"):
        rows[-1, -1] = 255  # so that all sixteen bits are in use
        rows = (rows * 256).astype(">u2" if big_endian else "<u2").view(np.uint8)
    padded = np.pad(rows.astype(np.uint8), ((0, 0), (0, 3)), constant_values=255)
    gray = decode_raw(padded.tobytes(), encoding, 10, 8, padded.shape[1], big_endian)
    assert gray.shape == (8, 10) and gray.dtype == np.uint8
    assert_allclose(gray[1:5, 1:7], LUMA, atol=1.5)


def test_a_twelve_bit_sensor_keeps_its_contrast():
    ramp = np.linspace(0, 4095, 64).astype("<u2")
    assert np.ptp(decode_raw(ramp.tobytes(), "mono16", 8, 8, 16)) == 255


@pytest.mark.parametrize("channels", ["", "1", "2", "3", "4"])
@pytest.mark.parametrize("kind", ["8U", "8S", "16U", "16S", "32S", "32F", "64F"])
def test_opencvs_types(kind, channels):
    dtype = np.dtype(kind[-1].lower().replace("s", "i") + str(int(kind[:-1]) // 8))
    ramp = np.linspace(0, 1, 96).reshape(12, 8)
    low, high = (0, 1) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    pixels = np.repeat(low + (high - low) * ramp[..., None], int(channels or 1), axis=2)
    if channels == "2":
        pixels[..., 0] = (low + high) / 2  # chroma
    content = pixels.astype(dtype).tobytes()
    assert_allclose(
        decode_raw(content, f"{kind}C{channels}", 8, 12, len(content) // 12), 255 * ramp, atol=1.5
    )


@pytest.mark.parametrize("encoding, share", [("nv12", 1.5), ("nv21", 1.5), ("nv24", 3)])
@pytest.mark.parametrize("stride, whole_step", [(8, False), (8, True), (12, False), (12, True)])
def test_planar_yuv_by_either_meaning_of_step(encoding, share, stride, whole_step):
    planes = np.random.default_rng(0).integers(0, 255, (int(6 * share), stride), np.uint8)
    step = int(stride * share) if whole_step else stride
    assert (decode_raw(planes.tobytes(), encoding, 8, 6, step) == planes[:6, :8]).all()
    with pytest.raises(MalformedInputError, match="truncated"):
        decode_raw(planes.tobytes()[:50], encoding, 8, 6, step)


@pytest.mark.parametrize("side", [1, 20, 150])
@pytest.mark.parametrize("white", [600, 2000, 30000])
def test_a_hot_pixel_or_a_glint_does_not_blind_sixteen_bits(white, side):
    gray = film()[1][0]
    pixels = (gray * (white / 220)).astype("<u2")
    pixels[:side, :side] = 65535
    found = Detector(TARGET).detect(decode_raw(pixels.tobytes(), "mono16", 1280, 720, 2560))
    assert_allclose(found.uv, Detector(TARGET).detect(gray).uv, atol=0.05)


def test_a_small_lit_target_in_the_dark_is_not_taken_for_a_glint():
    gray = film()[1][0]
    expected = Detector(TARGET).detect(gray).uv
    (left, top), (right, bottom) = (
        expected.min(0).astype(int) - 50,
        expected.max(0).astype(int) + 50,
    )
    pixels = np.full((2160, 3840), 100, "<u2")
    pixels[top:bottom, left:right] = 16 * gray[top:bottom, left:right].astype(int)
    picture = decode_raw(pixels.tobytes(), "mono16", 3840, 2160, 7680)[:720, :1280]
    assert_allclose(Detector(TARGET).detect(picture.copy()).uv, expected, atol=0.15)


def test_floats_that_are_not_numbers():
    pixels = np.array([np.nan, np.inf, 0.25, 0.5] * 4, "<f4")
    assert decode_raw(pixels.tobytes(), "32FC1", 4, 4, 16)[0].tolist() == [0, 255, 128, 255]


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".bmp", ".tiff"])
def test_compressed_images_whole_and_truncated(suffix):
    picture = cv2.GaussianBlur(
        np.random.default_rng(0).integers(0, 255, (64, 96), np.uint8), (0, 0), 2
    )
    content = cv2.imencode(suffix, picture)[1].tobytes()
    assert_allclose(decode_compressed(content), picture, atol=4)
    with pytest.raises(MalformedInputError, match="truncated"):
        decode_compressed(content[: len(content) * 2 // 3])


@pytest.mark.parametrize("side", [6000, 30000])
def test_size_is_checked_before_decoding(side):
    with pytest.raises(InputTooLargeError):
        decode_compressed(png_claiming(side, side))
