"""What is believed about a lens (fx, fy, cx, cy, k1, k2), and how much a view disagrees.

Beliefs are held as evidence: (6, 7), an information matrix beside its information vector.
"""

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import Lens
from ..geometry.linear import inverse, solve
from ..geometry.resection import Resection
from ..geometry.view import View

# A chi-square of six degrees of freedom passes this once in 200,000 frames.
SURPRISING = 35.0

# Standard deviations, as (focal, aspect, principal point, k1, k2). The first two are relative
# and the third is a share of the image's width, for which the focal length stands in.
ANY_LENS = (0.6, 0.015, 0.04, 0.3, 0.3)
AFTER_ZOOM = (0.5, 0.0, 0.004, 0.1, 0.1)
# Real lenses and targets stray from any model, so disagreement this small is not a change.
LEARNED_SLACK = (0.004, 0.001, 0.004, 0.02, 0.04)
CALIBRATION_SLACK = (0.005, 0.002, 0.007, 0.025, 0.08)


def spread(lens: Lens, sigmas: tuple[float, ...]) -> Array:
    """The covariance (6, 6) that `sigmas` describe for this lens."""
    focal, aspect, middle, k1, k2 = sigmas
    fx, fy = lens.K.item(0), lens.K.item(4)
    covariance = np.diag([focal * fx, focal * fy, middle * fx, middle * fy, k1, k2]) ** 2
    covariance[0, 1] = covariance[1, 0] = focal**2 * fx * fy
    covariance[1, 1] += (aspect * fy) ** 2
    return covariance


def relative_focal_sigma(lens: Lens, covariance: Array) -> float:
    return abs(covariance.item(0)) ** 0.5 / lens.K.item(0)


def as_evidence(mean: Array, covariance: Array) -> Array:
    information = inverse(covariance)
    return np.column_stack([information, information @ mean])


def gain(information: Array, gradient: Array, restraint: Array) -> tuple[float, Array]:
    """How far a chi-square falls when the lens moves against `restraint`, and that move."""
    step = solve(information + restraint, gradient)
    return float(step @ gradient), step


def first_guesses(
    view: View, image_size: tuple[int, int] | None, free: Resection | None
) -> list[tuple[Lens, Array]]:
    """Lenses with their covariances, for when nothing is learned yet; the likeliest first.

    An ordinary camera has square pixels and is centred. A free fit's K comes second, because
    distortion can throw it far off; it serves for cropped images and for anamorphic pixels.
    """
    low, high = view.uv.min(axis=0), view.uv.max(axis=0)
    if image_size is None:
        width = float(max(*(high - low), *np.abs(high + low), view.pixel))
        middle, middle_sigma = (low + high) / 2, 0.5 * width
    else:
        width = max(image_size)
        middle, middle_sigma = (np.array(image_size) - 1) / 2, ANY_LENS[2] * width
    if free is None or free.focal_is_loose:
        return [_guess(width, width, middle, middle_sigma, ANY_LENS[1])]
    K = free.camera.K
    fx, fy = K[0, 0], K[1, 1]
    if image_size is None:
        middle, middle_sigma = K[:2, 2], 0.3 * fx
    return [
        _guess(fx, np.copysign(fx, fy), middle, middle_sigma, ANY_LENS[1]),
        _guess(fx, fy, K[:2, 2], 0.3 * fx, 0.1),
    ]


def _guess(
    fx: float, fy: float, middle: Array, middle_sigma: float, aspect_sigma: float
) -> tuple[Lens, Array]:
    lens = Lens(np.array([[fx, 0, middle[0]], [0, fy, middle[1]], [0, 0, 1.0]]), np.zeros(5))
    return lens, spread(lens, (ANY_LENS[0], aspect_sigma, middle_sigma / fx, *ANY_LENS[3:]))
