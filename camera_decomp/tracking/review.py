"""Solving the keyframes: from where the model is, and from elsewhere, to take back a mistake."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens
from . import lenses
from .belief import Belief
from .keyframes import Keyframe
from .lenses import Sensor
from .model import CAMERA, LENS, READOUT, SKEW, Model, Pose, Prior
from .search import NO_FIT
from .skew import HARMLESS
from .solver import Correlation, Solution, Solver, Views

_SIGNIFICANT = 16.0  # a chi-square of one degree of freedom: 4 sigma
_DIFFERENT = 30.0  # of a lens's nine
_FISHEYE_MARGIN = 12.0  # an ordinary lens is the likelier, and more programs can use its model
_LONGEST_READOUT_S = 0.2


class Review:
    """A few solves of the same keyframes, a step at a time. `best` is the best that has finished.

    Args:
        sensor: given, the solve is also restarted from other lenses.
        calibration: the lens that is held, or that would be if the views agreed with it.
    """

    def __init__(
        self,
        keyframes: list[Keyframe],
        model: Model,
        prior: Prior,
        correlation: Correlation,
        sensor: Sensor | None,
        calibration: Lens | None,
        unsure_readout_s: float,
    ) -> None:
        self._unsure_s = unsure_readout_s
        self.keyframes, self._sensor, self._calibration = keyframes, sensor, calibration
        self.best: Solution | None = None
        self.views = Views([key.sighting for key in keyframes], model.parts)
        self._frames = sum(key.frames for key in keyframes)
        poses = Pose(*(np.array(stack) for stack in zip(*(key.pose for key in keyframes))))
        self._queue = deque([("on", model, poses, prior)])
        self._correlation, self._solver = correlation, None  # type: Correlation, Solver | None
        self._role, self._rivals = "on", []  # type: str, list[Solution]
        self._held: Solution | None = None
        self._tried: set[str | int] = set()

    @property
    def done(self) -> bool:
        return self._solver is None and not self._queue

    @property
    def step_cost(self) -> float:
        """About the microseconds that a step takes."""
        size = len(self.views.parts) * 9
        return 900 + 2.2 * len(self.views.uv) + size**2 * (0.04 + 0.0005 * len(self.keyframes))

    def step(self) -> bool:
        """Returns whether `best` has changed."""
        was = self.best
        try:
            if self._solver is None:
                self._role, model, poses, prior = self._queue.popleft()
                self._solver = Solver(self.views, model, poses, prior, self._correlation, 25, self._unsure_s)
            if self._solver.step():
                solution, self._solver = self._solver.solution(), None
                if np.isfinite(solution.covariance).all() and math.isfinite(solution.strain):
                    self._take(solution)
        except NO_FIT:
            self._solver = None
        if self.done and self._rivals and self.best is not None:
            self._decide(self.best)
        return self.best is not was

    def _take(self, solution: Solution) -> None:
        if self._role == "rival":
            self._rivals.append(solution)
            return
        if self._role == "trial" and self.best is not None:
            solution = solution if _borne_out(solution, self.best) else self.best
        self.best, self._correlation = solution, solution.correlation
        held = solution.prior.held
        for which in (READOUT, SKEW):
            possible = held[which] and solution.prior.covariance[which, which]
            if possible and which not in self._tried and self._frames >= 3:
                self._tried.add(which)
                gain, step, _ = solution.if_freed(np.array([which]))
                large = which == READOUT or (abs(step[which]) > HARMLESS / 2 and len(self.keyframes) > 2)
                if large and gain * _leniency(solution) > _SIGNIFICANT:
                    start = solution.model.moved(step * (np.arange(len(step)) == which))
                    prior = solution.prior.holding(which, False)
                    self._queue.append(("trial", start, solution.poses, prior))
                    return
        if not held[0] and self._calibration is not None and "back" not in self._tried:
            if agrees(solution, self._calibration):
                self._tried |= {"back", "others"}
                model = replace(solution.model, lens=self._calibration)
                self._queue.append(("on", model, solution.poses, holding(self._calibration, solution.prior)))
                return
        if self._sensor is not None and "others" not in self._tried:
            self._tried.add("others")
            if not held[0] or (
                self._frames >= 3 and solution.if_freed(np.arange(9))[0] * _leniency(solution) > _DIFFERENT
            ):
                self._queue.extend(("rival", *start) for start in self._others(solution, self._sensor))

    def _others(self, solution: Solution, sensor: Sensor) -> list[tuple[Model, Pose, Prior]]:
        """Starts at the other lens model, and while the views are few or weak, at other lenses."""
        model, prior, lens = solution.model, solution.prior, solution.model.lens
        kind = EQUIDISTANT if lens.model == EQUIDISTANT else PLUMB_BOB
        other = PLUMB_BOB if kind == EQUIDISTANT else EQUIDISTANT
        starts = [(lenses.recast(lens, other, self.views.uv[::3]), 1.0, sensor.ordinary(lens, other)[1])]
        usual = sensor.ordinary(lens, kind)[1]
        if prior.held[0]:
            starts.append((lenses.recast(lens, kind, self.views.uv[::3]), 1.0, usual))
        if prior.held[0] or solution.covariance.item(0) > 0.01**2 or len(self.keyframes) < 5:
            starts += [(lenses.refocused(lens, zoom, sensor.middle), zoom, usual) for zoom in (0.5, 2.0)]
        offset = (lens.terms - usual.mean[:READOUT])[:4]
        if offset @ np.linalg.solve(usual.covariance[:4, :4], offset) > 12:
            starts.append((lenses.recast(lens, kind, self.views.uv[::3]), 1.0, sensor.unusual(lens)[1]))
        R, t = solution.poses
        return [
            (replace(model, lens=start), Pose(R, t * (1, 1, zoom)), with_lens(prior, new))
            for start, zoom, new in starts
        ]

    def _decide(self, first: Solution) -> None:
        """Choose among the restarts, and widen the choice by those that fit as well."""
        everyone, self._rivals = [first, *self._rivals], []
        correlation = min(everyone, key=lambda s: s.cost(Correlation())).correlation

        def score(solution: Solution) -> float:
            fisheye = solution.model.lens.model == EQUIDISTANT
            unusual = solution.prior.covariance[1, 1] > 1.02 * solution.prior.covariance[0, 0]
            score = solution.cost(correlation) + _FISHEYE_MARGIN * (fisheye + unusual)
            return score - (0.5 if solution is first else 0.0)

        best = min(everyone, key=score)
        if first.prior.held[0] and self._calibration is not None:
            gain = first.cost(correlation) - best.cost(correlation)
            if gain > _DIFFERENT and _distance(best, self._calibration) > _DIFFERENT:
                self.best = best
            return
        focal = np.zeros(len(best.covariance))
        for rival in everyone:
            gap = rival.model.vector - best.model.vector
            odds = math.exp(min(best.cost(correlation) - rival.cost(correlation), 0.0) / 4)
            if rival.model.lens.model != best.model.lens.model:
                gap[4:9] = 0.0
            if odds * gap[0] ** 2 > max(focal[0] ** 2, 2 * best.covariance.item(0)):
                focal = gap * math.sqrt(odds)
        self.best = replace(best, covariance=best.covariance + np.outer(focal, focal))


def _leniency(solution: Solution) -> float:
    """How far the views' weight was cut for errors that go together, as a missing term's do."""
    return float(solution.correlation.factors(solution.counts.mean()))


def _borne_out(freed: Solution, held: Solution) -> bool:
    """Whether the one unknown that was freed has come out clearly other than it was held."""
    which = int(np.flatnonzero(freed.prior.held != held.prior.held)[0])
    change = abs(freed.model.vector[which] - held.model.vector[which])
    sensible = change > HARMLESS if which == SKEW else change < _LONGEST_READOUT_S
    return bool(sensible and change**2 > _SIGNIFICANT * freed.covariance[which, which])


def belief_of(solution: Solution) -> Belief:
    """A readout that cannot be told from zero is taken for a global shutter, but not for certain."""
    unsure = np.zeros(len(solution.covariance))
    if solution.prior.held[READOUT] and solution.prior.covariance[READOUT, READOUT]:
        _, step, covariance = solution.if_freed(np.array([READOUT]))
        variance = covariance[READOUT, READOUT]
        unsure = covariance[READOUT] / variance * math.sqrt(variance + step[READOUT] ** 2)
    return Belief(solution.model, solution.covariance, unsure, learned=True)


def with_lens(prior: Prior, source: Prior) -> Prior:
    """`prior`, with the lens free and believed to be as in `source`."""
    mean, covariance = prior.mean.copy(), prior.covariance.copy()
    covariance[LENS] = covariance[:, LENS] = 0.0
    mean[LENS], covariance[LENS, LENS] = source.mean[LENS], source.covariance[LENS, LENS]
    return replace(prior, mean=mean, covariance=covariance).holding(LENS, False)


def holding(calibration: Lens, prior: Prior) -> Prior:
    """`prior`, with the lens held at a calibration. Its spread there serves only to test it."""
    focal = calibration.K.item(0)
    spread = lenses.spread(calibration, 0.5, 0.03, 0.2 * focal, 1.0)
    return with_lens(prior, lenses.around(calibration, spread)).holding(LENS, True)


def agrees(solution: Solution, calibration: Lens) -> bool:
    """Whether a learned lens is known well enough to bear a calibration out, and does."""
    zoom = solution.model.lens.terms[0] - calibration.terms[0]
    known = solution.covariance.item(0) < 0.012**2 and abs(zoom) < 0.015
    return known and _distance(solution, calibration) < _DIFFERENT / 2


def _distance(solution: Solution, calibration: Lens) -> float:
    """The chi-square of a calibration against a learned lens, by where each puts the same rays."""
    lens = solution.model.lens
    directions = calibration.directions(solution.pixels)
    directions = directions[np.isfinite(directions).all(axis=1) & lens.sees(directions)]
    predicted, jacobian = lens.project_with_jacobian(directions)
    rows = jacobian[:, :, 6:15].reshape(-1, 9)
    covariance: Array = (solution.covariance[:CAMERA, :CAMERA] + lenses.slack(lens))[LENS, LENS]
    misses = (calibration.project(directions) - predicted).ravel()
    spread = rows @ covariance @ rows.T + np.eye(len(rows)) * (1e-3 * lens.K.item(0)) ** 2
    return float(misses @ np.linalg.solve(spread, misses))
