"""The model and the poses that best explain many views: equation (2) of docs/method.md."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.linear import SMALL, inverse_within, row_squares, scaled_inverse, solve, times
from ..geometry.view import even_median
from . import noise
from .equations import Equations, Grams
from .least_squares import ROBUST, SETTLED, LevenbergMarquardt, robust_weights
from .model import OWN, Model, Pose, Prior
from .observation import PART, RESIDUAL, linearise
from .views import Correlation, Views

_LONE_GAIN = 0.01  # chi-square: a lone view is reported from its solution, so to a tenth of a sigma
_POOLED_FREEDOM = 10.0  # degrees of freedom for which the other views speak of one view's noise
_LONGEST_STEP = 0.5  # radians, or in the logarithm of the focal length
_UNSEEN_PX2 = 1e6  # the squared error of a point that has no pixel
_PAST_SWAYS = 2.0  # what the size that was assumed of the sways counts for
_SAME_WEIGHT = 0.3  # a smaller change in the weights leaves the problem about as it was
_FASTEST_FALL = 0.1  # of the gain, from one step to the next
_MOST_REWEIGHINGS = 3  # of the correlation, each of which takes a new solve


@dataclass(frozen=True, eq=False)
class Solution:
    """Attributes:
    sways: (K, 3) each view's error in its rate of turn, in sigmas.
    covariance: of the model's vector; zero where it is held.
    unwidened: the same, before it was made to cover any rival.
    information, gradient: of the views and the prior together, held unknowns included.
    errors: (N, 2) every view's residuals in turn, in pixels.
    variances: (K,) of each view's pixel coordinates.
    prior_chi_square: how far the model has left its prior.
    wobble_s: the readout time that views of unknown motion show; infinite if they are few.
    """

    model: Model
    prior: Prior
    poses: Pose
    sways: Array
    views: Views
    covariance: Array
    unwidened: Array
    information: Array
    gradient: Array
    errors: Array
    variances: Array
    correlation: Correlation
    prior_chi_square: float
    wobble_s: float

    @property
    def inflation(self) -> float:
        """How many times less a typical view counts for than if its errors were independent."""
        return self.correlation.inflation(float(self.views.counts.mean()))

    def cost(self, correlation: Correlation) -> float:
        """A chi-square, up to a constant, that compares solutions of the same views."""
        misfit = self.views.freedom * np.log(self.variances)
        return (
            float(misfit @ (1 / correlation.inflation(self.views.counts))) + self.prior_chi_square
        )

    def if_freed(self, unknowns: int | slice) -> tuple[float, Array, Array]:
        """The chi-square gained by freeing held `unknowns`; the vector's step; its covariance."""
        covariance = self.unwidened
        held = np.arange(len(covariance))[unknowns].reshape(-1)
        if len(held := held[covariance.diagonal()[held] == 0]):
            moves = -covariance @ self.information[:, held]  # of the vector, with each of them
            moves[held] = np.eye(len(held))
            left = moves.T @ self.information @ moves
            covariance = covariance + moves @ scaled_inverse(left) @ moves.T
        step = covariance @ self.gradient
        return float(step @ self.gradient), step, covariance


class _State(NamedTuple):
    model: Model
    poses: Pose
    sways: Array


@dataclass
class _Linear:
    state: _State
    rows: Array
    seen: Mask
    squares: Array
    cost: float
    grams: Grams | None = None


class Solver(LevenbergMarquardt[_State, _Linear]):
    """Call `step` until it returns true, or `solve`. Raises LinAlgError on a degenerate view.

    Each view's noise is measured from its own residuals, so a bad view counts for little.
    `model.parts` must be `views.parts`, and `poses` a stack with one for each view.
    `readout_sigma_s` is how far the readout time may be from the model's. `sways` are where the
    views' errors of rate start.
    """

    def __init__(
        self,
        views: Views,
        model: Model,
        poses: Pose,
        prior: Prior,
        correlation: Correlation | None = None,
        most_steps: int = 40,
        readout_sigma_s: float = 0.0,
        sways: Array | None = None,
    ) -> None:
        least_gain = SETTLED if len(views.counts) > 1 else _LONE_GAIN
        start = _State(model, poses, np.zeros((len(views.counts), 3)) if sways is None else sways)
        super().__init__(start, most_steps, least_gain)
        self.views, self.prior, self._correlation = views, prior, correlation or Correlation()
        self._mean, self._prior_information, self._free = prior.on(model.parts)
        self._where = where = self._free.nonzero()[0]
        self._free_information = self._prior_information.take(where, 0).take(where, 1)
        self._readout_s = math.hypot(model.readout_s, readout_sigma_s)
        self._speeds = np.hypot(views.speed_sigmas, self._correlation.shake)
        turns = self._speeds * self._readout_s / model.lens.K.item(0)
        self._sway = views.delays[:, model.shutter_axis] * turns[views.of]
        self._weights, self._variances = np.ones(len(views.uv)), np.empty(0)
        self._absorbed = self._absorbed_at = self._gain = 0.0
        self._reweighings = 0

    def solve(self) -> Solution:
        while not self.step():
            pass
        return self.solution()

    def step(self) -> bool:
        if not super().step():
            return False
        views, best, was = self.views, self.best, self._correlation
        scaled = best.rows[:, :, RESIDUAL] * np.sqrt(self._robust)[:, None]
        self._correlation = Correlation.of(views, scaled, self._absorbed)
        count = float(views.counts.mean())
        change = self._correlation.inflation(count) / was.inflation(count)
        self._reweighings += 1
        if self.steps_left > 0 and self._reweighings <= _MOST_REWEIGHINGS and not 0.5 < change < 2:
            self.resume()
            return False
        best.grams = Grams(*(each / change for each in self._grams(best)))
        return True

    def solution(self) -> Solution:
        """Once `step` has returned true."""
        best = self.best
        state = self.trial if self.settled else best.state
        equations = Equations(self.views.sparsity, self._grams(best), best.state.sways)
        information = equations.information + self._prior_information
        moved = state.model.vector - best.state.model.vector
        gradient = equations.gradient - equations.information @ moved
        gradient += self._prior_information @ (self._mean - state.model.vector)
        covariance = inverse_within(information, self._free)
        told = equations.sways_told(covariance)
        shake = self._shake(state.sways, told) if state.model.readout_s else 0.0
        return Solution(
            model=state.model,
            prior=self.prior,
            poses=state.poses,
            sways=state.sways,
            views=self.views,
            covariance=covariance,
            unwidened=covariance,
            information=information,
            gradient=np.where(self._free, 0.0, gradient),
            errors=best.rows[:, :, RESIDUAL].copy(),
            variances=self._variances,
            correlation=self._correlation._replace(shake=shake, sways=float(told.sum())),
            prior_chi_square=self._prior_chi_square(state),
            wobble_s=self._wobble_s(state.sways, told),
        )

    def linearise(self, state: _State) -> _Linear:
        views, xyz = self.views, self.views.xyz
        R = state.poses.R.take(views.of, 0)
        if views.mounting is not None:
            moves, by_terms = views.mounting.place(state.model.terms)
            xyz = xyz + moves
        optical = times(R, xyz) + state.poses.t.take(views.of, 0)
        rows = linearise(
            state.model, optical, views.uv, (views.sweep, self._sway), views.sparsity.width
        )
        if views.mounting is not None:
            rows[:, :, PART:RESIDUAL] = rows[:, :, 3:6] @ R @ by_terms
        if state.sways.any():
            rows[:, :, RESIDUAL] -= times(rows[:, :, 6:OWN], state.sways.take(views.of, 0))
        squares = row_squares(rows[:, :, RESIDUAL])
        seen = state.model.lens.sees(optical) & (squares < 1e18)
        if np.count_nonzero(seen) < len(seen):
            rows[~seen], squares[~seen] = 0.0, _UNSEEN_PX2
        cost = float(self._weights @ squares) + self._prior_chi_square(state)
        return _Linear(state, rows, seen, squares, cost)

    def reweigh(self, linear: _Linear) -> _Linear:
        views, squares = self.views, linear.squares
        usual = self._variances[views.of] if len(self._variances) else 5 * even_median(squares)
        total = views.freedom.sum()
        spare = max(total - self._absorbed, 0.1)
        own = views.sums(np.minimum(squares, 2 * ROBUST * usual)) / views.freedom * (total / spare)
        clipped = np.minimum(own, 9 * even_median(own))  # three sigmas at most
        pooled = clipped @ views.freedom / total
        assumed = max(noise.ASSUMED_FREEDOM + 1 - spare, 0.0)
        pooled += assumed * ((noise.ASSUMED_PX * views.pixel) ** 2 - pooled) / (spare + assumed)
        blend = (own * views.freedom + _POOLED_FREEDOM * pooled) / (views.freedom + _POOLED_FREEDOM)
        blend *= 1 + 4 / (spare + assumed)  # few residuals measure their own variance poorly
        self._variances = np.maximum(blend, views.least_variances)
        self._robust = robust_weights(squares, self._variances[views.of])
        self._weights = self._robust / self._correlation.inflation(views.counts)[views.of]
        linear.cost = float(self._weights @ squares) + self._prior_chi_square(linear.state)
        return linear

    def propose(self, linear: _Linear, damping: float) -> tuple[_State, float]:
        base, free = linear.state, self._free
        equations = Equations(self.views.sparsity, self._grams(linear), base.sways, damping)
        offset = np.where(free, self._mean - base.model.vector, 0.0)
        gradient = (equations.gradient + self._prior_information @ offset)[free]
        said = equations.information.take(self._where, 0).take(self._where, 1)
        normal = said + self._free_information
        normal.flat[:: len(normal) + 1] += damping * np.abs(said.diagonal())
        step, weight = np.zeros(len(free)), float(self._weights.sum())
        steady = abs(weight - self._absorbed_at) < _SAME_WEIGHT * weight
        if steady and len(normal) > SMALL:
            step[free] = solve(normal, gradient)  # in a fifth of the time of an inverse
        else:
            inverse = scaled_inverse(normal)
            self._absorbed, self._absorbed_at = float(np.vdot(inverse, said)), weight
            step[free] = inverse @ gradient
        own = equations.own_steps(step)
        longest = max(np.abs(step[:2]).max(), even_median(np.abs(own[:, :3]).max(axis=1)))
        share = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        own *= share
        model = base.model.moved(share * step)
        state = _State(model, self._carried(base, model, own), base.sways + own[:, 6:])
        was, self._gain = self._gain, float(step[free] @ gradient) + equations.pose_gain
        if steady and was > 0 and not damping and linear is self.best:
            # The last step is taken too, so while gains fall fast, the next one's gain counts.
            return state, self._gain * min(max(2 * self._gain / was, _FASTEST_FALL), 1.0)
        return state, self._gain

    def _grams(self, linear: _Linear) -> Grams:
        if linear.grams is None:
            linear.grams = self.views.sparsity.grams(linear.rows, self._weights * linear.seen)
        return linear.grams

    def _prior_chi_square(self, state: _State) -> float:
        offset = np.where(self._free, self._mean - state.model.vector, 0.0)
        return float(offset @ self._prior_information @ offset + np.vdot(state.sways, state.sways))

    def _shake(self, sways: Array, told: Array) -> float:
        """MacKay's update of a variance: to the most that the sways, as far as told, allow."""
        ratio = _ratio(sways, told) * (1 + noise.chance(abs(told.sum()) + _PAST_SWAYS))
        variances = ratio * self._speeds**2 - self.views.speed_sigmas**2
        weights = np.abs(told) / (self._speeds**2 + 1e-9) + 1e-300
        return math.sqrt(max(np.average(variances, weights=weights), 0.0))

    def _wobble_s(self, sways: Array, told: Array) -> float:
        """Photographs cannot give a readout time, but they can show that it does not matter."""
        blind = self.views.sums(np.abs(self.views.sweep).sum(axis=(1, 2))) == 0
        if np.count_nonzero(blind) < 3:
            return math.inf
        return self._readout_s * math.sqrt(_ratio(sways[blind], told[blind]))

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


def _ratio(sways: Array, told: Array) -> float:
    """Of the sways' variance to what was assumed of it."""
    return float(np.vdot(sways, sways) + _PAST_SWAYS) / float(abs(told.sum()) + _PAST_SWAYS)
