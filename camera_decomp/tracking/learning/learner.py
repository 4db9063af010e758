"""From frames to the model: which become keyframes, when to solve, and what a change lets go of."""

from dataclasses import replace

import numpy as np

from ...estimation import lenses
from ...estimation.keyframes import Keyframe, Keyframes
from ...estimation.lenses import Sensor
from ...estimation.model import CAMERA, GLOBAL, SHUTTER, SKEW, Model, Prior
from ...estimation.observation import Observation
from ...estimation.parts import Parts
from ...estimation.posterior import Posterior
from ...estimation.solver import Correlation, Solution
from ...geometry.arrays import Array
from ...geometry.lens import Lens
from ..frame import changes
from ..frame.changes import NEW_LENS, SKEWED, ZOOM, Cause
from ..frame.hunt import Finding
from . import calibrated
from .bursts import Bursts
from .review import Circumstances, Review, posterior_of
from .roster import Roster
from .watch import Watch

_YOUNG_FRAMES = 20  # until then, a frame that the model does not explain is the model's fault
_WORK_PER_FRAME = 9000.0  # in Review.step_cost, for each thirtieth of a second between stamps
_SETTLED_DOUBT = 2.0  # what was learned before a change is trusted this many times less
_DOUBT_PUT_BACK = 0.25
_KNOWN_FOCAL, _FINE_FOCAL = 0.02, 0.0005


class Learner:
    """Holds the posterior. Its work is spread over frames by count, so a bag gives the live poses.

    Args:
        calibration: held fixed for as long as the views agree with it.
        trusted: false for one that they must first bear out.
        readout_s: where the readout time starts; None for a shutter that is not to be learned.
    """

    posterior: Posterior
    keyframes: Keyframes
    watch: Watch
    _prior: Prior
    _start: Model  # where the next solve starts

    def __init__(
        self,
        sensor: Sensor,
        calibration: Lens | None,
        trusted: bool,
        readout_s: tuple[float, float] | None,
    ) -> None:
        self._sensor, self._calibration, self._readout_s = sensor, calibration, readout_s
        self.roster, self._bursts = Roster(), Bursts()
        self.frames = self.lens_changes = self.restarts = 0
        self.knocked: list[int] = []
        self._inherited = self._was_held = False
        lens, prior = sensor.ordinary()
        if calibration is not None and trusted:
            lens, prior = calibration, calibrated.holding(calibration, prior)
        mean, covariance = prior.mean.copy(), prior.covariance.copy()
        mean[SKEW], mean[SHUTTER] = lens.terms[SKEW], readout_s or GLOBAL
        if readout_s != GLOBAL:  # not to be learned; or saved, perhaps in another mode
            covariance[SHUTTER, SHUTTER] = np.diag(0.1 * mean[SHUTTER]) ** 2
        held = prior.held.copy()
        held[SHUTTER] = mean[SHUTTER] == 0
        prior = replace(prior, mean=mean, covariance=covariance, held=held)
        self._restart(Model(lens, readout_s or GLOBAL), prior)

    @property
    def calibrated(self) -> bool:
        return bool(self._prior.held[0])

    @property
    def young(self) -> bool:
        return self.frames < _YOUNG_FRAMES and not self._inherited

    def posterior_for(self, observation: Observation, sigmas: Array | None) -> Posterior:
        """The posterior about the camera and the parts that a observation shows."""
        known = self.posterior.of_known(observation.parts)
        if known is not None:
            return known
        parts = self.roster.in_view(observation, sigmas)
        if self.solution is None and not len(self.posterior.model.parts):
            anchored = any(part.stated for part in parts) or observation.parts.min() < 0
            prior = replace(self._prior, rigid_world=self.roster.rigid_world and not anchored)
            return Posterior.before_views(self.posterior.model.with_parts(Parts(parts)), prior)
        return self.posterior.showing(parts)

    def learn(self, found: Finding, gap_s: float) -> bool:
        """Take in a frame, `gap_s` after the last. Returns whether the posterior has changed."""
        was, fit = self.posterior, found.fit
        self._was_held |= self.calibrated
        if found.prior is not None and not self.frames and not self.calibrated:
            self._restart(
                replace(was.model, lens=fit.model.lens), self._prior.with_lens(found.prior)
            )
        beyond = self._is_new_ground(found)
        cause = None if beyond else self.watch.add(found, not self.young, self.calibrated)
        changed = cause is not None and self._change(cause, found)
        if found.cause is None or changed or beyond or self.young:
            if self.solution is None and not len(self.keyframes) and not self.calibrated:
                self._start = replace(self._start, lens=fit.model.lens)
            self.frames += 1
            for keyframe, shown in self._bursts.add(fit, gap_s, self.keyframes):
                self._keep(keyframe, shown, urgent=beyond)
        self._work(_WORK_PER_FRAME * min(max(30 * gap_s, 1.0), 40.0))
        return self.posterior is not was

    def _is_new_ground(self, found: Finding) -> bool:
        """Whether a lens misfits only because the frame lies farther out than any keyframe."""
        if found.cause not in (ZOOM, NEW_LENS) or self.calibrated or not len(self.keyframes):
            return False
        lens, fit = self.posterior.model.lens, found.fit
        if abs(fit.model.lens.terms[0] - lens.terms[0]) > 3 * fit.covariance.item(0) ** 0.5 + 0.01:
            return False

        def reach(uv: Array) -> float:
            return float(((uv - lens.K[:2, 2]) ** 2).sum(axis=1).max())

        known = max(reach(key.observation.uv) for key in self.keyframes.each)
        return reach(fit.problem.observation.uv[fit.inliers]) > 1.05 * known

    def _change(self, cause: Cause, found: Finding) -> bool:
        """Free what the cause names, and keep the rest. Returns whether anything was let go."""
        # Skew that was always there is found by a review, so that the rest can be learned; it is
        # never taken out of delta. Skew that comes later is left to each frame.
        if cause == SKEWED and self._prior.held[SKEW]:
            return False
        model, lens = self.posterior.model, found.fit.model.lens
        known, established = self.posterior.focal_sigma < _KNOWN_FOCAL, self.frames >= 5
        prior = self._settled()
        if cause.kind == "part":
            self.roster.admit(found.fit.problem.observation, found.fit.model.parts)
            self.roster.loosen(cause.part, changes.knock(self.roster.active[cause.part]))
            self.knocked = [*self.knocked[-7:], cause.part] if established else self.knocked
        elif cause == SKEWED:
            extra = changes.freedom(self.posterior, cause)[:CAMERA, :CAMERA]
            prior = replace(prior, covariance=prior.covariance + extra)
        else:
            self.lens_changes += established and known
            if self.calibrated:
                prior = prior.with_lens(lenses.around(model.lens, lenses.stray(model.lens)))
            if (
                cause == ZOOM
                and (self._inherited or self.calibrated)
                and lens.model == model.lens.model
            ):
                prior = replace(
                    prior,
                    covariance=prior.covariance
                    + lenses.zoom(model.lens, min(3 * abs(lens.terms[0] - model.lens.terms[0]), 1)),
                )
            else:
                prior = prior.with_lens(found.prior or self._sensor.ordinary(lens, lens.model)[1])
                self.frames, self._inherited = 0, False
            model = replace(model, lens=lens)
        self._bursts.drop()
        self._restart(model, prior)
        return True

    def _settled(self, moving_on: bool = False) -> Prior:
        """The posterior as a prior, to stand for the keyframes; or the old prior, if it is too raw.

        When `moving_on` through a map this happens again and again, on tags that come round again,
        so some doubt is put back each time.
        """
        posterior, prior = self.posterior, self._prior
        if self.young or posterior.focal_sigma > _KNOWN_FOCAL:
            return prior
        self._inherited = True
        self.roster.settle(posterior, _SETTLED_DOUBT, _DOUBT_PUT_BACK if moving_on else 1e-6)
        kept = _SETTLED_DOUBT * posterior.covariance[:CAMERA, :CAMERA]
        kept += np.diag(prior.covariance.diagonal() * np.where(prior.held, 1.0, 1e-9))
        if moving_on and not self.calibrated:
            kept += _DOUBT_PUT_BACK * lenses.stray(posterior.model.lens)
        return replace(prior, mean=posterior.model.vector[:CAMERA], covariance=kept)

    def _restart(self, model: Model, prior: Prior) -> None:
        """Let go of the keyframes: `prior` and the roster hold all that is kept."""
        self._start = Model(model.lens, model.readouts_s, Parts(self.roster.active.values()))
        self._prior = replace(prior, rigid_world=self.roster.rigid_world)
        self.posterior = Posterior.before_views(self._start, self._prior)
        self.keyframes, self.watch = Keyframes(), Watch(self._readout_s is not None)
        self.solution: Solution | None = None
        self._review: Review | None = None
        self._unsolved = self._kept = self._reviewed = 0
        self._credit = 0.0
        self.restarts += 1

    def _keep(self, keyframe: Keyframe, shown: Parts, urgent: bool) -> None:
        if self.roster.crowded_by(shown):
            prior = self._settled(moving_on=True)
            self.roster.rest_all_but(shown)
            self._restart(self.posterior.model, prior)
        self._reviewed *= not urgent
        urgent |= self.roster.admit(keyframe.observation, shown)
        if self.keyframes.offer(keyframe, self.posterior.model.lens.K.item(0)) or urgent:
            self._unsolved += len(self.keyframes) if urgent else 1
            self._kept += 1

    def _work(self, budget: float) -> None:
        """A step that overdraws one frame's budget is paid for by the next frames."""
        self._credit = min(self._credit, 0.0) + budget
        while self._credit > 0:
            if self._review is None:
                if self._unsolved < max(self._patience * len(self.keyframes), 1):
                    return
                self._review = self._next_review()
                self._credit -= self._review.step_cost / 2
            review = self._review
            self._credit -= review.step_cost
            changed, self._review = review.step(), None if review.done else review
            if changed and (best := review.best) is not None:
                self.keyframes.move(review.keyframes, best.poses)
                self._inherited &= best.prior.mean[0] == self._prior.mean[0] or best.prior.held[0]
                self.solution, self._start, self._prior = best, best.model, best.prior
                self.posterior = posterior_of(best)

    @property
    def _patience(self) -> float:
        """The share of new keyframes that a solve waits for: more, the less there is to gain."""
        if self.young and not self.calibrated:
            return 0.0
        if self.calibrated:
            return 0.35
        return 0.6 if self.posterior.focal_sigma < _FINE_FOCAL else 0.15

    def _next_review(self) -> Review:
        # Restarts grow rarer as the views mount up, unless the lens is in doubt.
        in_doubt = self.posterior.focal_sigma > 0.01
        restart = self._kept >= (1.15 if in_doubt else 1.4) * self._reviewed
        self._reviewed, self._unsolved = self._kept if restart else self._reviewed, 0
        given = Circumstances(
            self._sensor,
            self._calibration,
            restart,
            self._inherited,
            self._was_held,
            Correlation() if self.solution is None else self.solution.correlation,
            self.posterior.readout_sigma_s,
        )
        model = self._start.with_parts(Parts(self.roster.active.values()))
        prior = replace(self._prior, rigid_world=self.roster.rigid_world)
        return Review(list(self.keyframes.each), model, prior, given)
