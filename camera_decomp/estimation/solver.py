"""Least squares over whole views: Levenberg-Marquardt, a robust loss, and poses eliminated."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import inverse_within, row_squares, scaled_inverse
from . import noise
from .equations import Equations
from .model import OWN, Model, Pose, Prior
from .observation import PART, RESIDUAL, linearise
from .views import Correlation, Views

_ROBUST = 12.0  # squared error, in variances, past which a point's pull weakens; 0.25% of good ones
_POOLED_WEIGHT = 10.0  # degrees of freedom for which the other views speak of one view's noise
_SETTLED = 0.5  # a step that promises less chi-square than this is the last
_LONGEST_STEP = 0.5  # radians, or in the logarithm of the focal length
_UNDETERMINED_PX = 1e6
# Errors that return also go together between points, in ways that residuals cannot show. This much
# of the worst case is allowed for: it is what keeps real recordings inside their stated regions.
_TOGETHER = 0.45


@dataclass(frozen=True, eq=False)
class Solution:
    """The model and the poses that best explain the views.

    Attributes:
        covariance: of the model's vector; zero where it is held.
        information, gradient: of the views and the prior together, held unknowns included.
        pixels: a few dozen of the views' pixels, to show where the lens has been seen through.
        errors: (N, 2) every view's residuals in turn, in pixels.
        variances: (K,) of each view's pixel coordinates.
        strain: the chi-square by which the model departs from its prior.
        wobble_s: the readout time that views of unknown motion show; infinite if they are few.
    """

    model: Model
    prior: Prior
    poses: Pose
    covariance: Array
    information: Array
    gradient: Array
    pixels: Array
    errors: Array
    variances: Array
    freedom: Array
    counts: Array
    correlation: Correlation
    strain: float
    wobble_s: float

    def cost(self, correlation: Correlation) -> float:
        """A chi-square, up to a constant, that compares solutions of the same views."""
        misfit = self.freedom * np.log(self.variances) / correlation.factors(self.counts)
        return float(misfit.sum()) + self.strain

    def if_freed(self, unknowns: Array) -> tuple[float, Array, Array]:
        """The chi-square gained by freeing held `unknowns`; the vector's step; its covariance."""
        free = self.covariance.diagonal() > 0
        free[unknowns] = True
        covariance = inverse_within(self.information, free)
        step = covariance @ self.gradient
        return float(step @ self.gradient), step, covariance


class _State(NamedTuple):
    model: Model
    poses: Pose
    sways: Array


class Solver:
    """Call `step` until it returns true, or `solve`. Raises LinAlgError on a degenerate view.

    Each view's noise is measured from its own residuals, so a bad view counts for little.
    `model.parts` must be `views.parts`, and `poses` a stack with one for each view.
    `unsure_readout_s` is how far the readout time may be from the model's.
    """

    def __init__(
        self,
        views: Views,
        model: Model,
        poses: Pose,
        prior: Prior,
        correlation: Correlation | None = None,
        most_steps: int = 40,
        unsure_readout_s: float = 0.0,
    ) -> None:
        self.views, self._prior, self._steps_left = views, prior, most_steps
        self._mean, self._restraint, self._free = prior.on(model.parts)
        self._by_free = np.ix_(self._free, self._free)
        self._now = self._base = _State(model, poses, np.zeros((len(views.counts), 3)))
        self._correlation = correlation or Correlation()
        self._readout_scale_s = math.hypot(model.readout_s, unsure_readout_s)
        self._sway = (
            views.unsure_sweep[:, model.shutter_axis] * self._readout_scale_s / model.lens.K.item(0)
        )
        self._damping, self._base_cost, self._absorbed = 0.0, math.inf, 0.0
        self._weights, self._measured = np.ones(len(views.uv)), 0
        self._variances: Array | None = None

    def solve(self) -> Solution:
        while not self.step():
            pass
        return self.solution()

    def step(self) -> bool:
        """One linearisation of every view. Returns whether that was the last."""
        self._steps_left -= 1
        rows, seen = self._linearise(self._now)
        squares = np.where(seen, row_squares(rows[:, :, RESIDUAL]), _UNDETERMINED_PX)
        if self._variances is None or self._cost(self._now, squares) < self._base_cost:
            self._base, self._rows = self._now, rows
            self._reweigh(squares)
            self._base_cost = self._cost(self._base, squares)
            self._grams = self.views.layout.grams(rows, self._weights * seen)
            self._damping = self._damping / 10 if self._damping > 1e-6 else 0.0
            self._patient = True
        elif self._patient and seen.all():
            # A full step along a curved valley climbs its side, and the next comes back down.
            best = self._base, self._grams
            self._base, self._grams = self._now, self.views.layout.grams(rows, self._weights)
            self._propose()
            (self._base, self._grams), self._patient, self._trust_step = best, False, False
            return self._steps_left <= 0
        else:
            self._patient = True
            self._damping = max(10 * self._damping, 1e-5)
        # A lone view is reported from its own solution, so that has to be exact.
        enough = _SETTLED if len(self.views.counts) > 1 else _SETTLED / 4000
        settled = self._propose() < enough or self._damping > 1e3
        if settled and self._steps_left > 0 and self._measure_correlation():
            self._base_cost, settled = math.inf, False
        self._trust_step = settled
        return settled or self._steps_left <= 0

    def solution(self) -> Solution:
        """Once `step` has returned true."""
        assert self._variances is not None
        state = self._now if self._trust_step else self._base
        if not self._trust_step:
            self._measure_correlation(apply=True)
        equations = Equations(self.views.layout, self._grams, self._base.sways)
        information = equations.information + self._restraint
        offset = self._mean - state.model.vector
        moved = state.model.vector - self._base.model.vector
        gradient = equations.gradient - equations.information @ moved + self._restraint @ offset
        covariance = inverse_within(information, self._free)
        if self._correlation.repeats > 1:
            spread = self._spread(equations) + self._restraint
            covariance = covariance @ spread @ covariance
            covariance = (covariance + covariance.T) / 2
        return Solution(
            model=state.model,
            prior=self._prior,
            poses=state.poses,
            covariance=covariance,
            information=information,
            gradient=np.where(self._free, 0.0, gradient),
            pixels=self.views.uv[:: len(self.views.uv) // 41 + 1],
            errors=self._rows[:, :, RESIDUAL].copy(),
            variances=self._variances,
            freedom=self.views.freedom,
            counts=self.views.counts,
            correlation=self._correlation,
            strain=self._strain(state),
            wobble_s=self._wobble_s(equations, state.sways),
        )

    def _wobble_s(self, equations: Equations, sways: Array) -> float:
        """Photographs cannot give a readout time, but they can show that it does not matter."""
        blind = self.views.sums(np.abs(self.views.sweep).sum(axis=(1, 2))) == 0
        if np.count_nonzero(blind) < 3:
            return math.inf
        seen, told = float((sways[blind] ** 2).sum()), float(equations.sways_told()[blind].sum())
        return self._readout_scale_s * math.sqrt((seen + 2) / (told + 2))

    def _spread(self, equations: Equations) -> Array:
        """The covariance of the views' gradient, given that part of each point's error repeats.

        Such errors add up where the views pull alike, and cancel in what is learned from the
        differences between views, as a focal length is.
        """
        views, repeats = self.views, self._correlation.repeats
        counts = np.bincount(views.points)
        share = min((repeats - 1) / max(counts @ counts / counts.sum() - 1, 1e-9), 1.0)
        rows = self._rows * np.sqrt(self._weights)[:, None, None]
        pulls = equations.pulls_by_point(rows, views.points)
        alone = ((1 - share) * equations.information + share * pulls.T @ pulls) / repeats
        return alone + _TOGETHER * (equations.information - alone)

    def _linearise(self, state: _State) -> tuple[Array, Array]:
        views, xyz = self.views, self.views.xyz
        R = state.poses.R.take(views.of, 0)
        if views.mounting is not None:
            moves, by_terms = views.mounting.place(state.model.terms)
            xyz = xyz + moves
        optical = np.einsum("nij,nj->ni", R, xyz) + state.poses.t.take(views.of, 0)
        rows = linearise(state.model, optical, views.uv, views.sweep, self._sway)
        if views.mounting is not None:
            rows[:, :, PART:RESIDUAL] = rows[:, :, 3:6] @ R @ by_terms
        rows[:, :, RESIDUAL] -= np.einsum(
            "nij,nj->ni", rows[:, :, 6:OWN], state.sways.take(views.of, 0)
        )
        seen = state.model.lens.sees(optical) & (row_squares(rows[:, :, RESIDUAL]) < 1e18)
        if not seen.all():
            rows[~seen] = 0.0
        return rows, seen

    def _strain(self, state: _State) -> float:
        offset = np.where(self._free, self._mean - state.model.vector, 0.0)
        return float(offset @ self._restraint @ offset + np.vdot(state.sways, state.sways))

    def _cost(self, state: _State, squares: Array) -> float:
        return float(self._weights @ squares) + self._strain(state)

    def _reweigh(self, squares: Array) -> None:
        """Measure each view's noise, and weaken the points that lie far outside it."""
        views = self.views
        if self._variances is not None:
            squares_kept = np.minimum(squares, 2 * _ROBUST * self._variances[views.of])
        else:
            squares_kept = np.minimum(squares, 10 * _ROBUST * _median(squares))
        total = views.freedom.sum()
        spare = max(total - self._absorbed, 0.1)
        own = views.sums(squares_kept) / views.freedom * (total / spare)
        assumed = max(noise.ASSUMED_WEIGHT + 1 - spare, 0.0)
        pooled = np.minimum(own, 9 * _median(own)) @ views.freedom / total
        pooled += assumed * ((noise.ASSUMED_PX * views.pixel) ** 2 - pooled) / (spare + assumed)
        blend = (own * views.freedom + _POOLED_WEIGHT * pooled) / (views.freedom + _POOLED_WEIGHT)
        blend *= 1 + 4 / (spare + assumed)  # few residuals measure their own variance poorly
        self._variances = np.maximum(blend, views.least_variances)
        variances = self._variances[views.of]
        self._robust = 1 / np.maximum(squares / _ROBUST, variances)
        self._weights = self._robust / self._correlation.factors(views.counts)[views.of]

    def _propose(self) -> float:
        """Step from the best state so far. Returns the fall in chi-square that it promises."""
        base, free = self._base, self._free
        equations = Equations(self.views.layout, self._grams, base.sways, self._damping)
        offset = np.where(free, self._mean - base.model.vector, 0.0)
        gradient = (equations.gradient + self._restraint @ offset)[free]
        said = equations.information[self._by_free]
        normal = said + self._restraint[self._by_free]
        normal.flat[:: len(normal) + 1] += self._damping * np.abs(said.diagonal())
        inverse = scaled_inverse(normal)
        self._absorbed = float(np.vdot(inverse, said))
        step = np.zeros(len(free))
        step[free] = inverse @ gradient
        own = equations.own_steps(step)
        longest = max(np.abs(step[:2]).max(), _median(np.abs(own[:, :3]).max(axis=1)))
        share = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        own *= share
        model = base.model.moved(share * step)
        self._now = _State(model, self._carried(base, model, own), base.sways + own[:, 6:])
        return float(step[free] @ gradient) + equations.pose_gain

    def _carried(self, base: _State, model: Model, own: Array) -> Pose:
        """The poses after their steps, taken about where each view's parts go.

        Along a chain of tags a small bend moves the far end by metres, and its views with it.
        """
        views, (R, t), own = self.views, base.poses, own[:, :6].copy()
        before = after = np.zeros((len(t), 3, 1))
        if views.mounting is not None:
            slots = views.mounting.slots
            shifts = (m.terms[slots, 3:6] * (slots >= 0)[:, None] for m in (base.model, model))
            before, after = ((views.sums(s) / views.counts[:, None])[:, :, None] for s in shifts)
        own[:, 3:] += (R @ (after - before))[:, :, 0]
        own *= np.minimum(1, _LONGEST_STEP / (np.abs(own[:, :3]).max(axis=1) + 1e-300))[:, None]
        R, t = Pose(R, t + (R @ before)[:, :, 0]).moved(own)
        return Pose(R, t - (R @ after)[:, :, 0])

    def _measure_correlation(self, apply: bool = False) -> bool:
        """Measure it from the residuals. Returns whether it changed enough to solve again."""
        views, was = self.views, self._correlation
        scaled = self._rows[:, :, RESIDUAL] * np.sqrt(self._robust)[:, None]
        self._correlation = Correlation.of(views, scaled, self._absorbed)
        typical = views.counts.mean()
        change = float(self._correlation.factors(typical) / was.factors(typical))
        self._measured += 1
        again = not apply and self._measured < 4 and not 0.5 < change < 2
        if not again:
            self._grams, self._weights = self._grams / change, self._weights / change
        return again


def _median(values: Array) -> float:
    """As np.median, in a quarter of the time on a few values."""
    ordered, middle = np.sort(values), len(values) // 2
    return (ordered.item(middle) + ordered.item(-1 - middle)) / 2
