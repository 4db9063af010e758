import math
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp

from camera_decomp import CameraDecompError
from camera_decomp.pipeline.transforms import NoTransformError, TransformTree, as_matrix

SECOND = 10**9


def link(parent, child, stamp=0, numbers=(0, 0, 0, 0, 0, 0, 1)):
    shift, turn = Fields(**dict(zip("xyz", numbers))), Fields(**dict(zip("xyzw", numbers[3:])))
    time = Fields(sec=stamp // SECOND, nanosec=stamp % SECOND)
    return Fields(
        header=Fields(frame_id=parent, stamp=time),
        child_frame_id=child,
        transform=Fields(translation=shift, rotation=turn),
    )


def random_numbers(seed):
    random = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(random.normal(size=3))
    return (*random.normal(size=3), *turn.as_quat())


def test_a_route_goes_up_and_down_and_is_interpolated():
    tree, (first, last, left, right) = TransformTree(), map(random_numbers, range(4))
    tree.add(link("/odom", "footprint", 2 * SECOND, last), static=False)
    tree.add(link("odom", "footprint", 3 * SECOND // 2, first), static=False)  # late
    tree.add(link("footprint", "base", 0, left), static=True)
    tree.add(link("odom", "dock", 0, right), static=True)
    turn = Slerp([0, 1], Rotation.from_quat([first[3:], last[3:]]))(0.2).as_quat()
    between = as_matrix((*(0.8 * np.array(first[:3]) + 0.2 * np.array(last[:3])), *turn))
    expected = np.linalg.inv(as_matrix(right)) @ between @ as_matrix(left)
    assert_allclose(tree.lookup("dock", "base", 16 * SECOND // 10), expected, atol=1e-12)
    assert tree.span_ns("dock", "base") == (3 * SECOND // 2, 2 * SECOND)
    assert tree.span_ns("footprint", "base") is None


def test_history_is_bounded_and_goes_with_a_clock_that_goes_back():
    tree = TransformTree()
    for second in range(100):
        tree.add(link("odom", "base", second * SECOND), static=False)
    assert tree.span_ns("odom", "base") == (89 * SECOND, 99 * SECOND)
    tree.add(link("odom", "base", 5 * SECOND), static=False)
    assert tree.span_ns("odom", "base") == (5 * SECOND, 5 * SECOND)


@pytest.mark.parametrize(
    "numbers, words",
    [
        ((math.nan, 0, 0, 0, 0, 0, 1), "NaN"),
        ((0, 0, 1e308, 0, 0, 0, 1), "absurd"),
        ((0, 0, 0, 0, 0, 0, 0), "length is not 1"),
    ],
)
def test_a_bad_transform_is_refused_and_remembered_until_a_good_one(numbers, words):
    tree = TransformTree()
    tree.add(link("base", "lens"), static=True)
    with pytest.raises(CameraDecompError, match=f"odom -> base .*{words}"):
        tree.add(link("odom", "base", SECOND, numbers), static=False)
    assert words in tree.refusal("odom", "lens") and tree.refusal("base", "lens") is None
    tree.add(link("odom", "base", SECOND), static=False)
    assert tree.refusal("odom", "lens") is None


def test_frames_that_are_not_joined_are_named_even_in_a_loop():
    tree = TransformTree()
    for parent, child in ("ab", "ba", "cd"):
        tree.add(link(parent, child), static=True)
    with pytest.raises(NoTransformError, match="different trees"):
        tree.lookup("a", "d", 0)
    with pytest.raises(NoTransformError, match="lens is not in TF, whose roots are c"):
        tree.lookup("c", "lens", 0)
