"""From frames to the model: which become keyframes, when to solve, and what a change lets go of."""

from dataclasses import replace

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import Lens
from . import changes, review
from .belief import Belief
from .changes import NEW_LENS, SKEWED, ZOOM, Cause, Examination, FocalDrift, Recent, Suspects
from .fit import Fit
from .keyframes import MOST_FRAMES, MOST_KEYFRAMES, Burst, Keyframes
from .lenses import Sensor
from .locator import Finding
from .model import CAMERA, LENS, READOUT, SKEW, Model, Prior
from .parts import Parts
from .review import Review
from .roster import Roster
from .shutter import LONGEST_GAP_S
from .sighting import Sighting
from .solver import Correlation, Solution

_YOUNG_FRAMES = 20  # until then, a frame that the model does not explain is the model's fault
_WORK_PER_FRAME = 9000.0  # in Review.step_cost, for each thirtieth of a second between stamps
_SETTLED_DOUBT = 2.0  # what was learned before a change is trusted this many times less
_KNOWN_FOCAL = 0.02


class Learner:
    """Holds the belief. Its work is spread over frames by count, so a bag gives the live poses.

    Args:
        calibration: held fixed for as long as the views agree with it.
        trusted: false for one that they must first bear out.
        readout_s: where the readout time starts; None for a shutter that is not to be learned.
    """

    def __init__(
        self, sensor: Sensor, calibration: Lens | None, trusted: bool, readout_s: float | None
    ) -> None:
        self._sensor, self._calibration, self._readout_s = sensor, calibration, readout_s
        self.roster, self.keyframes = Roster(), Keyframes()
        self.solution: Solution | None = None
        self.frames = self.lens_changes = self.restarts = 0
        self.knocked: list[int] = []
        self.drift = 0.0  # a share by which recent frames doubt the focal length
        self._fitted = np.zeros(0)
        self._suspects, self._repeating_share = Suspects(), 0.5
        lens, prior = sensor.ordinary()
        if calibration is not None and trusted:
            lens, prior = calibration, review.holding(calibration, prior)
        self._start_afresh(lens, prior)

    @property
    def calibrated(self) -> bool:
        return bool(self._prior.held[0])

    @property
    def young(self) -> bool:
        return self.frames < _YOUNG_FRAMES and not self._inherited

    def belief_for(self, sighting: Sighting, sigmas: Array | None) -> Belief:
        """The belief about the camera and the parts that a sighting shows."""
        ids = np.unique(sighting.parts)
        known = self.belief.of_known(ids[ids >= 0])
        if known is not None:
            return known
        parts = self.roster.in_view(sighting, sigmas)
        if self.solution is None and not len(self.belief.model.parts):
            anchored = any(part.stated for part in parts) or ids[0] < 0
            prior = replace(self._prior, rigid_world=self.roster.rigid_world and not anchored)
            return Belief.before_views(self.belief.model.with_parts(Parts(parts)), prior)
        return self.belief.showing(parts)

    def learn(self, found: Finding, gap_s: float) -> bool:
        """Take in a frame, `gap_s` after the last. Returns whether the belief has changed."""
        fit, was = found.fit, self.belief
        if found.prior is not None and not self.frames and not self.calibrated:
            self._start_afresh(fit.model.lens, found.prior)
        cause = None
        if self._may_witness(found):
            cause = self._suspects.add(found.cause, found.gross)
            if found.examined is not None and not self.young:
                cause = self._drifted(found.examined)
        changed = cause is not None and self._change(cause, found)
        if found.cause is None or changed or (self.young and found.cause != SKEWED):
            self._gather(fit, in_a_row=gap_s <= LONGEST_GAP_S and self._last_burst_frames > 1)
        self._work(_WORK_PER_FRAME * min(max(30 * gap_s, 1.0), 40.0))
        return self.belief is not was

    def _start_afresh(self, lens: Lens, prior: Prior) -> None:
        mean, covariance = prior.mean.copy(), prior.covariance.copy()
        mean[SKEW], mean[READOUT] = lens.terms[SKEW], self._readout_s or 0.0
        if self._readout_s is None:
            covariance[READOUT, READOUT] = 0.0
        elif self._readout_s:  # saved with the calibration, perhaps in another mode of the camera
            covariance[READOUT, READOUT] = (0.1 * self._readout_s) ** 2
        prior = replace(prior, mean=mean, covariance=covariance)
        self.roster, self.frames, self._inherited = Roster(), 0, False
        self._restart(Model(lens, mean[READOUT]), prior.holding(READOUT, not self._readout_s))

    def _restart(self, model: Model, prior: Prior) -> None:
        """Let go of the keyframes: `prior` and the roster hold all that is kept."""
        model = replace(model, parts=Parts(self.roster.active.values()), terms=None)  # type: ignore[arg-type]
        self._prior = replace(prior, rigid_world=self.roster.rigid_world)
        self.belief = Belief.before_views(model, self._prior)
        self.keyframes, self.solution, self._start = Keyframes(), None, model
        self.restarts += 1
        self._burst: Burst | None = None
        self._last_burst_frames = 1
        self._review: Review | None = None
        self._unsolved = self._offered = self._reviewed = 0
        self._recent, self._drift, self.drift = Recent(), FocalDrift(), 0.0

    def _may_witness(self, found: Finding) -> bool:
        """A sparse view speaks of a change only if these very points fitted a moment ago."""
        sighting = found.fit.problem.sighting
        if len(sighting) >= changes.SPARSE:
            self._fitted = sighting.keys
        elif found.examined is not None and found.examined.hint is None:
            self._fitted = sighting.keys
        else:
            of_part = found.cause is not None and found.cause.kind == "part"
            return of_part or found.gross or bool(np.isin(sighting.keys, self._fitted).all())
        return True

    def _drifted(self, examined: Examination) -> Cause | None:
        share, sigmas = self._drift.add(examined.evidence, self._repeating_share)
        self.drift = share if sigmas > 2.7 else 0.0
        limit = changes.WRONG_FOCAL if self.calibrated else changes.NEW_FOCUS
        cause = self._recent.add(examined, self._repeating_share)
        if cause == NEW_LENS and self._readout_s is None:  # more likely the shutter's doing
            cause = None
        return cause or (ZOOM if sigmas > 4.0 and abs(share) > limit else None)

    def _change(self, cause: Cause, found: Finding) -> bool:
        """Free what the cause names, and keep the rest. Returns whether anything was let go."""
        lens, established = found.fit.model.lens, self.frames >= 5
        if cause == SKEWED:
            # Skew that was always there is allowed for, so that the rest can be learned. It is
            # never taken out of delta. Skew that comes later is left to each frame.
            if self._prior.held[SKEW] and not self.young:
                return False
            self._settle(changes.freedom(self.belief, cause)[:CAMERA, :CAMERA], SKEW)
        elif cause.kind == "part":
            if cause.part not in self.roster.active:
                self.roster.admit(found.fit.problem.sighting, found.fit.model.parts)
            self._settle(part=cause.part)
            self.knocked = [*self.knocked[-7:], cause.part] if established else self.knocked
        else:
            self.lens_changes += established and (self.calibrated or self.belief.focal_sigma < _KNOWN_FOCAL)
            if cause == NEW_LENS or not self._worth_keeping:
                self._settle(new_lens=(lens, found.prior or self._sensor.ordinary(lens, lens.model)[1]))
            else:
                self._settle(changes.freedom(self.belief, cause)[:CAMERA, :CAMERA], LENS, lens)
        return True

    @property
    def _worth_keeping(self) -> bool:
        return self.belief.focal_sigma < _KNOWN_FOCAL and (self.calibrated or not self.young)

    def _settle(
        self,
        extra: Array | float = 0.0,
        freed: int | slice = slice(0),
        start: Lens | None = None,
        part: int = -1,
        new_lens: tuple[Lens, Prior] | None = None,
    ) -> None:
        """Make the belief the prior, less sure by `extra`, and start on new keyframes."""
        belief, prior, model = self.belief, self._prior, self.belief.model
        if self._worth_keeping and not self.young:
            self.roster.settle(belief, _SETTLED_DOUBT)
            kept = _SETTLED_DOUBT * belief.covariance[:CAMERA, :CAMERA]
            kept += np.diag(prior.covariance.diagonal() * np.where(prior.held, 1.0, 1e-9))
            prior = replace(prior, mean=model.vector[:CAMERA], covariance=kept)
            self._inherited = True
        if self.calibrated and freed == LENS:
            prior = review.with_lens(prior, replace(prior, covariance=review.lenses.slack(model.lens)))
        prior = replace(prior, covariance=prior.covariance + extra).holding(freed, False)
        if part >= 0:
            self.roster.loosen(part, changes.knock(self.roster.active[part]))
        if new_lens is not None:
            start, prior = new_lens[0], review.with_lens(prior, new_lens[1])
            self.frames, self._inherited = 0, False
        self._restart(replace(model, lens=start or model.lens), prior)

    def _gather(self, fit: Fit, in_a_row: bool) -> None:
        self.frames += 1
        if self._burst is not None and not self._burst.add(fit):
            self._last_burst_frames = self._burst.frames
            self._offer(self._burst)
            self._burst = None
        if self._burst is None and self._wanted(fit, in_a_row):
            self._burst, self._shown = Burst(fit), fit.model.parts
            if not self.belief.learned and not len(self.keyframes):
                self._start = replace(self._start, lens=self._start.lens if self.calibrated else fit.model.lens)
            if len(self.keyframes) < 6 or not in_a_row or fit.absorbed > 12:
                self._offer(self._burst, early=True)
        elif self._burst is None:
            return
        elif self._burst.frames >= MOST_FRAMES:
            self._offer(self._burst)
            self._burst = None
        elif self._burst.frames == 4 and len(self.keyframes) < 6:
            self._offer(self._burst, early=True)

    def _wanted(self, fit: Fit, in_a_row: bool) -> bool:
        """Whether to start a burst. Now and then one is taken anyway, to see how errors repeat."""
        if len(self.keyframes) < MOST_KEYFRAMES or fit.absorbed > 12 or not self.frames % 60:
            return True
        if in_a_row and self.frames % 3:
            return False
        return self.keyframes.wants(fit.problem.sighting, fit.pose, 4 if in_a_row else 1)

    def _offer(self, burst: Burst, early: bool = False) -> None:
        share = None if early else burst.repeating_share()
        if share is not None:
            # A change that is not yet noticed repeats too, so believe a rise only slowly.
            rate = 0.4 if share < self._repeating_share else 0.15
            self._repeating_share += rate * (share - self._repeating_share)
        keyframe = burst.keyframe()
        if keyframe is None:
            return
        if self.roster.crowded_by(self._shown):
            self._make_room(burst)
        grown = self.roster.admit(keyframe.sighting, self._shown)
        if self.keyframes.offer(keyframe, self.belief.model.lens.K.item(0)) or grown:
            self._unsolved += len(self.keyframes) if grown else 1
            self._offered += 1

    def _make_room(self, burst: Burst) -> None:
        self._settle()
        self.roster.rest_all_but(self._shown)
        self._restart(self._start, self._prior)
        self._burst = burst

    def _work(self, budget: float) -> None:
        while budget > 0:
            if self._review is None:
                if self._unsolved < max(0.2 * len(self.keyframes) * (not self.young), 1):
                    return
                self._review = self._next_review()
                budget -= self._review.step_cost / 2
            job = self._review
            budget -= job.step_cost
            if job.step() and job.best is not None:
                self._believe(job.best, job)
            if job.done:
                self._review = None

    def _next_review(self) -> Review:
        self._unsolved = 0
        # Restarts grow rarer as the views mount up. A prior that was inherited rules them out.
        restart = self._offered >= 1.4 * self._reviewed and (self.calibrated or not self._inherited)
        self._reviewed = self._offered if restart else self._reviewed
        return Review(
            list(self.keyframes.each),
            self._start.with_parts(Parts(self.roster.active.values())),
            replace(self._prior, rigid_world=self.roster.rigid_world),
            Correlation() if self.solution is None else self.solution.correlation,
            self._sensor if restart else None,
            self._calibration,
            self.belief.readout_sigma_s,
        )

    def _believe(self, solution: Solution, job: Review) -> None:
        self.keyframes.move(job.keyframes, solution.poses)
        self.solution, self._start, self._prior = solution, solution.model, solution.prior
        self.belief = review.belief_of(solution)
