"""Solving the keyframes: from where the model is, and from elsewhere, to take back a mistake."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.hypotheses import share_covered
from ...estimation.keyframes import Keyframe
from ...estimation.model import COLUMNS, LENS, ROWS, SHUTTER, SKEW, Model, Pose, Prior
from ...estimation.posterior import Posterior
from ...estimation.solver import Solution, Solver
from ...estimation.views import Correlation, Views
from ...geometry.lens import Lens
from ..frame.fit import NO_FIT
from ..frame.skew import HARMLESS
from .lens_choice import WRONG_COST, LensChoice, is_unusual

# The chi-square that a held unknown must gain to be freed: most shutters roll, and few axes lean.
_FREED_AT = {ROWS: 10.0, COLUMNS: 10.0, SKEW: 25.0}
_LONGEST_READOUT_S = 0.2  # a longer one is some other fault
_LEAST_WOBBLE_S = 0.004  # the least readout that photographs can vouch for
_FEWEST_FRAMES = 3  # that may speak against a calibration, square axes or a global shutter
_TREMOR_S = 0.1  # a tremor's reach over its speed; a stabiliser moves the centre by that reach
_UNMEASURED = 0.9  # the share of the readout's prior variance that is left if no motion was seen
_MOST_STEPS = 25
# A detector's small bias at every tag teaches a lens no better than this: a share of its focal
# length, and radians of its axis, by which the learned map then leans.
TAG_BIAS = 0.002


class _Start(NamedTuple):
    """`role` is "on", to go on from the best; "trial", of one more unknown; or "rival"."""

    role: str
    model: Model
    poses: Pose
    prior: Prior
    correlation: Correlation


class Review:
    """A few solves of the same keyframes, a step at a time. `best` is the best one so far.

    With a `choice`, other lenses and a skew are tried too, and `contested` says whether any was
    worth it. The last two arguments are the Solver's.
    """

    def __init__(
        self,
        keyframes: list[Keyframe],
        model: Model,
        prior: Prior,
        choice: LensChoice | None,
        correlation: Correlation,
        readout_sigma_s: float,
    ) -> None:
        self.keyframes, self._choice, self._readout_sigma_s = keyframes, choice, readout_sigma_s
        self.contested = False
        self.best: Solution | None = None
        self._views = Views([key.observation for key in keyframes], model.parts, tags_repeat=True)
        self._enough = sum(key.frames for key in keyframes) >= _FEWEST_FRAMES
        each = [key.pose.through(key.lens, model.lens) for key in keyframes]
        poses = Pose(*(np.array(stack) for stack in zip(*each)))
        self._sways = np.array([key.sway for key in keyframes])
        self._queue = deque([_Start("on", model, poses, prior, correlation)])
        self._running: tuple[str, Solver] | None = None
        self._solved = False  # whether the running solver has only its covariance left to find
        self._rivals: list[Solution] = []
        held = [[SKEW], [ROWS, COLUMNS]] if choice else [[ROWS, COLUMNS]]
        self._untried = held if self._enough else []

    @property
    def done(self) -> bool:
        return self._running is None and not self._queue

    @property
    def step_cost(self) -> float:
        """About the microseconds that the next step takes."""
        views = self._views
        by_model = views.sparsity.size**2 * (0.06 + 0.003 * len(views.counts))
        if self._running and self._solved:
            return 400 + 0.2 * len(views.uv) + by_model
        return 700 + 1.2 * len(views.uv) + by_model

    def step(self) -> bool:
        """Returns whether `best` has changed."""
        was = self.best
        try:
            if self._running is None:
                start = self._queue.popleft()
                self.contested |= start.role == "rival"
                sways = self._sways if self.best is None else self.best.sways
                solver = Solver(self._views, *start[1:], _MOST_STEPS, self._readout_sigma_s, sways)
                self._running, self._solved = (start.role, solver), False
            role, solver = self._running
            if not self._solved:
                self._solved = solver.step()
                if role == "rival" and self.best is not None and _joins(solver, self.best):
                    self._running = None
            else:
                self._running, solution = None, solver.solution()
                if np.isfinite(solution.covariance.sum() + solution.prior_chi_square):
                    self._take(role, solution)
        except NO_FIT:
            self._running = None
        if self.done and self._rivals and self._choice is not None and self.best is not None:
            self.best = self._choice.choose(self.best, self._rivals)
        return self.best is not was

    def _take(self, role: str, solution: Solution) -> None:
        if role == "rival":
            self._rivals.append(solution)
            return
        if role == "trial" and self.best is not None and not _borne_out(solution, self.best):
            solution = self.best
        self.best = solution
        if role == "on" and _needless_skew(solution):
            step = -solution.model.vector * (np.arange(len(solution.covariance)) == SKEW)
            square = solution.model.moved(step), solution.poses, solution.prior.holding(SKEW, True)
            self._queue.append(_Start("on", *square, solution.correlation))
        while self._untried and not self._queue:
            self._try_freeing(solution, self._untried.pop())
        if self._choice and not self._queue and (self._enough or not solution.prior.held[0]):
            self._queue.extend(_rival(solution, *start) for start in self._choice.starts(solution))

    def _try_freeing(self, solution: Solution, alternatives: list[int]) -> None:
        """The likeliest of some held unknowns, unless one of them is free already."""
        prior = solution.prior
        if not prior.held[alternatives].all():
            return
        if not (tests := {n: solution.if_freed(n) for n in alternatives if prior.covariance[n, n]}):
            return
        which = max(tests, key=lambda n: tests[n][0])
        gain, step, _ = tests[which]
        # A missing term leaves errors that go together, which cut the views' weight until the prior
        # rules. So the test undoes that cut, and the trial begins without it.
        worthwhile = which != SKEW or abs(step[which]) > HARMLESS / 2
        if worthwhile and gain * solution.inflation > _FREED_AT[which]:
            model = solution.model.moved(step * (np.arange(len(step)) == which))
            freed = prior.holding(which, False)
            self.contested |= which == SKEW
            self._queue.append(_Start("trial", model, solution.poses, freed, Correlation()))


def _rival(solution: Solution, lens: Lens, prior: Prior) -> _Start:
    poses = solution.poses.through(solution.model.lens, lens)
    correlation = Correlation() if is_unusual(prior) else solution.correlation
    return _Start("rival", replace(solution.model, lens=lens), poses, prior, correlation)


def _joins(rival: Solver, best: Solution) -> bool:
    """Whether a rival that only started elsewhere has come to within a sigma of the best."""
    lens, other = best.model.lens, rival.trial.model.lens
    if not (lens.model == other.model and rival.prior.is_like(best.prior)):
        return False
    return bool(((other.terms - lens.terms)[LENS] ** 2 < best.unwidened.diagonal()[LENS]).all())


def _borne_out(freed: Solution, held: Solution) -> bool:
    """Whether the one unknown that was freed has come out clearly other than it was held."""
    which = int(np.flatnonzero(freed.prior.held != held.prior.held)[0])
    change = abs(freed.model.vector[which] - held.model.vector[which])
    sensible = change > HARMLESS if which == SKEW else change < _LONGEST_READOUT_S
    return bool(sensible and change**2 > _FREED_AT[which] * freed.covariance[which, which])


def _needless_skew(solution: Solution) -> bool:
    """Whether a skew that few views freed has since lost half of the evidence that this takes."""
    skew, variance = solution.model.vector[SKEW], solution.covariance[SKEW, SKEW]
    return bool(not solution.prior.mean[SKEW] and skew**2 < _FREED_AT[SKEW] / 2 * variance)


def posterior_of(solution: Solution) -> Posterior:
    """With what was held or left out, and may yet be wrong, as unknowns to allow for."""
    prior, consider = solution.prior, np.zeros((len(solution.covariance), 5))
    for n in (ROWS, COLUMNS):
        if prior.held[SHUTTER].all() and prior.covariance[n, n]:
            _, step, covariance = solution.if_freed(n)
            variance = covariance[n, n]
            size_s = math.sqrt(variance + step[n] ** 2)
            if variance > _UNMEASURED * prior.covariance[n, n]:
                size_s = min(size_s, max(solution.wobble_s, _LEAST_WOBBLE_S))
            consider[:, n - ROWS] = covariance[n] / variance * size_s
    if prior.held[0]:
        gain, step, _ = solution.if_freed(LENS)
        consider[:, 2] = step * math.sqrt(share_covered(WRONG_COST - gain))
    elif solution.views.of_tags:
        consider[:2, 2] = TAG_BIAS
    consider[2, 3] = consider[3, 4] = solution.correlation.shake * _TREMOR_S
    world = solution.model.parts if prior.rigid_world else None
    return Posterior(solution.model, solution.covariance, consider, world, solution.correlation)
