"""One test for every change: does a frame fit the model, and if not, what has to be freed?"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...estimation import lenses
from ...estimation.model import CAMERA, OWN, SKEW, block
from ...estimation.noise import Residual
from ...estimation.parts import TERMS, PartPrior, default_sigmas
from ...estimation.posterior import Posterior
from ...geometry.arrays import Array
from .fit import Fit, kept

SURPRISING = 30.0  # a chi-square; chance gives it less than once in 2,000 frames, for any cause
HINT = 10.0  # one that widens a frame's covariance, and no more
SPARSE = 24  # fewer points than this cannot tell a changed lens from an error in the map
_KNOCK = 8.0  # how far a part may be knocked, and its slack, in its tolerances
_PART_SLACK = 0.03


class Cause(NamedTuple):
    """`kind` is "zoom", "skew", "part" or "lens"; `part` is the id of a part that moved."""

    kind: str
    part: int = -1

    @property
    def penalty(self) -> float:
        """The chi-square that it must gain to be preferred to a simpler cause."""
        return {"zoom": 0.0, "skew": 0.0, "part": 8.0, "lens": 20.0}[self.kind]


ZOOM, SKEWED, NEW_LENS = Cause("zoom"), Cause("skew"), Cause("lens")


def knock(part: PartPrior, tolerances: float = _KNOCK) -> Array:
    """The covariance of a part's terms after it has been knocked."""
    shift, turn = np.maximum(default_sigmas(part.radius), part.sigmas).tolist()
    bow, strain = (shift / 8, 0.004) if part.is_board else (0.0, 0.0)
    return np.diag(np.repeat([turn, shift, bow, strain], (3, 3, 3, 2)) ** 2) * tolerances**2


def freedom(posterior: Posterior, cause: Cause) -> Array:
    """The covariance that a cause adds to a posterior."""
    model, extra = posterior.model, np.zeros_like(posterior.covariance)
    focal = model.lens.K.item(0)
    if cause.kind == "part":
        slot = int(model.parts.ids.searchsorted(cause.part))
        extra[block(slot), block(slot)] = knock(model.parts.each[slot])
    elif cause == SKEWED:
        extra[SKEW, SKEW], extra[1, 1] = 0.2**2, 0.002**2
    elif cause == ZOOM:
        extra[:CAMERA, :CAMERA] = lenses.spread(model.lens, 0.5, 0.0, 0.003 * focal, 0.3)
    else:
        extra[:CAMERA, :CAMERA] = lenses.spread(model.lens, 0.5, 0.03, 0.1 * focal, 1.0)
    return extra


def causes(posterior: Posterior) -> list[Cause]:
    ids = posterior.model.parts.ids.tolist()
    return [ZOOM, SKEWED, NEW_LENS, *(Cause("part", part_id) for part_id in ids)]


def slack(posterior: Posterior) -> Array:
    """Real lenses and targets stray from any model, so disagreement this small is no change."""
    model, extra = posterior.model, np.zeros_like(posterior.covariance)
    extra[:CAMERA, :CAMERA] = lenses.stray(model.lens)
    extra[SKEW, SKEW] = math.radians(0.04) ** 2
    for slot, part in enumerate(model.parts.each):
        extra[block(slot), block(slot)] = knock(part, _PART_SLACK)
    return extra


class Evidence(NamedTuple):
    """What frames say of the model's vector, at the mean of `posterior`."""

    posterior: Posterior
    information: Array
    gradient: Array

    def scaled(self, factor: float) -> "Evidence":
        if factor == 1:
            return self
        return Evidence(self.posterior, factor * self.information, factor * self.gradient)

    def gain(self, covariance: Array) -> float:
        """How far their chi-square falls when the model may move within `covariance`."""
        system = self.information @ covariance
        system.flat[:: len(system) + 1] += 1.0
        return float(self.gradient @ covariance @ np.linalg.solve(system, self.gradient))

    def step(self, covariance: Array) -> tuple[Array, float]:
        """Where the model then goes, and how many unknowns that pays for."""
        left = kept(self.information, covariance)
        return covariance @ left @ self.gradient, len(left) - float(left.trace())

    def likeliest(self) -> Cause | None:
        """The cause that would explain them clearly better than the model does, to first order."""
        lenient, anything = _allowances(self.posterior)
        base = self.gain(lenient)
        if self.gain(anything) - base < SURPRISING:
            return None
        gains = {
            cause: self.gain(lenient + freedom(self.posterior, cause)) - base - cause.penalty
            for cause in _likely(self.posterior, self)
        }
        best = max(gains, key=gains.__getitem__)
        return best if gains[best] > SURPRISING else None


def _likely(posterior: Posterior, evidence: Evidence) -> list[Cause]:
    """The causes worth trying: of a map's many tags, those that the evidence pulls hardest."""
    every = causes(posterior)
    if len(every) <= 6:
        return every
    pulls = evidence.gradient[CAMERA:] ** 2 / (evidence.information.diagonal()[CAMERA:] + 1e-300)
    hardest = np.argsort(-pulls.reshape(-1, TERMS)[:, :6].sum(axis=1))[:3]
    return every[:3] + [every[3 + slot] for slot in hardest]


@lru_cache(16)  # frame after frame is held against one posterior
def freed(posterior: Posterior, cause: Cause) -> Posterior:
    return posterior.widened(freedom(posterior, cause))


@lru_cache(4)
def _allowances(posterior: Posterior) -> tuple[Array, Array]:
    """The posterior's covariance with its slack, and with every cause freed."""
    lenient = posterior.covariance + slack(posterior)
    return lenient, lenient + sum(freedom(posterior, cause) for cause in causes(posterior))


class Examination(NamedTuple):
    """What one frame says against the model.

    Attributes:
        evidence: at the noise that is usual, so that a misfit cannot excuse itself.
        errors, residual: what is left once `hint` is taken, and so is noise.
        hint: a step of the model's vector that the frame asks for, beyond chance.
        gain: the chi-square that it gains.
        cause: what has to be freed, if that step is beyond the slack too.
    """

    evidence: Evidence
    errors: Array
    residual: Residual
    hint: Array | None = None
    gain: float = 0.0
    cause: Cause | None = None


def examine(fit: Fit) -> Examination:
    posterior, noise, observation = (
        fit.problem.posterior,
        fit.problem.noise,
        fit.problem.observation,
    )
    usual, residual = noise.variances(fit.count, observation.pixel), fit.residual
    rise = fit.variances.own / usual.own
    variance = usual.effective * (1.0 if noise.known else rise)
    evidence = Evidence(posterior, fit.information, fit.gradient).scaled(fit.variance / variance)
    (along, across), pulls = evidence.information[:2, :2].tolist(), evidence.gradient[:2].tolist()
    zoomed = sum(pulls) ** 2 > HINT * (sum(along) + sum(across))
    smooth = residual.smooth / variance + fit.strain - residual.smooth_freedom
    if not zoomed and smooth < HINT and rise < 2:
        return Examination(evidence, fit.errors, residual)
    base = evidence.gain(posterior.covariance)
    if evidence.gain(_allowances(posterior)[1]) - base < HINT:
        return Examination(evidence, fit.errors, residual)
    wider = {cause: freed(posterior, cause).covariance for cause in _likely(posterior, evidence)}
    gains = {cause: evidence.gain(wider[cause]) - base - cause.penalty / 2 for cause in wider}
    best = max(gains, key=gains.__getitem__)
    offset, absorbed = evidence.step(wider[best])
    hint = offset - fit.offset
    errors = fit.errors - (fit.rows[:, :, OWN:-1] - fit.rows[:, :, :OWN] @ fit.coupling) @ hint
    absorbed = max(fit.absorbed + 1, 6 + absorbed)
    left = Residual.of(observation.uv[fit.inliers], errors[fit.inliers], absorbed)
    # Blur raises the noise too, so measure it in what the best cause leaves.
    cleared = noise.variances(fit.count, observation.pixel, left)
    rise = cleared.own / usual.own
    noisier = max(usual.effective * (max(rise, 1) if noise.known else rise), cleared.effective / 2)
    evidence = evidence.scaled(variance / noisier)
    gain = gains[best] * variance / noisier
    if gain < HINT:
        return Examination(evidence, fit.errors, residual)
    return Examination(evidence, errors, left, hint, gain, evidence.likeliest())
