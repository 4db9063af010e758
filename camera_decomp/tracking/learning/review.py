"""Solving the keyframes: from where the model is, and from elsewhere, to take back a mistake."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation import lenses
from ...estimation.keyframes import Keyframe
from ...estimation.lenses import Sensor
from ...estimation.model import COLUMNS, ROWS, SHUTTER, SKEW, Model, Pose, Prior
from ...estimation.posterior import Posterior
from ...estimation.solver import Correlation, Solution, Solver, Views
from ...geometry.arrays import Array
from ...geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens
from ...geometry.rotations import rotation_from_vector
from ..frame.search import NO_FIT
from ..frame.skew import HARMLESS
from . import calibrated
from .calibrated import DIFFERENT

_SIGNIFICANT = {ROWS: 10.0, COLUMNS: 10.0, SKEW: 25.0}  # chi-squares of one degree of freedom
_MARGIN = 12.0  # the chi-square that a fisheye, or an unusual lens, must gain to be preferred
_LONGEST_READOUT_S, _LEAST_WOBBLE_S = 0.2, 0.004
_SPOTLESS_PX, _MISFIT_PX = (
    0.05,
    0.4,
)  # residuals that no other lens could better, and that one might
_MOST_STEPS = 25


class Circumstances(NamedTuple):
    """Attributes:
    calibration: the lens that is held, or that would be if the views bore it out.
    restart: whether to solve from other lenses too.
    inherited: whether the prior holds what earlier views taught, which a restart would lose.
    disproved: whether views have spoken against the calibration, so that it takes more to return.
    """

    sensor: Sensor
    calibration: Lens | None
    restart: bool
    inherited: bool
    disproved: bool
    correlation: Correlation
    unsure_readout_s: float


class _Start(NamedTuple):
    """`role` is "on", to go on from the best; "trial", of one more unknown; or "rival"."""

    role: str
    model: Model
    poses: Pose
    prior: Prior


class Review:
    """A few solves of the same keyframes, a step at a time. `best` is the best one so far."""

    def __init__(
        self, keyframes: list[Keyframe], model: Model, prior: Prior, given: Circumstances
    ) -> None:
        self.keyframes, self._given = keyframes, given
        self.best: Solution | None = None
        self._views = Views([key.observation for key in keyframes], model.parts, tags_repeat=True)
        self._frames = sum(key.frames for key in keyframes)
        poses = Pose(*(np.array(stack) for stack in zip(*(key.pose for key in keyframes))))
        self._queue = deque([_Start("on", model, poses, prior)])
        self._running: tuple[str, Solver] | None = None
        self._solved = False  # whether the running solver has only its covariance left to find
        self._rivals: list[Solution] = []
        self._tried: set[str | int] = set()

    @property
    def done(self) -> bool:
        return self._running is None and not self._queue

    @property
    def step_cost(self) -> float:
        """About the microseconds that the next step takes."""
        by_parts = (len(self._views.parts) * 9) ** 2 * (0.04 + 0.0005 * len(self.keyframes))
        if self._running and self._solved:
            return 1.5 * by_parts
        return 900 + 2.2 * len(self._views.uv) + by_parts

    def step(self) -> bool:
        """Returns whether `best` has changed."""
        was = self.best
        try:
            role, solver = self._running = self._running or self._begin(self._queue.popleft())
            if not self._solved:
                self._solved = solver.step()
            else:
                self._running, solution = None, solver.solution()
                if np.isfinite(solution.covariance).all() and math.isfinite(
                    solution.prior_chi_square
                ):
                    self._take(role, solution)
            if self.done and self._rivals and self.best is not None:
                self._decide(self.best)
        except NO_FIT:
            self._running = None
        return self.best is not was

    def _begin(self, start: _Start) -> tuple[str, Solver]:
        self._solved = False
        # A missing term, or a prior that is far out, leaves errors that go together, which cut the
        # views' weight until the prior rules. A start that may escape that begins with no such cut.
        correlation = (self.best or self._given).correlation
        if start.role == "trial" or (start.role == "rival" and _is_unusual(start.prior)):
            correlation = Correlation()
        unsure_s = self._given.unsure_readout_s
        return start.role, Solver(self._views, *start[1:], correlation, _MOST_STEPS, unsure_s)

    def _take(self, role: str, solution: Solution) -> None:
        if role == "rival":
            self._rivals.append(solution)
            return
        if role == "trial" and self.best is not None and not _borne_out(solution, self.best):
            solution = self.best
        self.best, held, calibration = solution, solution.prior.held[0], self._given.calibration
        axis = max(
            ROWS,
            COLUMNS,
            key=lambda n: solution.prior.covariance[n, n] and _promise(solution, np.array([n])),
        )
        if (
            solution.prior.held[SHUTTER].all() and self._try_freeing(solution, axis)
        ) or self._try_freeing(solution, SKEW):
            return
        returning = not held and "back" not in self._tried
        if returning and calibration is not None and calibrated.agrees(solution, calibration):
            self._tried |= {"back", "rivals"}
            self._queue.append(_under("on", calibration, solution))
            return
        settled = len(self.keyframes) > 16 and solution.variances.mean() < _SPOTLESS_PX**2
        if self._given.restart and not settled and "rivals" not in self._tried:
            self._tried.add("rivals")
            if not held or (self._frames >= 3 and _promise(solution, np.arange(9)) > DIFFERENT / 2):
                self._queue.extend(self._rival_starts(solution))

    def _try_freeing(self, solution: Solution, which: int) -> bool:
        prior = solution.prior
        enough = self._frames >= 3 and (
            which != SKEW or len(self.keyframes) > 2 or not len(solution.model.parts)
        )
        if which in self._tried or not (
            enough and prior.held[which] and prior.covariance[which, which]
        ):
            return False
        self._tried.add(which)
        step = solution.if_freed(np.array([which]))[1]
        step = step * (np.arange(len(step)) == which)
        if which == SKEW and abs(step[which]) < HARMLESS / 2:
            return False
        if _promise(solution, np.array([which])) < _SIGNIFICANT[which]:
            return False
        freed = prior.holding(which, False)
        self._queue.append(_Start("trial", solution.model.moved(step), solution.poses, freed))
        return True

    def _rival_starts(self, solution: Solution) -> list[_Start]:
        """The other lens model; and while the views are few or weak, other lenses too."""
        sensor, lens, held = self._given.sensor, solution.model.lens, solution.prior.held[0]
        kind = EQUIDISTANT if lens.model == EQUIDISTANT else PLUMB_BOB
        other = PLUMB_BOB if kind == EQUIDISTANT else EQUIDISTANT
        same, usual = (
            lenses.recast(lens, kind, solution.views.uv[:: max(len(solution.views.uv) // 60, 1)]),
            sensor.ordinary(lens, kind)[1],
        )
        changed = sensor.ordinary(lens, other)[1]
        # A view in depth has one lens that fits; a plane or a far view may have several.
        variance, wide = solution.covariance.item(0), sensor.is_wide(lens)
        weak = variance > (0.01 if self._views.flat else 0.05) ** 2
        starts = [(same, usual)] if held else []
        if len(self.keyframes) > 2 or wide or weak or _leniency(solution) > 3:
            starts.append(
                (
                    lenses.recast(
                        lens, other, solution.views.uv[:: max(len(solution.views.uv) // 60, 1)]
                    ),
                    changed,
                )
            )
        if held or not self._given.inherited:
            if not held and (weak or (self._views.flat and len(self.keyframes) < 5)):
                starts += [(sensor.centred(lens, zoom, kind), usual) for zoom in (0.5, 2.0)]
            if other == EQUIDISTANT and wide and (held or variance > 0.01**2):
                starts.append((sensor.centred(lens, 1.0, other), changed))
            offset = (lens.terms - usual.mean[:ROWS])[:4]
            strain = offset @ np.linalg.solve(usual.covariance[:4, :4], offset)
            misfits = _leniency(solution) > 10 and solution.variances.mean() > _MISFIT_PX**2
            if strain > 12 or misfits:
                starts.append((same, sensor.unusual(lens)[1]))
        rivals = [_from("rival", solution, new, solution.prior.with_lens(p)) for new, p in starts]
        if not held and self._given.calibration is not None and not self._given.disproved:
            rivals.append(_under("rival", self._given.calibration, solution))
        return rivals

    def _decide(self, first: Solution) -> None:
        """Choose among the restarts, and widen the choice by those that fit as well."""
        everyone, self._rivals = [first, *self._rivals], []
        # A lens that bends to fit a warped board leaves the least correlation, and proves nothing.
        correlation = sorted(everyone, key=_leniency)[(len(everyone) - 1) // 2].correlation
        learned = [solution for solution in everyone if not solution.prior.held[0]]
        if not learned:
            return
        best = min(learned, key=lambda s: s.cost(correlation) + self._handicap(s, s is first))
        for held in (solution for solution in everyone if solution.prior.held[0]):
            gain = held.cost(correlation) - best.cost(correlation)
            distance = calibrated.distance(best, held.model.lens)
            if held is first and min(gain, distance) < DIFFERENT:
                return
            if (
                held is not first
                and gain < DIFFERENT / 3
                and calibrated.agrees(best, held.model.lens, 0.03)
            ):
                self.best = held
                return
        doubt = np.zeros(len(best.covariance))
        for rival in learned:
            gap = rival.model.vector - best.model.vector
            odds = math.exp(min(best.cost(correlation) - rival.cost(correlation), 0.0) / 4)
            gap[4:9] *= rival.model.lens.model == best.model.lens.model
            if odds * gap[0] ** 2 > max(doubt[0] ** 2, 2 * best.covariance.item(0)):
                doubt = gap * math.sqrt(odds)
        self.best = replace(best, covariance=best.covariance + np.outer(doubt, doubt))

    def _handicap(self, solution: Solution, present: bool) -> float:
        """More programs can use an ordinary lens's model, and the present one needs no change."""
        lens, inherited = solution.model.lens, present and self._given.inherited
        handicap = _MARGIN * (_is_unusual(solution.prior) and not inherited)
        if lens.model == EQUIDISTANT:  # plumb_bob can follow one only so far, then goes astray
            handicap += -_MARGIN / 3 if self._given.sensor.is_wide(lens) else _MARGIN
        return handicap - present * (2 * _MARGIN if self._given.inherited else 0.5)


def _from(role: str, solution: Solution, lens: Lens, prior: Prior) -> _Start:
    """A start at another lens, with each view's points kept at about their pixels."""
    (R, t), was = solution.poses, solution.model.lens
    zoom = lens.K.item(0) / was.K.item(0)
    right, down = ((was.K[:2, 2] - lens.K[:2, 2]) / lens.K.diagonal()[:2]).tolist()
    turn = rotation_from_vector(np.array([-down, right, 0.0]))
    poses = Pose(turn @ R, (t * (1, 1, zoom)) @ turn.T)
    return _Start(role, replace(solution.model, lens=lens), poses, prior)


def _under(role: str, calibration: Lens, solution: Solution) -> _Start:
    return _from(role, solution, calibration, calibrated.holding(calibration, solution.prior))


def _is_unusual(prior: Prior) -> bool:
    """Whether it allows for pixels that are far from square."""
    return bool(prior.covariance[1, 1] > 1.02 * prior.covariance[0, 0])


def _leniency(solution: Solution) -> float:
    """How far the views' weight was cut for errors that go together, as a missing term's do."""
    return float(solution.correlation.inflation(solution.views.counts.mean()))


def _promise(solution: Solution, unknowns: Array) -> float:
    """The most chi-square that freeing held unknowns could gain."""
    return solution.if_freed(unknowns)[0] * _leniency(solution)


def _borne_out(freed: Solution, held: Solution) -> bool:
    """Whether the one unknown that was freed has come out clearly other than it was held."""
    which = int(np.flatnonzero(freed.prior.held != held.prior.held)[0])
    change = abs(freed.model.vector[which] - held.model.vector[which])
    sensible = change > HARMLESS if which == SKEW else change < _LONGEST_READOUT_S
    return bool(sensible and change**2 > _SIGNIFICANT[which] * freed.covariance[which, which])


def posterior_of(solution: Solution) -> Posterior:
    """A readout that cannot be told from zero is taken for a global shutter, with a doubt."""
    unsure = np.zeros((len(solution.covariance), 2))
    for n in (ROWS, COLUMNS):
        if solution.prior.held[SHUTTER].all() and solution.prior.covariance[n, n]:
            _, step, covariance = solution.if_freed(np.array([n]))
            variance = covariance[n, n]
            size_s = math.sqrt(variance + step[n] ** 2)
            if variance > 0.9 * solution.prior.covariance[n, n]:  # no motion was measured
                size_s = min(size_s, max(solution.wobble_s, _LEAST_WOBBLE_S))
            unsure[:, n - ROWS] = covariance[n] / variance * size_s
    return Posterior(solution.model, solution.covariance, unsure, learned=True)
