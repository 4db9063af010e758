"""One frame's pose: least squares, with the model free to move within what is believed of it."""

import math
from functools import cached_property

import cv2
import numpy as np

from ...estimation.model import CAMERA, OWN, SKEW, Model, Pose
from ...estimation.noise import Residual, Variances
from ...estimation.parts import TERMS
from ...estimation.posterior import Iterate
from ...geometry.arrays import Array, Mask
from ...geometry.consensus import no_consensus, require_consensus
from ...geometry.linear import inverse, row_squares
from ...geometry.view import median
from .problem import Problem

FEWEST_POINTS = 4
_ALWAYS_KEPT_PX = 1.0
_CUT = 20.0  # squared error in variances; loses one right match in 22,000
_LONGEST_STEP = 0.3  # radians, or a share of the range or of the focal length
_TRUSTED_STEP = 0.02
_MOST_STEPS = 40
_MANY_UNKNOWNS = 25


def kept(information: Array, covariance: Array) -> Array:
    """The share of a prior's `covariance` that is left once a view's `information` is heard."""
    size, free = len(covariance), covariance.diagonal().nonzero()[0]
    if size < _MANY_UNKNOWNS or not 0 < len(free) < 0.8 * size:
        return _inverse_of_one_plus(information @ covariance)
    # A calibration is held, and so is a third of each tag's terms, since tags have no bow.
    pulls, result = information @ covariance.take(free, 1), np.zeros((size, size))
    result[:, free] = -pulls @ _inverse_of_one_plus(pulls.take(free, 0))
    result.ravel()[:: size + 1] += 1.0
    return result


def _inverse_of_one_plus(scratch: Array) -> Array:
    scratch.ravel()[:: len(scratch) + 1] += 1.0
    done, inverted = cv2.invert(scratch) if len(scratch) < 36 else (False, scratch)
    return inverted if done else np.linalg.inv(scratch)


class Fit:
    """A problem linearised at one pose and model, and solved there.

    The error in the rate of turn is linear, and is always found afresh.

    Attributes:
        start: the pose that `rows` were taken at.
        information, gradient: what the view says of the model's vector, at the posterior's mean.
        coupling: (OWN, M) how far the best pose retreats for each step of the model.
        cofactor: (OWN, OWN) the pose's covariance for a fixed model.
        pull, offset: those of the optimum, as in Iterate.
        covariance: the model's, once this frame has been heard.
        step: (OWN + M,) to the optimum; `errors` (N, 2) are the residuals there.
        size: how far `step` goes, in the units of _LONGEST_STEP.
        absorbed: how many unknowns the view has paid for.
    """

    def __init__(
        self, problem: Problem, pose: Pose, iterate: Iterate, inliers: Mask, variance: float
    ) -> None:
        self.problem, self.start, self.iterate = problem, pose, iterate
        self.rows, self.optical = problem.rows(iterate, pose)
        self.ahead = iterate.model.lens.sees(self.optical)
        self.solve(inliers, variance)

    def solve(self, inliers: Mask, variance: float) -> None:
        self.inliers, self.variance = inliers, variance
        self.count = int(np.count_nonzero(inliers))
        if self.count < FEWEST_POINTS:
            raise no_consensus(self.count, len(inliers))
        width = self.rows.shape[2]
        flat = used = self.rows.reshape(-1, width)
        if self.count < len(inliers):
            used = self.rows.compress(inliers, 0).reshape(-1, width)
        gram = used.T @ used / variance
        # While the shutter is taken to be global, the sway is only allowed for, never fitted.
        size, rolling = len(gram), self.problem.posterior.model.readout_s
        gram.ravel()[6 * (size + 1) : OWN * (size + 1) : size + 1] += 1.0 if rolling else 1e16
        self._gram = gram
        self.cofactor = inverse(gram[:OWN, :OWN])
        solved = self.cofactor @ gram[:OWN, OWN:]
        reduced = gram[OWN:, OWN:] - gram[OWN:, :OWN] @ solved
        self.coupling, self.information = solved[:, :-1], reduced[:-1, :-1]
        self.gradient = reduced[:-1, -1] + self.information @ self.iterate.offset
        self._start_squares = gram.item(-1) * variance

        prior = self.problem.posterior.covariance
        self._kept = kept(self.information, prior)
        self.absorbed = 6.0 + len(prior) - sum(self._kept.diagonal().tolist())
        if rolling:
            self.absorbed += 3 - sum(self.cofactor.diagonal().tolist()[6:])
        self.pull = self._kept @ self.gradient
        self.covariance = prior @ self._kept
        self.offset = prior @ self.pull
        model_step = self.offset - self.iterate.offset
        self.step = np.concatenate([solved[:, -1] - self.coupling @ model_step, model_step])
        self.size = self._size()
        self.errors = (flat[:, -1] - flat[:, :-1] @ self.step).reshape(-1, 2)
        self.squares = row_squares(self.errors)
        if np.count_nonzero(self.ahead) < len(inliers):
            self.squares[~self.ahead] = np.inf
        self.squared_error = float(np.add.reduce(self.squares[inliers]))

    def stay(self) -> None:
        """Give up the linear step, and the fall in error that it promised."""
        self.step, self.offset, self.pull = 0 * self.step, self.iterate.offset, self.iterate.pull
        self.errors, self.squared_error, self.size = self.rows[:, :, -1], self._start_squares, 0.0

    def start_cost(self, variance: float) -> float:
        return self._start_squares / variance + float(self.iterate.offset @ self.iterate.pull)

    def towards_optimum(self, share: float) -> tuple[Pose, Iterate]:
        pull = self.iterate.pull + share * (self.pull - self.iterate.pull)
        return self.start.moved(share * self.step[:6]), self.problem.posterior.pulled(pull)

    @cached_property
    def pose(self) -> Pose:
        return self.start.moved(self.step[:6])

    @cached_property
    def model(self) -> Model:
        return self.iterate.model.moved(self.step[OWN:])

    @property
    def optimum(self) -> Iterate:
        return Iterate(self.model, self.pull, self.offset)

    @property
    def strain(self) -> float:
        """The chi-square by which the model has left the posterior's mean."""
        return float(self.offset @ self.pull)

    def excess_over(self, other: "Fit") -> float:
        """The chi-square by which this fits the same points worse than `other` does."""
        variance = min(self.variances.effective, other.variances.effective)
        return (self.squared_error - other.squared_error) / variance + self.strain - other.strain

    @cached_property
    def residual(self) -> Residual:
        uv, errors = self.problem.observation.uv, self.errors
        if self.count < len(uv):
            uv, errors = uv.compress(self.inliers, 0), errors.compress(self.inliers, 0)
        return Residual.of(uv, errors, self.absorbed)

    @cached_property
    def variances(self) -> Variances:
        return self.problem.noise.variances(
            self.count, self.problem.observation.pixel, self.residual
        )

    def _size(self) -> float:
        a, b, c, x, y, z, _, _, _, fx, fy, _, _, k1 = self.step[: OWN + 5].tolist()
        reach = math.hypot(*self.start.t.tolist()) + 1e-300
        terms = self.step[OWN + CAMERA :].tolist()
        turns = terms[::TERMS] + terms[1::TERMS] + terms[2::TERMS]
        return max(
            math.hypot(a, b, c),
            math.hypot(x, y, z) / reach,
            max(abs(fx), abs(fy), abs(k1) / 9, abs(self.step.item(OWN + SKEW))),
            max(map(abs, turns), default=0.0),
        )

    def pose_covariance(self, variance: float) -> Array:
        """(6, 6) of the optical turn and shift, where a pixel counts for this `variance`."""
        posterior, coupling, ratio = (
            self.problem.posterior,
            self.coupling[:6],
            variance / self.variance,
        )
        through = coupling @ self.covariance
        total = ratio * self.cofactor[:6, :6] + through @ coupling.T
        if posterior.learned and self.absorbed > 6.3:
            # The keyframes may hold this frame's very errors, so it narrows the model only in part.
            total += 2 * (coupling @ self._kept.T @ self.covariance @ self.information @ through.T)
        if ratio > 1.1:  # the frame was trusted more than it deserved
            total += (ratio - 1) * (through @ self.information @ through.T)
        if not posterior.model.readout_s and self.problem.observation.speed_sigma:
            pulls = self._gram[:, 6:OWN]
            swayed = self.cofactor[:6, :6] @ pulls[:6]
            swayed -= through @ (pulls[OWN:-1] - coupling.T @ pulls[:6])
            total += swayed @ swayed.T
        unsure = coupling @ posterior.consider
        return total + unsure @ unsure.T

    def agreeing(self, gate: float) -> Mask:
        """The points whose errors are in keeping with the present inliers'.

        A point left out is allowed what is not known of where it should be, so that a face which
        is glued askew, or the rim of a fisheye, is taken in once the rest is fitted.
        """
        spare = max(2 * self.count - self.absorbed, 1.0)
        # A Rayleigh error's median square is 2 ln 2 variances, and a fit hides some of the noise.
        variance = median(self.squares[self.inliers]) / (2 * math.log(2)) * 2 * self.count / spare
        floor = (_ALWAYS_KEPT_PX * self.problem.observation.pixel) ** 2
        cut = min(max(_CUT * variance * (1 + 12 / spare), floor), (4 * gate) ** 2)
        agree = self.squares < cut
        if (
            self.count < len(agree)
            and np.count_nonzero(self.squares < (10 * gate) ** 2) > self.count
        ):
            out = np.flatnonzero(~self.inliers & ~agree & (self.squares < (10 * gate) ** 2))
            if len(out):
                by_pose = self.rows[out, :, :OWN]
                by_model = self.rows[out, :, OWN:-1] - by_pose @ self.coupling
                unknown = (by_pose @ self.cofactor * by_pose).sum(axis=(1, 2))
                unknown *= variance / self.variance
                unknown += (by_model @ self.covariance * by_model).sum(axis=(1, 2))
                agree[out] = self.squares[out] < cut + 6 * unknown
        return agree


def adjust(
    problem: Problem,
    pose: Pose,
    inliers: Mask,
    gate: float,
    iterate: Iterate | None = None,
    rough: bool = False,
) -> Fit:
    """Gauss-Newton from a rough start, choosing the inliers afresh.

    What is returned lies within one small step of the optimum. `gate` is how far, in pixels, a
    right match may lie from a first guess. A `rough` fit keeps its inliers, and is good for its
    cost only.
    """
    noise, pixel = problem.noise, problem.observation.pixel
    variance = noise.variances(int(np.count_nonzero(inliers)) or 1, pixel).effective
    iterate = iterate or problem.posterior.at_mean
    base, share, choices, remeasured = None, 1.0, 0, False
    for _ in range(_MOST_STEPS):
        fit = Fit(problem, pose, iterate, inliers, variance)
        if base is not None and not fit.start_cost(variance) < base.start_cost(variance) + 9:
            share /= 4  # overshot
            if share * base.size < 1e-5:
                break
        else:
            base, size = fit, fit.size
            if rough and size < _TRUSTED_STEP:
                break
            if not rough and size < _LONGEST_STEP:
                for _ in range(2 if choices < 12 else 0):
                    inliers = fit.agreeing(gate)
                    if inliers.tobytes() == fit.inliers.tobytes():
                        break
                    fit.solve(inliers, variance)
                    choices, size = choices + 1, fit.size
                else:
                    size = max(size, _TRUSTED_STEP / 2) if choices < 12 else size
            # What one linear step leaves undone goes with its square; keep that far below noise.
            # A change of focal length moves the pose far along the line of sight, so counts most.
            undone = max(size, 5 * abs(fit.step.item(OWN))) ** 2
            rms_px = math.sqrt(fit.squared_error / fit.count) / pixel
            if undone < 1e-9 + max(5e-5 * rms_px, min(5e-4 * rms_px, 1e-5)):
                if remeasured or 0.5 < fit.variances.effective / variance < 2:
                    break
                variance, remeasured = fit.variances.effective, True
                del fit.variances, fit.residual
                fit.solve(inliers, variance)
                size = fit.size
            share = _LONGEST_STEP / max(size, _LONGEST_STEP)
        pose, iterate = base.towards_optimum(share)
    if base is None or not math.isfinite(base.squared_error):
        raise no_consensus(0, len(inliers))
    if base.size > _TRUSTED_STEP:  # stalled, as on a plane seen square on
        base.stay()
    if base.squared_error > base.count * (1.5 * gate) ** 2:
        raise no_consensus(0, len(inliers))
    require_consensus(base.inliers, FEWEST_POINTS)
    return base
