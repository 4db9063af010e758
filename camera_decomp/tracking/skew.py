"""The paper's delta for one frame: undistort, fit the free matrix, decompose it."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry import dlt
from ..geometry.arrays import Array
from ..geometry.resection import FEWEST_POINTS, NEARLY_FLAT, UNDETERMINED, Resection
from .fit import Fit
from .noise import Noise

SIGNIFICANT_SIGMAS = 3.0
_LARGEST_SIGMA = math.radians(2.0)  # beyond this, delta is neither Gaussian nor of any use
_HARMLESS = math.radians(0.25)


class Skew(NamedTuple):
    delta: float
    sigma: float
    variance: float  # of a pixel coordinate, left over once the skew is allowed for

    @classmethod
    def of(cls, free: Resection) -> "Skew":
        count = int(free.inliers.sum())
        return cls(free.camera.delta, free.delta_sigma, free.rms**2 * count / (2 * count - 11))

    @property
    def is_fault(self) -> bool:
        """Whether the frame is too skewed for any lens to be learned from it."""
        return abs(self.delta) > max(_HARMLESS, (SIGNIFICANT_SIGMAS + 1) * self.sigma)


def measure_skew(fit: Fit, thickness: float, lens_covariance: Array, noise: Noise) -> Skew | None:
    """Delta and its standard deviation, or None where the view cannot show it."""
    if fit.count < FEWEST_POINTS or thickness < NEARLY_FLAT:
        return None
    view, (R, t) = fit.view, fit.pose
    xyz = view.xyz[fit.inliers]
    P = fit.lens.K @ np.concatenate([R, t[:, None]], axis=1)
    rays = xyz @ P[:, :3].T + P[:, 3]
    ideal = rays[:, :2] / rays[:, 2:]
    # The ideal pixel plus the residual is the undistorted pixel, with its noise left unstretched.
    undistorted = ideal + fit.used[:, 12].reshape(-1, 2)
    tolerance = 0.25 * view.pixel
    try:
        free = dlt.refine(P, xyz, undistorted, tolerance, steps=8)
        variance = noise.variance(view, fit.count, free.squared_error, 2 * fit.count - 11)
        sigma = _sigma(free, fit, variance, lens_covariance)
        if sigma > _HARMLESS:
            # A weak fit that strays far enough to show skew also understates its own sigma.
            unskewed = dlt.refine(P, xyz, ideal, tolerance)
            sigma = max(sigma, _sigma(unskewed, fit, variance, lens_covariance))
    except UNDETERMINED:
        return None
    left = free.squared_error / (2 * fit.count - 11)
    return Skew(free.camera.delta, sigma, left) if 0 < sigma < _LARGEST_SIGMA else None


def _sigma(free: dlt.FreeFit, fit: Fit, variance: float, lens_covariance: Array) -> float:
    """From the pixels' noise, and from what is not known of the distortion taken out of them."""
    gradient = free.delta_gradient()
    weights = free.cofactor @ gradient
    by_lens = (free.jacobian @ weights) @ fit.used[:, 6:12]
    return math.sqrt(abs(variance * (weights @ gradient) + by_lens @ lens_covariance @ by_lens))
