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
from ...estimation.solver import Solution
from ...estimation.views import Correlation
from ...geometry.arrays import Array
from ...geometry.lens import Lens
from ..frame import changes
from ..frame.changes import NEW_LENS, SKEWED, ZOOM, Cause, Hypothesis
from ..frame.fit import Fit
from ..frame.locator import Explanation
from ..frame.search import is_blind
from ..frame.skew import pooled_delta
from .active import ActiveParts
from .averaging import Averager
from .budget import Budget
from .lens_choice import MATTERS, WRONG_COST, LensChoice, holding, pose_gap
from .monitor import Focus, FocusMonitor
from .review import TAG_BIAS, Review, posterior_of

_VOTES, _VOTERS = 5, 7  # a change is real once so many of so many frames agree on its cause
_YOUNG_FRAMES = 20  # until then, every new keyframe is solved at once if there is time
_SAVED_READOUT = 0.1  # the relative sigma of a saved one, which may be of another video mode
_NEW_FOCUS = 0.006  # the least step in log f that is learned afresh; less is only allowed for
_BELIEVED = 4.0  # the cost that such a step must save; it fades once the frames before it are gone
_PUT_BACK = 0.25  # the share of a prior that returns each time that a map's tags come round
# Relative sigmas of the focal length: worth keeping, not worth doubting, and hard to better.
_KNOWN_FOCAL, _FIRM_FOCAL, _FINE_FOCAL = 0.02, 0.01, 0.0005
# The share by which the keyframes grow between solves, and between tries of other lenses: while
# there is much to gain and time for it, and otherwise.
_GROWTH = 0.15, 0.5


class Learner:
    """Holds the posterior, and solves for it a few steps in each frame.

    Args:
        calibration: held fixed for as long as the views agree with it.
        trusted: false for one that they must first bear out.
        readouts_s: where the readout times start; None for a shutter that is not to be learned.
    """

    posterior: Posterior
    _prior: Prior
    _start: Model  # where the next solve starts
    _causes: list[Cause | None]  # of the latest frames
    _waiting: list[Fit]
    _review: Review | None
    _kept: int  # keyframes that were taken since the last restart
    _reviewed: int  # the same count, when the latest review began

    def __init__(
        self,
        sensor: Sensor,
        calibration: Lens | None,
        trusted: bool,
        readouts_s: tuple[float, float] | None,
    ) -> None:
        self._sensor, self._given = sensor, calibration
        self.active, self._budget = ActiveParts(), Budget()
        self.frames = self.lens_changes = 0
        self.knocked: list[int] = []
        self.pooled_delta: tuple[float, float] | None = None
        self._averager, self._inherited, self._was_held = Averager(), False, False
        self._monitor, self._correlation = FocusMonitor(), Correlation()
        lens, prior = sensor.ordinary()
        if calibration is not None and trusted:
            lens, prior = calibration, holding(calibration, prior)
        mean, covariance, held = prior.mean.copy(), prior.covariance.copy(), prior.held.copy()
        mean[SKEW], mean[SHUTTER] = lens.terms[SKEW], readouts_s or GLOBAL
        if readouts_s != GLOBAL:
            covariance[SHUTTER, SHUTTER] = np.diag(_SAVED_READOUT * mean[SHUTTER]) ** 2
        held[SHUTTER] = mean[SHUTTER] == 0
        self._restart(Model(lens, readouts_s or GLOBAL), Prior(mean, covariance, held))

    @property
    def calibration(self) -> Lens | None:
        """The given one, while it is in use."""
        return self._given if self._prior.held[0] else None

    @property
    def tag_lean(self) -> float:
        """The variance of a turn of the world, that goes with TAG_BIAS."""
        solved = self.solution is not None and self.solution.views.of_tags
        return TAG_BIAS**2 * (solved and self.calibration is None)

    @property
    def _young(self) -> bool:
        return self.frames < _YOUNG_FRAMES and not self._inherited

    def posterior_for(self, observation: Observation, sigmas: Array | None) -> Posterior:
        """The posterior about the camera and the parts that an observation shows."""
        known = self.posterior.of_known(observation.parts)
        if known is not None:
            return known
        parts = self.active.in_view(observation, sigmas)
        if self.solution is None and not len(self.posterior.model.parts):
            anchored = any(part.stated for part in parts) or observation.parts.min() < 0
            prior = replace(self._prior, rigid_world=self.active.rigid_world and not anchored)
            return Posterior.before_views(self.posterior.model.with_parts(Parts(parts)), prior)
        return self.posterior.showing(parts)

    def learn(self, explanation: Explanation, gap_s: float) -> bool:
        """Take in a frame, `gap_s` after the last. Returns whether it should be explained again."""
        was, best, young = self.posterior, explanation.best, self._young
        # A first frame may be the only one, so it is solved at once if that can give it a pose.
        worth_solving = self.frames > 0 or not is_blind(best.fit)
        self._was_held |= self.calibration is not None
        if not self.frames and self.calibration is None:  # the first solve starts from this fit
            if best.prior is not None:
                self._restart(
                    replace(was.model, lens=best.fit.model.lens), self._prior.with_lens(best.prior)
                )
            self._start = replace(best.fit.model, readouts_s=self._start.readouts_s)
        cause = self._agreed_cause(explanation)
        if cause is not None:
            self._change(cause, best)
        # A frame in doubt waits, lest the keyframes mix the times before and after a change.
        self._waiting = [*self._waiting[1 - _VOTES :], best.fit]
        if best.cause is None or cause is not None:
            for fit in self._waiting:
                self._take(fit, gap_s)
            self._waiting = []
        pressing = bool(young or best.cause) or was.focal_sigma > _KNOWN_FOCAL
        self._budget.next_frame(gap_s, pressing)
        if pressing and self._kept > 2 * self._reviewed:
            self._review = None  # twice the keyframes say more than it could
        if worth_solving:
            self._work()
        return self.posterior is not was and (young or (cause or best.cause) is not None)

    def _agreed_cause(self, explanation: Explanation) -> Cause | None:
        best, plain, calibrated = explanation.best, explanation.plain, self.calibration is not None
        cause = best.cause
        if calibrated and cause in (ZOOM, NEW_LENS) and plain and not explanation.gross:
            cause = cause if pose_gap(plain.fit.pose, best.fit.pose) > MATTERS else None
        if best.cause is None and not self._young:
            self.focus = self._monitor.add(best.fit)
            least, margin = (MATTERS, WRONG_COST) if calibrated else (_NEW_FOCUS, _BELIEVED)
            if self.focus.excess < -margin and abs(self.focus.step) > least:
                return ZOOM
        self._causes = [*self._causes[1 - _VOTERS :], cause]
        return cause if self._causes.count(cause) >= _VOTES else None

    def _change(self, cause: Cause, best: Hypothesis) -> None:
        """Free what the cause names, and keep the rest."""
        model, lens, calibrated = self.posterior.model, best.fit.model.lens, self.calibration
        known, established = self.posterior.focal_sigma < _KNOWN_FOCAL, self.frames >= _VOTES
        prior = self._settled()
        if cause.kind == "part":
            self.active.admit(best.fit.problem.observation, best.fit.model.parts)
            self.active.loosen(cause.part, changes.knock(self.active.each[cause.part]))
            self.knocked = [*self.knocked[-7:], cause.part] if established else self.knocked
        elif cause == SKEWED:  # it is learned so that the rest can be, and is never kept from delta
            extra = changes.freedom(self.posterior, cause)[:CAMERA, :CAMERA]
            prior = replace(prior, covariance=prior.covariance + extra).holding(SKEW, False)
            step = best.fit.offset * (np.arange(len(best.fit.offset)) == SKEW)
            model, self.pooled_delta = replace(model, lens=model.lens.moved(step)), None
        else:
            self.lens_changes += established and known
            if calibrated:
                prior = prior.with_lens(lenses.around(model.lens, lenses.stray(model.lens)))
            if cause == ZOOM and (self._inherited or calibrated):
                prior = replace(
                    prior, covariance=prior.covariance + lenses.zoomed(model.lens, lens)
                )
            else:
                prior = prior.with_lens(best.prior or self._sensor.ordinary(lens, lens.model)[1])
                self.frames, self._inherited = 0, False
            model = replace(model, lens=lens)
        self._averager = Averager()
        self._restart(model, prior)

    def _settled(self, moving_on: bool = False) -> Prior:
        """The posterior as a prior, to stand for the keyframes; or the old prior, if it is too raw.

        When `moving_on` through a map this happens again and again, on tags that come round again,
        so some doubt is put back each time.
        """
        posterior, prior = self.posterior, self._prior
        if self._young or posterior.focal_sigma > _KNOWN_FOCAL:
            return prior
        self._inherited = True
        self.active.settle(posterior, _PUT_BACK if moving_on else 1e-6)
        kept = posterior.covariance[:CAMERA, :CAMERA].copy()
        kept += np.diag(prior.covariance.diagonal() * np.where(prior.held, 1.0, 1e-9))
        if moving_on and self.calibration is None:
            kept += _PUT_BACK * lenses.stray(posterior.model.lens)
        return replace(prior, mean=posterior.model.vector[:CAMERA], covariance=kept)

    def _restart(self, model: Model, prior: Prior) -> None:
        """Let go of the keyframes: `prior` and the active parts hold all that is kept."""
        self._start = Model(model.lens, model.readouts_s, Parts(self.active.each.values()))
        self._prior = replace(prior, rigid_world=self.active.rigid_world)
        self.posterior = Posterior.before_views(self._start, self._prior)
        self.focus, self._causes = Focus(), []
        self._monitor.restart()
        self.solution: Solution | None = None
        self._review = None
        self._waiting = []
        self._keyframes = Keyframes()
        self._unsolved = self._kept = self._reviewed = self._rivalled = 0

    def _take(self, fit: Fit, gap_s: float) -> None:
        self.frames += 1
        for keyframe, shown in self._averager.add(fit, gap_s, self._keyframes):
            self._keep(keyframe, shown)

    def _keep(self, keyframe: Keyframe, shown: Parts) -> None:
        if self.active.crowded_by(shown):
            prior = self._settled(moving_on=True)
            self.active.rest_all_but(shown)
            self._restart(self.posterior.model, prior)
        urgent = self.active.admit(keyframe.observation, shown)
        if self._keyframes.offer(keyframe) or urgent:
            self._unsolved += len(self._keyframes) if urgent else 1
            self._kept += 1

    def _work(self) -> None:
        while self._budget.left:
            if self._review is None:
                growth = _GROWTH[self.posterior.focal_sigma < _FINE_FOCAL]
                eager = self._young and self.calibration is None and self._budget.ample
                if self._unsolved < max(growth * len(self._keyframes) * (not eager), 1):
                    return
                self._review = self._next_review()
                self._budget.spend(self._review.step_cost / 2)
            review = self._review
            self._budget.spend(review.step_cost)
            changed, self._review = review.step(), None if review.done else review
            if changed and (best := review.best) is not None:
                self._keyframes.move(review.keyframes, best.poses, best.sways, best.model.lens)
                self._inherited &= best.prior.mean[0] == self._prior.mean[0] or best.prior.held[0]
                self.solution, self._start, self._prior = best, best.model, best.prior
                self.posterior, self._correlation = posterior_of(best), best.correlation
            if review.done and review.best is not None:  # until then a rival may yet win
                self.pooled_delta = pooled_delta(review.best) or self.pooled_delta
                self._rivalled = self._reviewed if review.contested else self._rivalled

    def _next_review(self) -> Review:
        choice, self._unsolved, self._reviewed = None, 0, self._kept
        growth = _GROWTH[not self._budget.ample or self.posterior.focal_sigma < _FIRM_FOCAL]
        if self._kept >= (1 + growth) * self._rivalled:
            choice = LensChoice(self._sensor, self._given, self._inherited, self._was_held)
        model = self._start.with_parts(Parts(self.active.each.values()))
        prior = replace(self._prior, rigid_world=self.active.rigid_world)
        keyframes, readout_sigma_s = list(self._keyframes.each), self.posterior.readout_sigma_s
        return Review(keyframes, model, prior, choice, self._correlation, readout_sigma_s)
