"""The ways of starting a fit of one frame, and choosing among the results."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...estimation.model import CAMERA, SKEW, Pose, Prior
from ...estimation.posterior import Iterate, Posterior
from ...geometry.arrays import Array, Mask
from ...geometry.errors import CameraDecompError
from ...geometry.lens import EQUIDISTANT
from ...geometry.resection import Resection, resect_view
from ...geometry.view import View
from . import search
from .changes import Cause, Examination
from .fit import Fit, adjust
from .problem import Problem
from .search import NO_FIT, Sampler, by_chance, unlikelihood
from .shutter import Motion

LOOSE = 0.05  # a focal length this unsure is also tried at half and at twice its value
GROSS = 25.0  # times the squared error
_ROUGH = 4.0  # in gates: room for points that are clicked by hand, or for a lens that is far out


@dataclass(frozen=True, eq=False)
class Finding:
    """Attributes:
    fit: under the model, or with `cause` freed.
    plain: under the model all the same, where there is a cause and the model gives any fit.
    prior: the one that `fit` was made under, where the cause is a wholly new lens.
    examined: what the frame says against the model, where there is no cause.
    """

    fit: Fit
    gate: float
    cause: Cause | None = None
    plain: Fit | None = None
    prior: Prior | None = None
    examined: Examination | None = None

    @property
    def gross(self) -> bool:
        """Whether the model as it stands is nowhere near fitting."""
        if self.cause is None or self.plain is None:
            return self.cause is not None
        plain, fit = self.plain, self.fit
        far = max(GROSS * fit.squared_error, fit.count * (1.5 * fit.problem.observation.pixel) ** 2)
        return plain.count < 0.85 * fit.count or plain.squared_error > far


class Hunt:
    """Each start is worked out once, however many beliefs it is tried under."""

    def __init__(self, view: View, problem: Problem, motion: Motion | None, stamp: float) -> None:
        self.view, self.problem = view, problem
        self._motion, self._stamp = motion, stamp
        self._samplers: dict[tuple, Sampler] = {}
        self._samples: dict[tuple, tuple[Pose, Mask] | None] = {}

    def under(self, posterior: Posterior) -> Problem:
        if posterior is self.problem.posterior:
            return self.problem
        return Problem(self.problem.observation, posterior, self.problem.noise)

    def near(self, last: Fit, usual_share: float) -> Finding | None:
        """From the last frame's fit, where `usual_share` of the points have been right."""
        problem, gate = self.problem, self.view.gate
        # What one frame asks of the model, the next mostly asks too.
        iterate = (
            last.iterate
            if last.problem.posterior is problem.posterior
            else problem.posterior.at_mean
        )
        with suppress(*NO_FIT):
            readout_s, motion = problem.posterior.model.readout_s, self._motion
            sweep = (
                motion.sweep(problem.observation, problem.posterior.model.readouts_s)
                if motion and readout_s
                else None
            )
            pose, inliers, by_pose = search.follow(problem, last, iterate, gate, usual_share, sweep)
            if len(inliers) >= search.FEWEST_TO_TRIM or inliers.all():
                self._time(by_pose, inliers)
                fit = adjust(self.problem, pose, inliers, gate, iterate)
                usual = problem.noise.variances(fit.count, self.view.pixel).effective
                if fit.squared_error < min(8 * usual, gate**2) * fit.count:
                    return Finding(fit, gate)
        return None

    def anywhere(self, posterior: Posterior, skewed: bool = False) -> Finding | None:
        best, count = None, len(self.view.xyz)
        for start in self._starts(posterior, skewed):
            best = better(best, self.adjusted(posterior, *start))
            if best is not None and best.fit.count > 0.9 * count and best.fit.strain < 15:
                sure = posterior.focal_sigma < LOOSE or best.fit.covariance.item(0) < LOOSE**2
                if sure:
                    break
        return best

    def adjusted(
        self,
        posterior: Posterior,
        pose: Pose,
        inliers: Mask,
        gate: float,
        iterate: Iterate | None = None,
    ) -> Finding | None:
        with suppress(*NO_FIT):
            if self._motion is not None:
                optical = self.problem.built(self.problem.posterior.at_mean) @ pose.R.T + pose.t
                self._time(
                    posterior.model.lens.project_with_jacobian(optical)[1][:, :, :6], inliers
                )
            fit = adjust(self.under(posterior), pose, inliers, gate, iterate)
            return None if by_chance(fit) else Finding(fit, gate)
        return None

    def could_explain(self, count: int) -> bool:
        """Whether any camera is in sight that would fit clearly more points than `count`."""
        if 1.1 * count + 1 > len(self.view.xyz):
            return False
        rough = self._sample(self.problem.posterior, 1.0, _ROUGH)
        most = 0 if rough is None else int(rough[1].sum())
        if self.free is not None:
            most = max(most, int(self.free.inliers.sum()))
        return most >= max(1.1 * count + 1, 0.3 * len(self.view.xyz))

    @cached_property
    def free(self) -> Resection | None:
        """The view's free matrix, if it has one."""
        with suppress(CameraDecompError):
            return resect_view(replace(self.view, usable=np.ones(len(self.view.xyz), dtype=bool)))
        return None

    def _time(self, by_pose: Array, inliers: Mask) -> None:
        if self._motion is not None and np.count_nonzero(inliers) > 0.3 * len(inliers):
            motion, self._motion, was = self._motion, None, self.problem
            observation = motion.moving(was.observation, self._stamp, by_pose, inliers)
            self.problem = Problem(observation, was.posterior, was.noise)

    def _starts(
        self, posterior: Posterior, skewed: bool
    ) -> Iterator[tuple[Pose, Mask, float, Iterate]]:
        gate, count, lens = self.view.gate, len(self.view.xyz), posterior.model.lens
        loose = posterior.focal_sigma > LOOSE
        if (loose or skewed) and (free := self.free) is not None and not free.focal_is_loose:
            if free.camera.mirrored != (lens.K.item(4) < 0):
                return
            if lens.model != EQUIDISTANT:
                goal = replace(lens, K=free.camera.K).terms - lens.terms
                pose = Pose.at(self.view.origin, free.camera.R, free.camera.center)
                which = SKEW if skewed else 0
                yield pose, free.inliers, gate, _pull(posterior, which, goal.item(which))
        tight = None if loose else self._sample(posterior, 1.0, 1.0)
        if tight is not None:
            yield *tight, gate, _pull(posterior, 0, 0.0)
        for sigmas in (0, -1, 1) if loose else (0,):
            zoom = sigmas * min(2 * posterior.focal_sigma, 0.7)
            rough = self._sample(posterior, np.exp(zoom), _ROUGH)
            if rough is None or rough[1].sum() < 0.3 * count:
                return
            few = count < search.FEWEST_TO_TRIM
            if tight is None or few or rough[1].sum() > 1.1 * tight[1].sum():
                yield *rough, _ROUGH * gate, _pull(posterior, 0, zoom)
            if few and not rough[1].all():  # a few noisy clicks may all be right
                yield rough[0], np.ones(count, dtype=bool), _ROUGH * gate, _pull(posterior, 0, zoom)

    def _sample(self, posterior: Posterior, zoom: float, widen: float) -> tuple[Pose, Mask] | None:
        lens = posterior.model.lens
        key = lens.terms.tobytes(), lens.model, zoom
        if (key, widen) not in self._samples:
            self._samples[key, widen] = None
            with suppress(*NO_FIT):
                if key not in self._samplers:
                    lens = lens.moved(np.log(zoom) * (np.arange(CAMERA) < 2))
                    self._samplers[key] = Sampler(self.view, lens)
                self._samples[key, widen] = self._samplers[key].pose(widen)
        return self._samples[key, widen]


def _pull(posterior: Posterior, which: int, offset: float) -> Iterate:
    """With one unknown moved by `offset`, and those that go with it."""
    if not (offset and posterior.covariance[which, which]):
        return posterior.at_mean
    pull = np.zeros(len(posterior.covariance))
    pull[which] = offset / posterior.covariance[which, which]
    return posterior.pulled(pull)


def better(one: Finding | None, other: Finding | None) -> Finding | None:
    if one is None or other is None:
        return one or other
    return other if unlikelihood(other.fit) < unlikelihood(one.fit) else one
