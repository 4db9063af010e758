"""One frame's pose, with the model free to move within its posterior: equations (3) to (5) of
docs/method.md."""

import copy
import math
from functools import cached_property, lru_cache

import cv2
import numpy as np

from ...estimation.model import CAMERA, OWN, SKEW, Model, Pose
from ...estimation.noise import Residual, Variances
from ...estimation.posterior import Iterate, Posterior
from ...geometry.arrays import Array, Mask
from ...geometry.consensus import no_consensus
from ...geometry.errors import NoConsensusError
from ...geometry.linear import SMALL, inverse, mean_row, row_squares, solve, solve_any
from ...geometry.view import flatness, median
from .problem import Problem

FEWEST_POINTS = 4
NO_FIT = (NoConsensusError, np.linalg.LinAlgError, OverflowError)
ROUGH = 4.0  # in gates: room for points that are clicked by hand, or for a lens that is far out
_CUT = 20.0  # a squared error in variances, which loses one right match in 22,000
LINEAR_STEP = 0.02  # in radians, or in shares of the range or of the focal length
_OF_FOCAL_SIGMA = 0.2  # a step under this share of it is lost in the doubt that is left
_FEW_SPARE = 12.0  # with so few spare residuals, their median is unsure enough to double the cut
_NEAR, _UNKNOWN_CUT = 10.0, 6.0  # gates, and variances of its place, for a point that is left out


def _one_plus(product: Array) -> Array:
    """I + `product`, in its place."""
    product.ravel()[:: len(product) + 1] += 1.0
    return product


def _kept(information: Array, covariance: Array) -> Array:
    """(I + information covariance)^-1: the share of a prior's covariance that a view leaves."""
    whole = _one_plus(information.dot(covariance))
    done, inverted = cv2.invert(whole) if len(whole) < SMALL else (False, whole)
    return inverted if done else np.linalg.inv(whole)


@lru_cache(1)  # frame after frame shows the same points
def _plane_of(points: bytes) -> tuple[float, Array, Array]:
    xyz = np.frombuffer(points).reshape(-1, 3)
    flat, normal = flatness(xyz)
    return flat, mean_row(xyz), normal


class Fit:
    """A problem linearised at one pose and model, and solved there.

    Attributes:
        start: the pose that `rows` were taken at.
        gate: how far, in pixels, a right match may lie from a first guess.
        information: what the view says of the model's vector, times `discount`: as a keyframe's,
            its errors go together, and would otherwise bend a model that is still loose.
        coupling: (OWN, M) how far the best pose retreats for each step of the model.
        cofactor: (OWN, OWN) the pose's covariance for a fixed model.
        pull, offset: those of the optimum, as in Iterate.
        covariance: the model's, once this frame has been heard.
        step: (OWN + M,) to the optimum; `errors` (N, 2) are the residuals there.
        size: how far `step` goes, in the units of LINEAR_STEP.
        absorbed: how many unknowns the view has paid for.
    """

    def __init__(
        self, problem: Problem, pose: Pose, at: Iterate, inliers: Mask, variance: float, gate: float
    ) -> None:
        self.problem, self.start, self.iterate, self.gate = problem, pose, at, gate
        self.rows, self.optical = problem.rows(at, pose)
        self.ahead = at.model.lens.sees(self.optical)
        self.solve(inliers, variance)

    def solve(self, inliers: Mask, variance: float) -> None:
        self._eliminate_pose(inliers, variance, self.problem.keyframe_variance)
        self._move_model()

    def _eliminate_pose(self, inliers: Mask, variance: float, keyframe_variance: float) -> None:
        """The half of a solve that no prior on the model bears on."""
        self.inliers, self.variance = inliers, variance
        self.count = int(np.count_nonzero(inliers))
        if self.count < FEWEST_POINTS:
            raise no_consensus(self.count, len(inliers))
        self.discount = variance / max(variance, keyframe_variance)
        used = self.rows if self.count == len(inliers) else self.rows.compress(inliers, 0)
        used = used.reshape(-1, used.shape[2])
        self._gram = gram = used.T.dot(used) / variance
        # While the shutter is held global, the sway is only allowed for, never fitted.
        size, rolling = len(gram), self.problem.posterior.model.readout_s
        gram.ravel()[6 * (size + 1) : OWN * (size + 1) : size + 1] += 1.0 if rolling else 1e16
        self.cofactor = inverse(gram[:OWN, :OWN])
        solved = self.cofactor.dot(gram[:OWN, OWN:])
        reduced = self.discount * (gram[OWN:, OWN:] - gram[OWN:, :OWN].dot(solved))
        self.coupling, self.information = solved[:, :-1], reduced[:-1, :-1]
        self._own_step = solved[:, -1]
        self._own_absorbed = 9 - sum(self.cofactor.diagonal().tolist()[6:]) if rolling else 6.0
        self._gradient = reduced[:-1, -1] + self.information.dot(self.iterate.offset)

    def _move_model(self) -> None:
        for cached in ("pose", "model", "residual", "variances", "asked_zoom", "plane"):
            self.__dict__.pop(cached, None)
        prior, inliers = self.problem.posterior.covariance, self.inliers
        self.kept = _kept(self.information, prior)
        self.absorbed = self._own_absorbed + len(prior) - sum(self.kept.diagonal().tolist())
        self.pull = self.kept.dot(self._gradient)
        self.covariance, self.offset = prior.dot(self.kept), prior.dot(self.pull)
        model_step = self.offset - self.iterate.offset
        self.step = np.concatenate([self._own_step - self.coupling.dot(model_step), model_step])
        self.size = self._size()
        flat = self.rows.reshape(-1, self.rows.shape[2])
        self.errors = (flat[:, -1] - flat[:, :-1] @ self.step).reshape(-1, 2)
        self.squares = row_squares(self.errors)
        if np.count_nonzero(self.ahead) < len(inliers):
            self.squares[~self.ahead] = np.inf
        self.squared_error = float(np.add.reduce(self.squares[inliers]))

    def under(self, posterior: Posterior, variance: float) -> "Fit":
        """The same linearisation, at its full weight, under a posterior with the same mean."""
        other = copy.copy(self)
        other.problem = self.problem.under(posterior)
        if self.discount < 1 or variance != self.variance:
            other._eliminate_pose(self.inliers, variance, 0.0)
        other._move_model()
        return other

    def stay(self) -> None:
        """Give up the linear step, and the fall in error that was expected of it."""
        self.step, self.offset, self.pull = 0 * self.step, self.iterate.offset, self.iterate.pull
        self.errors, self.size = self.rows[:, :, -1], 0.0
        self.squared_error = self._gram.item(-1) * self.variance

    def start_chi_square(self) -> float:
        """At the pose and the model that it was linearised at, with the best sway for those."""
        gram, iterate = self._gram, self.iterate
        swayed = gram[6:OWN, -1] @ solve(gram[6:OWN, 6:OWN], gram[6:OWN, -1])
        return gram.item(-1) - float(swayed - iterate.offset @ iterate.pull / self.discount)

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
    def sway(self) -> Array:
        """(3,) the error in the rate of turn, in sigmas."""
        return self.step[6:OWN]

    @property
    def optimum(self) -> Iterate:
        return Iterate(self.model, self.pull, self.offset)

    @property
    def focal_sigma(self) -> float:
        return math.sqrt(abs(self.covariance.item(0)))

    @property
    def by_zoom(self) -> Array:
        """(6,) how the pose's error goes with an error in the logarithm of the focal length."""
        return self.coupling[:6, 0] + self.coupling[:6, 1]

    @cached_property
    def asked_zoom(self) -> tuple[float, float]:
        """The step in log f that the frame asks for at its full weight, and 1 / its variance."""
        by_zoom = self.kept[0] + self.kept[1]
        if self.discount < 1:  # the same rows of `kept`, without the discount
            whole = _one_plus(self.kept * (self.discount - 1))
            by_zoom = solve_any(whole.T, by_zoom) * self.discount
        weight = float(by_zoom.dot(self.information[0] + self.information[1])) / self.discount
        pull = float(by_zoom.dot(self._gradient)) / self.discount
        return (pull / weight, weight) if weight > 1e-6 else (0.0, 0.0)

    @cached_property
    def plane(self) -> tuple[float, Array, Array]:
        """The inliers' flatness, their middle from the observation's origin, and their normal."""
        observation = self.problem.observation
        xyz = observation.xyz.compress(self.inliers, 0) - observation.origin
        return _plane_of(xyz.tobytes())

    @cached_property
    def residual(self) -> Residual:
        uv, errors = self.problem.observation.uv, self.errors
        if self.count < len(uv):
            uv, errors = uv.compress(self.inliers, 0), errors.compress(self.inliers, 0)
        return Residual.of(uv, errors, self.absorbed)

    @cached_property
    def variances(self) -> Variances:
        return self.problem.variances(self.count, self.residual)

    @property
    def prior_chi_square(self) -> float:
        """How far the model has left the posterior's mean, and the rate of turn its measurement."""
        return float(self.offset.dot(self.pull) + self.sway.dot(self.sway))

    def chi_square(self, variance: float) -> float:
        return self.squared_error / variance + self.prior_chi_square

    def occam(self) -> float:
        """What a hypothesis pays for the freedom that it gives the model."""
        return -float(np.linalg.slogdet(self.kept)[1])

    def pose_covariance(self) -> Array:
        """(6, 6) of the optical turn and shift, at the noise that this frame shows."""
        posterior, coupling = self.problem.posterior, self.coupling[:6]
        rise, through = self.variances.effective / self.variance, coupling.dot(self.covariance)
        heard = self.information.dot(through.T)
        total = rise * self.cofactor[:6, :6] + through.dot(coupling.T)
        if (unheeded := rise * self.discount - 1) > 0:
            total += unheeded * through.dot(heard)
        left = coupling.dot(self.kept.T)  # of an error in the model, once this frame has been heard
        if posterior.correlation is not None and (lasting := posterior.correlation.lasting):
            # The keyframes hold those of this frame's errors that last, so it adds less to them.
            total += 2 * lasting * left.dot(self.covariance).dot(heard)
        consider = coupling.dot(posterior.consider)
        # This frame suffers a shutter that is held too, and bends the model to fit it.
        consider[:, :2] = left.dot(posterior.consider[:, :2])
        if not posterior.model.readout_s and self.problem.observation.speed_sigma:
            pulls = self._gram[:, 6:OWN]
            swayed = self.cofactor[:6, :6].dot(pulls[:6])
            swayed -= self.discount * through.dot(pulls[OWN:-1] - coupling.T.dot(pulls[:6]))
            total += swayed.dot(swayed.T)
        return total + consider.dot(consider.T)

    def _size(self) -> float:
        a, b, c, x, y, z, _, _, _, fx, fy, _, _, k1 = self.step[: OWN + 5].tolist()
        reach = math.hypot(*self.start.t.tolist()) + 1e-300
        terms, parts = self.step[OWN + CAMERA :].tolist(), self.iterate.model.parts
        turns = terms[:: parts.width] + terms[1 :: parts.width] + terms[2 :: parts.width]
        return max(
            math.hypot(a, b, c),
            math.hypot(x, y, z) / reach,
            max(abs(fx), abs(fy), abs(k1) / 9, abs(self.step.item(OWN + SKEW))),
            # What a part's turn leaves undone goes with its square, and with how large it looks.
            max(map(abs, turns), default=0.0) * math.sqrt(min(parts.widest / reach, 1.0)),
        )

    def agreeing(self) -> Mask:
        """The points whose errors are in keeping with the present inliers', or under a pixel.

        A point left out is allowed what is not known of where it should be, so that a face which
        is glued askew, or the rim of a fisheye, is taken in once the rest is fitted.
        """
        spare, pixel = max(2 * self.count - self.absorbed, 1.0), self.problem.observation.pixel
        # A Rayleigh error's median square is 2 ln 2 variances, and a fit hides some of the noise.
        variance = median(self.squares[self.inliers]) / math.log(2) * self.count / spare
        cut = min(
            max(_CUT * variance * (1 + _FEW_SPARE / spare), pixel**2), (ROUGH * self.gate) ** 2
        )
        agree = self.squares < cut
        if self.count < len(agree):
            near = self.squares < (_NEAR * self.gate) ** 2
            if len(out := (near > (self.inliers | agree)).nonzero()[0]):
                by_pose = self.rows[out, :, :OWN]
                by_model = self.rows[out, :, OWN:-1] - by_pose @ self.coupling
                unknown = (by_pose @ self.cofactor * by_pose).sum(axis=(1, 2))
                unknown *= variance / self.variance
                unknown += (by_model @ self.covariance * by_model).sum(axis=(1, 2))
                agree[out] = self.squares[out] < cut + _UNKNOWN_CUT * unknown
        return agree

    def has_converged(self) -> bool:
        """What a linear step leaves undone goes with its square: is that far below the noise?"""
        if self.size < min(_OF_FOCAL_SIGMA * self.focal_sigma, LINEAR_STEP):
            return True
        # A change of focal length moves the pose far along the line of sight, so it counts most.
        undone = max(self.size, 5 * abs(self.step.item(OWN))) ** 2
        rms_px = math.sqrt(self.squared_error / self.count) / self.problem.observation.pixel
        return undone < 1e-9 + max(5e-5 * rms_px, min(5e-4 * rms_px, 1e-5))
