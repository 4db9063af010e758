"""One frame held against the model: every hypothesis that explains it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.lenses import FISHEYE_COST, Sensor
from ...estimation.model import LENS, ROWS, Prior
from ...estimation.noise import Noise
from ...estimation.observation import Observation
from ...estimation.posterior import Posterior
from ...geometry.consensus import no_consensus
from ...geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens
from ...geometry.view import View
from . import flips
from .adjustment import adjust
from .changes import (
    NEW_LENS,
    SKEWED,
    STRAY,
    ZOOM,
    Cause,
    Hypothesis,
    freed,
    small_changes,
    suspects,
)
from .fit import NO_FIT, Fit
from .motion import Motion
from .problem import Problem
from .search import LOOSE, Search, better, cost

_GROSS = 25.0  # times the squared error that is usual, or that a cause leaves
_GROSS_PX = 1.5  # a smaller residual is never gross
_FEWER = 0.12  # a fall in the share of inliers that chance does not give
_SHARE_MEMORY = 0.7  # the part of the usual share of inliers that is kept at each frame
_LOST = 0.4  # the share of a part's points, left out, at which it may have been knocked
_FEWEST_TO_BLAME = 12  # points; fewer, of unknown noise, fit any other lens a little better
_GLOBAL_WITHIN_S = 0.002  # a shutter that is known to be so nearly global needs no motion
_QUIET_FRAMES = 10  # that have fitted, before motion is no longer measured


class Explanation(NamedTuple):
    """A frame's `hypotheses`, likeliest first. `plain` is the model's own, if it gives any fit."""

    hypotheses: list[Hypothesis]
    plain: Hypothesis | None

    @property
    def best(self) -> Hypothesis:
        """A frame that only strays is still the model's."""
        first = self.hypotheses[0]
        return self.plain if self.plain is not None and first.cause == STRAY else first

    @property
    def gross(self) -> bool:
        """Whether the model as it stands is nowhere near fitting."""
        if self.plain is None:
            return True
        plain, fit = self.plain.fit, self.best.fit
        least = fit.count * (_GROSS_PX * fit.problem.observation.pixel) ** 2
        far = max(_GROSS * fit.squared_error, least)
        return plain.count < (1 - _FEWER) * fit.count or plain.squared_error > far


class Locator:
    """Tries the last frame's pose before sampling. That saves time and leads to the same fit."""

    def __init__(self, sensor: Sensor, motion: Motion | None) -> None:
        self._noise, self._sensor, self._motion = Noise(), sensor, motion
        self.last: Fit | None = None
        self._share, self._quiet, self._timing = 1.0, 0, motion

    def remember(self, explanation: Explanation, stamp: float) -> None:
        self.last = fit = explanation.best.fit
        observation = fit.problem.observation
        self._share += (1 - _SHARE_MEMORY) * (fit.count / len(observation) - self._share)
        self._noise.record(explanation.hypotheses[0].fit.residual)
        self._quiet = (self._quiet + 1) * (explanation.hypotheses[0] is explanation.plain)
        if self._timing is not None:
            self._timing.remember(observation, stamp, fit.inliers)

    def explain(
        self, view: View, observation: Observation, posterior: Posterior, stamp: float, hold: bool
    ) -> Explanation:
        """With `hold`, no cause is looked for. Raises NoConsensusError if no camera fits."""
        search = self._search(view, observation, posterior, stamp)
        enough = (self._share - _FEWER) * len(observation)
        fit = None if self.last is None else search.near(self.last, self._share)
        if fit is None or fit.count < max(enough, len(observation) // 2):
            fit = better(fit, search.anywhere(posterior))
        plain = None if fit is None else _settled(Hypothesis(fit))
        found = [] if plain is None else [plain]
        few = len(observation) < _FEWEST_TO_BLAME and not self._noise.known
        if not (hold or (few and posterior.focal_sigma < LOOSE)):
            fit = plain and plain.fit
            if fit is None or fit.count < enough or _is_rough(fit) or self._lost_parts(fit):
                found += self._great_changes(search, fit)
            if fit is not None and min(each.cost for each in found) >= 0:
                found += small_changes(fit)
        if not found:
            raise no_consensus(0, len(observation))
        found.sort(key=lambda hypothesis: hypothesis.cost)
        if (first := found[0]).cause not in (None, STRAY):
            with suppress(*NO_FIT):  # it may have been solved to first order only
                was = first.fit
                fit = adjust(was.problem, was.pose, was.inliers, was.gate, was.optimum)
                found[0] = _settled(first._replace(fit=fit))
        return Explanation(found, plain)

    def _search(self, view: View, seen: Observation, posterior: Posterior, stamp: float) -> Search:
        rolling = bool(posterior.model.readout_s)
        unsure = posterior.readout_sigma_s > _GLOBAL_WITHIN_S or self._quiet < _QUIET_FRAMES
        self._timing = self._motion if rolling or unsure else None
        if self._timing is not None:
            seen = self._timing.timed(seen, stamp, rolling)
        return Search(view, Problem(seen, posterior, self._noise), self._timing, stamp)

    def _lost_parts(self, fit: Fit) -> list[int]:
        """The ids of the parts of which about half or more is left out, where outliers are rare."""
        mounting = fit.problem.mounting
        if mounting is None or fit.count == len(fit.inliers) or self._share < 1 - 2 * _FEWER:
            return []
        slots, ids = mounting.slots + 1, fit.problem.posterior.model.parts.ids
        lost = np.bincount(slots, ~fit.inliers) >= np.maximum(_LOST * np.bincount(slots), 2)
        return ids[np.flatnonzero(lost[1:])].tolist()

    def _great_changes(self, search: Search, plain: Fit | None) -> Iterator[Hypothesis]:
        """Causes that are fitted afresh, for a frame that fits far worse than is usual."""
        posterior, count = search.problem.posterior, 0 if plain is None else plain.count
        fits: list[tuple[Fit | None, Cause, Prior | None]] = []
        if plain is not None:
            parts = self._lost_parts(plain)[:2] or suspects(plain) * _is_rough(plain)
            start = plain.pose, plain.inliers, plain.gate
            for cause in (Cause("part", part) for part in parts):
                fits.append((search.adjusted(freed(posterior, cause), *start), cause, None))
            if _is_rough(plain) and not posterior.model.readout_s:  # the shutter may be the cause
                fits.append((search.adjusted(freed(posterior), *start), STRAY, None))
        unsure = plain is not None and (posterior.focal_sigma > LOOSE or _is_rough(plain))
        if unsure or search.could_explain(count):
            for cause in (ZOOM, SKEWED):
                fit = search.changed(freed(posterior, cause), plain, cause == SKEWED)
                fits.append((fit, cause, None))
            fits += ((fit, NEW_LENS, new) for fit, new in self._new_lenses(search, plain))
        least = 0.0 if plain is None or not fits else cost(plain)
        for fit, cause, prior in fits:
            if fit is not None and fit.count >= count - count // 20:
                fisheye = prior is not None and fit.model.lens.model == EQUIDISTANT
                odds = cause.cost + fisheye * FISHEYE_COST
                yield Hypothesis(fit, cost(fit) + odds - least, cause, prior)

    def _new_lenses(self, search: Search, plain: Fit | None) -> Iterator[tuple[Fit | None, Prior]]:
        sensor, posterior, free = self._sensor, search.problem.posterior, search.free
        like = None if free is None else replace(posterior.model.lens, K=free.camera.K)

        def fitted(lens: Lens, prior: Prior) -> tuple[Fit | None, Prior]:
            covariance, consider = posterior.covariance.copy(), posterior.consider.copy()
            covariance[:ROWS] = covariance[:, :ROWS] = consider[:ROWS] = 0.0
            covariance[LENS, LENS] = prior.covariance[LENS, LENS]
            other = Posterior(replace(posterior.model, lens=lens), covariance, consider)
            return search.changed(other, plain), prior

        fit, prior = fitted(*sensor.ordinary(like))
        yield fit, prior
        if fit is None or sensor.may_be_fisheye(fit.model.lens, fit.focal_sigma, search.view.uv):
            yield fitted(*sensor.ordinary(like, EQUIDISTANT))
        if like is not None and free is not None and not free.focal_is_loose:
            yield fitted(*sensor.unusual(replace(like, model=PLUMB_BOB)))


def _settled(hypothesis: Hypothesis) -> Hypothesis:
    fit, flip = flips.settle(hypothesis.fit)
    return hypothesis._replace(fit=fit, flip=flip)


def _is_rough(fit: Fit) -> bool:
    """Whether the residual is too large for a linear test to be trusted."""
    return fit.squared_error > _GROSS * fit.problem.variances(fit.count).effective * fit.count
