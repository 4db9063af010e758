"""One camera at one image size: each frame is located, learned from, and reported."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..estimation.lenses import Sensor
from ..estimation.model import block
from ..estimation.observation import Observation
from ..estimation.parts import Parts
from ..estimation.posterior import Posterior
from ..geometry.arrays import Array
from ..geometry.lens import Lens
from ..geometry.view import View
from . import status
from .estimate import Estimate, Report
from .frame.changes import examine
from .frame.flips import Flips
from .frame.hunt import Finding
from .frame.locator import Locator
from .frame.search import NO_FIT
from .frame.shutter import Motion
from .learning.learner import Learner
from .status import LensStatus, TargetStatus

_RECENT_S = 1.0
_KNOWN_READOUT_S = 0.003
_MISFIT_PX, _MISFIT_FACTOR = 1.5, 4.0  # a residual this large, and this far from independent


class Estimator:
    """`first` is the first view; the other arguments are Learner's."""

    def __init__(
        self,
        image_size: tuple[int, int] | None,
        first: View,
        calibration: Lens | None,
        trusted: bool,
        readout_s: tuple[float, float] | None,
    ) -> None:
        sensor = Sensor(image_size, first.uv, first.pixel)
        motion = None if readout_s is None or image_size is None else Motion(image_size)
        self.learner = Learner(sensor, calibration, trusted, readout_s)
        self._locator, self._calibration = Locator(sensor, motion), calibration
        self._flips = Flips()
        self.hold = False  # whether to look for no change, and learn nothing
        self._stamp: float | None = None
        self._described: tuple[Posterior, TargetStatus] | None = None

    @property
    def has_seen(self) -> bool:
        return self._stamp is not None

    def update(
        self,
        view: View,
        ids: Array,
        sigmas: Array | None,
        stamp: float,
        part_count: int,
        limit: float,
    ) -> Estimate:
        learner, locator = self.learner, self._locator
        gap_s = _RECENT_S if self._stamp is None else stamp - self._stamp
        if not 0 <= gap_s < _RECENT_S:
            locator.forget()
        observation = Observation.still(view.world, view.uv, ids, view.pixel, view.origin)
        found, report = self._locate(view, observation, sigmas, stamp)
        was_unsure, restarts = learner.young or found.cause is not None, learner.restarts
        changed = not self.hold and learner.learn(found, gap_s if gap_s >= 0 else _RECENT_S)
        if changed and (was_unsure or learner.restarts > restarts):
            with suppress(*NO_FIT):  # the model has moved far enough to be worth asking again
                locator.start_from(found.fit)
                found, report = self._locate(view, observation, sigmas, stamp)
        self._stamp = stamp
        try:
            world = self._world_doubt(report.fit.model.parts, view, sigmas, part_count)
            return report.estimate(learner.watch.drift, world, limit, self._learned())
        finally:
            locator.remember(found, stamp)
            if len(found.fit.model.parts) and (learner.roster.astray or found.fit.count < len(ids)):
                learner.roster.note_inliers(ids, found.fit.inliers)

    def _locate(
        self, view: View, observation: Observation, sigmas: Array | None, stamp: float
    ) -> tuple[Finding, Report]:
        posterior = self.learner.posterior_for(observation, sigmas)
        found = self._locator.locate(view, observation, posterior, stamp, self.hold)
        calibration = self._calibration if self.learner.calibrated else None
        report = Report(found, view, calibration, self._flips)
        if found.cause is None and report.fit is not found.fit:  # it was flipped
            examined = found.examined and examine(report.fit)
            found = report.found = replace(found, fit=report.fit, examined=examined)
        return found, report

    def _world_doubt(
        self, shown: Parts, view: View, sigmas: Array | None, part_count: int
    ) -> tuple[float, float]:
        """The variances of a shift and a turn that the parts in view have in common.

        No view can reveal those. A survey's errors are alike in neighbouring tags; and the rigid
        fit of the parts that have been seen is not quite that of them all.
        """
        roster = self.learner.roster
        if sigmas is not None and np.isfinite(sigmas).all(axis=1).any():
            shift, turn = (sigmas[np.isfinite(sigmas).all(axis=1)] ** 2).mean(axis=0).tolist()
            return shift, min(turn, shift / view.scale**2)
        seen = max(len(roster.active), len(shown))
        total = max(part_count, seen + len(roster.resting))
        if not len(shown) or total == seen:
            return 0.0, 0.0
        shift, turn = shown.mean_variances
        share = 1 / seen - 1 / total
        return share * shift, share * (turn if seen < 3 else min(turn, shift / view.scale**2))

    def _learned(self) -> TargetStatus:
        posterior = self.learner.posterior
        if self._described is None or self._described[0] is not posterior:
            model = posterior.model
            known = 0 < posterior.readout_sigma_s < _KNOWN_READOUT_S or model.readout_s
            self._described = (
                posterior,
                TargetStatus(
                    status.target_error(model),
                    model.readout_s if known else None,
                    tuple(status.folds(posterior)),
                    status.most_misplaced(model),
                ).with_details(tuple(status.strains(posterior)), status.AXES[model.shutter_axis]),
            )
        return self._described[1]

    @property
    def target_status(self) -> TargetStatus:
        learner = self.learner
        learned = self._learned()
        now = learned._replace(strays=learner.roster.strays, knocked=tuple(learner.knocked))
        return now.with_details(learned.strains, learned.readout_along)

    @property
    def lens_status(self) -> LensStatus:
        learner, solution, misfit_px = self.learner, self.learner.solution, None
        if solution is not None and len(solution.views.counts) > 2:
            rms = math.sqrt(2 * solution.variances.mean())
            alike = solution.correlation.shared * solution.views.counts.mean()
            misfit_px = rms if rms > _MISFIT_PX and alike > _MISFIT_FACTOR else None
        if learner.calibrated:
            return LensStatus("calibration", misfit_px=misfit_px)
        sigma = learner.posterior.focal_sigma
        return LensStatus("learned", None, sigma, learner.frames, learner.lens_changes, misfit_px)

    def measure(self, part_id: int, xyz: Array) -> tuple[Array, float, float] | None:
        posterior, resting = self.learner.posterior, self.learner.roster.resting.get(part_id)
        model, slot = posterior.model, int(posterior.model.parts.slots(np.array([part_id]))[0])
        if slot >= 0:
            covariance = posterior.covariance[block(slot), block(slot)]
            return status.measured(
                model, model.parts.each[slot], model.terms[slot], covariance, xyz
            )
        if resting is None:
            return None
        return status.measured(model, resting, resting.mean, resting.covariance, xyz)
