"""A flat view fits two poses, which lean opposite ways about the line of sight."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...estimation.hypotheses import DROPPED
from ...estimation.model import Pose
from ...geometry.arrays import Array
from .adjustment import adjust
from .fit import NO_FIT, Fit

MAY_FLIP = 0.1  # the flatness below which the mirror-image pose can fit about as well
_MOST_REFINED = 25.0  # the factor by which adjusting a mirror image can cut its squared error
_SAME_RAD = 0.04  # poses that are this near are one


class Flip(NamedTuple):
    """A flat view's other pose, and the chi-square by which it fits worse."""

    pose: Pose
    excess: float


def settle(fit: Fit) -> tuple[Fit, Flip | None]:
    """The better of a view's two poses, and the worse unless it is nowhere near fitting."""
    flat, middle, normal = fit.plane
    if flat >= MAY_FLIP:
        return fit, None
    mirror, variance = _mirrored(fit.pose, middle, normal), fit.variances.effective
    squared_error = _squared_error(fit, mirror)
    if not squared_error < _MOST_REFINED * (fit.squared_error + DROPPED * variance):
        return fit, None
    with suppress(*NO_FIT):
        other = adjust(fit.problem, mirror, fit.inliers, fit.gate, fit.iterate, rough=True)
        if np.vdot(other.pose.R, fit.pose.R) < 1 + 2 * math.cos(_SAME_RAD):
            variance = min(variance, other.variances.effective)
            excess = other.chi_square(variance) - fit.chi_square(variance)
            if excess >= 0:
                return fit, Flip(other.pose, excess)
            better = adjust(fit.problem, other.pose, fit.inliers, fit.gate, other.optimum)
            return better, Flip(fit.pose, -excess)
    # The two have merged, and all that lies between them may still fit about as well.
    return fit, Flip(mirror, max(squared_error - fit.squared_error, 0.0) / variance)


def _mirrored(pose: Pose, middle: Array, normal: Array) -> Pose:
    """The pose whose plane leans the other way about the line of sight to its `middle`."""
    R, t = pose
    sight = R @ middle + t
    other = R - (R @ normal)[:, None] * (2 * normal)
    other -= sight[:, None] * (sight @ other * (2 / (sight @ sight)))
    return Pose(other, sight - other @ middle)


def _squared_error(fit: Fit, other: Pose) -> float:
    """Of the inliers under another pose, less what a slide across the image would take away."""
    xyz = fit.problem.built(fit.iterate).compress(fit.inliers, 0)
    optical = np.concatenate([xyz @ R.T + t for R, t in (fit.pose, other)])
    uv = fit.iterate.model.lens.project(optical)
    errors = fit.errors.compress(fit.inliers, 0) + uv[: len(xyz)] - uv[len(xyz) :]
    slide = errors.sum(axis=0)
    return float(np.vdot(errors, errors) - slide @ slide / len(xyz))
