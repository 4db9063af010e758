"""Using a given calibration, while checking it against what is seen."""

from contextlib import suppress

import numpy as np

from ..geometry.consensus import no_consensus
from ..geometry.errors import CameraDecompError
from ..geometry.lens import Lens
from ..geometry.linear import inverse
from ..geometry.view import View
from .belief import ANY_LENS, CALIBRATION_SLACK, SURPRISING, gain, spread
from .drift import FocalDrift
from .learned import LearnedLens
from .noise import Noise
from .observation import Observation
from .repeats import MEMORIES, Repeats
from .search import NO_FIT, PoseFinder

_MISFIT_FRAMES = 3
_WRONG_FOCAL = 0.025
_BEYOND_CHANCE = 22.0  # a chi-square of six degrees of freedom passes this once in 1,000


class CalibratedLens:
    """Solves with the calibration. While it does not fit, a learned lens stands in for it."""

    def __init__(self, lens: Lens, stand_in: LearnedLens, noise: Noise) -> None:
        self.lens = lens
        self.in_use = True
        self._stand_in, self._noise = stand_in, noise
        self._slack = spread(lens, CALIBRATION_SLACK)
        self._tight = inverse(self._slack)
        self._loose = inverse(spread(lens, ANY_LENS))
        self._recent = np.zeros((6, 7))
        self._drifted = False
        self._misfits = self._compared = 0
        self._drift, self._repeats = FocalDrift(), Repeats()

    @property
    def fits(self) -> bool:
        return not self._drifted and self._misfits < _MISFIT_FRAMES

    def observe(self, view: View, finder: PoseFinder) -> Observation:
        seen = None
        with suppress(*NO_FIT):
            seen = Observation.of(finder.find(view, self.lens), np.zeros((6, 6)), self._noise)
        if seen is not None:
            self.in_use = True
            if seen.free_gain < SURPRISING or seen.surprise(self._slack) < SURPRISING:
                self._misfits = 0
                self._compare(seen)
                if not self._drifted:
                    return seen
            else:
                seen.doubt(seen.free_step)
        with suppress(CameraDecompError):
            other = self._stand_in.observe(view, finder)
            if seen is None or not _is_skew(seen, other):  # delta reports that
                self._misfits += 1
                pool = self._stand_in.pool
                if seen is None or (pool is not None and pool.determined):
                    self.in_use = False
                    return other
        if seen is None:
            raise no_consensus(0, len(view.xyz))
        return seen

    def _compare(self, seen: Observation) -> None:
        """Pool recent frames, to find an error too small for any one of them to show."""
        self._recent *= MEMORIES[1]
        self._recent[:, :6] += seen.fit.information / seen.variance
        self._recent[:, 6] += seen.fit.gradient / seen.variance
        self._repeats.add(seen)
        recent = self._recent / self._repeats.factors[1]
        information, gradient = recent[:, :6], recent[:, 6]
        free_gain, error = gain(information, gradient, self._loose)
        drift, surprise = self._drift.add(seen, self._repeats), 0.0
        if drift:
            seen.doubt_focal(drift)
        if free_gain > _BEYOND_CHANCE:
            seen.doubt(error)
            surprise = free_gain - gain(information, gradient, self._tight)[0]
        # It takes less to keep the verdict than to reach it, so that it does not flicker.
        ease = 1 / 3 if self._drifted else 1
        wrong = surprise > ease * _BEYOND_CHANCE or abs(drift) > ease * _WRONG_FOCAL
        self._compared += 1
        self._drifted = wrong and self._compared >= _MISFIT_FRAMES


def _is_skew(seen: Observation, other: Observation) -> bool:
    """Whether skew explains the calibration's misfit at least as well as the other lens does."""
    if other.skewed or seen.skew is None or not seen.skewed:
        return other.skewed
    squared_error, freedom = other.residual
    return seen.skew.variance * freedom < 1.1 * squared_error
