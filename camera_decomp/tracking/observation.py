"""One frame held against a lens: how noisy it is, how skewed, and how much it disagrees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import Lens
from ..geometry.linear import inverse
from .belief import ANY_LENS, gain, spread
from .fit import Fit
from .noise import Noise
from .search import settle_flip
from .skew import Skew, measure_skew


@dataclass(eq=False)
class Observation:
    """A fitted view, and the lens that its pose is to be reported with.

    Attributes:
        rival: the other pose of a flat view, if it has one.
        thickness: the inliers' flatness.
        residual: squared error and degrees of freedom with the lens left free, so noise alone.
        free_gain, free_step: the chi-square gained by leaving the lens free, and where it goes.
    """

    fit: Fit
    rival: Fit | None
    thickness: float
    variance: float
    residual: tuple[float, float]
    free_gain: float
    free_step: Array
    skew: Skew | None
    lens: Lens
    lens_covariance: Array

    @classmethod
    def of(
        cls, fit: Fit, lens_covariance: Array, noise: Noise, belief: Array | None = None
    ) -> "Observation":
        fit, rival, thickness = settle_flip(fit, belief)
        usual = max(noise.variance(fit.view, fit.count), fit.squared_error / (20 * fit.count))
        loose = usual * inverse(spread(fit.lens, ANY_LENS))
        free_cofactor = inverse(fit.information + loose)
        step = free_cofactor @ fit.gradient
        fall = float(step @ fit.gradient)
        absorbed = float(np.vdot(free_cofactor, fit.information))
        residual = max(fit.squared_error - fall, 0.0), max(2 * fit.count - 6 - absorbed, 0.0)
        variance = noise.variance(fit.view, fit.count, *residual)
        if belief is not None:  # the lens was fitted to this very frame, which narrows it
            information = inverse(lens_covariance) + fit.information / variance
            lens_covariance = inverse(information)
        skew = measure_skew(fit, thickness, lens_covariance, noise)
        return cls(
            fit,
            rival,
            thickness,
            variance,
            residual,
            fall / variance,
            step,
            skew,
            fit.lens,
            lens_covariance,
        )

    @property
    def lens_freedom(self) -> float:
        """How many of the lens's six parameters this frame can tell anything of."""
        return 2 * self.fit.count - 6 - self.residual[1]

    @cached_property
    def focal_evidence(self) -> tuple[float, float]:
        """A pull and its weight; their ratio is the relative zoom that this frame asks for."""
        fit = self.fit
        scaling = np.array([fit.lens.K.item(0), fit.lens.K.item(4)])
        weight = float(scaling @ fit.information[:2, :2] @ scaling)
        return float(scaling @ fit.gradient[:2]) / self.variance, weight / self.variance

    @property
    def skewed(self) -> bool:
        return self.skew is not None and self.skew.is_fault

    def surprise(self, covariance: Array) -> float:
        """How much better a free lens explains the frame than one within `covariance`."""
        fit = self.fit
        restraint = self.variance * inverse(covariance)
        return self.free_gain - gain(fit.information, fit.gradient, restraint)[0] / self.variance

    def doubt(self, lens_error: Array) -> None:
        """Admit that the lens may be wrong by as much as `lens_error`, or by any part of it."""
        parts = np.diag(lens_error**2)
        parts[0, 1] = parts[1, 0] = lens_error[0] * lens_error[1]
        self.lens_covariance = self.lens_covariance + (np.outer(lens_error, lens_error) + parts) / 2

    def doubt_focal(self, share: float) -> None:
        self.doubt(self.lens.parameters * (share, share, 0, 0, 0, 0))
