"""One frame held against the model: its pose, and the cause if the model does not explain it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...estimation.lenses import Sensor
from ...estimation.model import LENS, ROWS, Prior
from ...estimation.noise import Noise
from ...estimation.observation import Observation
from ...estimation.posterior import Posterior
from ...geometry.consensus import no_consensus
from ...geometry.lens import EQUIDISTANT, PLUMB_BOB
from ...geometry.resection import Resection
from ...geometry.view import View
from . import changes
from .changes import NEW_LENS, SKEWED, ZOOM, Cause
from .fit import Fit, adjust
from .hunt import GROSS, LOOSE, Finding, Hunt, better
from .problem import Problem
from .search import NO_FIT, unlikelihood
from .shutter import Motion

_FISHEYE_PENALTY = 10.0
# A wrong match may be anywhere in the image, and a knocked part is near its place in six ways.
_NEAR_ITS_PLACE = 45.0
_FEWEST_TO_BLAME = 12
_GLOBAL_WITHIN_S = 0.002


class Locator:
    """Tries the last frame's pose before sampling. That saves time and leads to the same fit."""

    def __init__(self, sensor: Sensor, motion: Motion | None) -> None:
        self.noise, self._sensor, self._motion = Noise(), sensor, motion
        self._last: Fit | None = None
        self._share, self._misfits, self._timing = 1.0, 0.0, motion

    def forget(self) -> None:
        self._last = None

    def start_from(self, fit: Fit) -> None:
        self._last = fit

    def remember(self, found: Finding, stamp: float) -> None:
        fit = found.fit
        observation = fit.problem.observation
        self.start_from(fit)
        self._share += 0.3 * (fit.count / len(observation) - self._share)
        self.noise.record((found.examined or fit).residual)
        fitted = found.examined is not None and found.examined.hint is None
        self._misfits = 0.9 * self._misfits + (not fitted)
        if self._timing is not None:
            self._timing.remember(observation, stamp, fit.inliers)

    def locate(
        self, view: View, observation: Observation, posterior: Posterior, stamp: float, hold: bool
    ) -> Finding:
        """With `hold`, no cause is looked for. Raises NoConsensusError if no camera fits."""
        # Motion matters no more once the shutter is known to be global, unless frames stop fitting.
        rolling = bool(posterior.model.readout_s)
        matters = rolling or posterior.readout_sigma_s > _GLOBAL_WITHIN_S or self._misfits > 1
        self._timing = self._motion if matters else None
        if self._timing is not None:
            observation = self._timing.timed(observation, stamp, rolling)
        hunt = Hunt(view, Problem(observation, posterior, self.noise), self._timing, stamp)
        enough = (self._share - 0.12) * len(observation)
        found = None if self._last is None else hunt.near(self._last, self._share)
        if found is None or found.fit.count < max(enough, 0.45 * len(observation)):
            found = better(found, hunt.anywhere(hunt.problem.posterior))
        # A few points of unknown noise fit any lens a little better, which proves nothing.
        few = len(observation) < _FEWEST_TO_BLAME and not self.noise.known
        if hold or (few and posterior.focal_sigma < LOOSE):
            if found is None:
                raise no_consensus(0, len(observation))
            return found
        if found is None or found.fit.count < enough or self._is_poor(found.fit):
            found = self._rescue(hunt, found)
            if found.cause is not None:
                return found
        examined = changes.examine(found.fit)
        if examined.cause is not None:
            with suppress(*NO_FIT):
                freed = hunt.under(changes.freed(hunt.problem.posterior, examined.cause))
                fit = adjust(freed, found.fit.pose, found.fit.inliers, found.gate)
                return Finding(fit, found.gate, examined.cause, found.fit)
        return Finding(found.fit, found.gate, examined=examined)

    def _is_rough(self, fit: Fit) -> bool:
        """Whether the residual is too large for a linear test to be trusted."""
        usual = self.noise.variances(fit.count, fit.problem.observation.pixel).effective
        return fit.squared_error > GROSS * usual * fit.count

    def _is_poor(self, fit: Fit) -> bool:
        lost = fit.count < len(fit.inliers) and self._share > 0.8 and bool(_lost_parts(fit))
        return lost or self._is_rough(fit)

    def _rescue(self, hunt: Hunt, plain: Finding | None) -> Finding:
        """The frame fits far worse than is usual, or not at all: does some change explain it?"""
        posterior = hunt.problem.posterior
        trials: list[tuple[Cause, Posterior, Prior | None]] = []
        if plain is not None:
            lost = [Cause("part", part) for part in _lost_parts(plain.fit)[:2]]
            trials += [(cause, changes.freed(posterior, cause), None) for cause in lost]
        count = 0 if plain is None else plain.fit.count
        loose = plain is not None and posterior.focal_sigma > LOOSE
        if loose or (plain is not None and self._is_rough(plain.fit)) or hunt.could_explain(count):
            trials += [(cause, changes.freed(posterior, cause), None) for cause in (ZOOM, SKEWED)]
            trials += [(NEW_LENS, *new) for new in self._new_lenses(posterior, hunt.free)]
        best, least = plain, np.inf
        if plain is not None:
            least = unlikelihood(plain.fit) - changes.SURPRISING
        for cause, freed, prior in trials:
            if plain is not None and cause.kind == "part":
                found = hunt.adjusted(freed, plain.fit.pose, plain.fit.inliers, plain.gate)
            else:
                found = hunt.anywhere(freed, cause == SKEWED)
            if found is not None:
                fisheye = prior is not None and freed.model.lens.model == EQUIDISTANT
                score = unlikelihood(found.fit) + cause.penalty + fisheye * _FISHEYE_PENALTY
                if cause.kind == "part" and found.fit.count > count:
                    score -= _NEAR_ITS_PLACE
                if score < least and found.fit.count >= 0.95 * count:
                    best = Finding(
                        found.fit, found.gate, cause, plain.fit if plain else None, prior
                    )
                    least = score
        if best is None:
            raise no_consensus(0, len(hunt.problem.observation))
        return best

    def _new_lenses(
        self, posterior: Posterior, free: Resection | None
    ) -> Iterator[tuple[Posterior, Prior]]:
        like = None if free is None else replace(posterior.model.lens, K=free.camera.K)
        guesses = [self._sensor.ordinary(like, model) for model in (PLUMB_BOB, EQUIDISTANT)]
        if like is not None and free is not None and not free.focal_is_loose:
            guesses.append(self._sensor.unusual(replace(like, model=PLUMB_BOB)))
        for lens, prior in guesses:
            covariance, unsure = posterior.covariance.copy(), posterior.consider.copy()
            covariance[:ROWS] = covariance[:, :ROWS] = unsure[:ROWS] = 0.0
            covariance[LENS, LENS] = prior.covariance[LENS, LENS]
            yield Posterior(replace(posterior.model, lens=lens), covariance, unsure), prior


def _lost_parts(fit: Fit) -> list[int]:
    """The ids of the parts of which most points are left out."""
    if fit.problem.mounting is None:
        return []
    slots, ids = fit.problem.mounting.slots + 1, fit.problem.posterior.model.parts.ids
    lost = np.bincount(slots, ~fit.inliers) >= np.maximum(0.4 * np.bincount(slots), 2)
    return ids[np.flatnonzero(lost[1:])].tolist()
