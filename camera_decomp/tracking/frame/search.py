"""Fitting one frame from each of its starts, and choosing among fits of different inliers."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...estimation.model import CAMERA, SKEW, Pose
from ...estimation.posterior import Iterate, Posterior
from ...geometry.arrays import Array, Mask
from ...geometry.errors import CameraDecompError
from ...geometry.lens import EQUIDISTANT
from ...geometry.resection import LOOSE_FOCAL, Resection, resect_view
from ...geometry.view import View
from .adjustment import adjust
from .fit import NO_FIT, ROUGH, Fit
from .motion import Motion
from .problem import Problem
from .starts import FEWEST_TO_TRIM, Sampler, follow

LOOSE = 0.05  # a focal length this unsure is also tried at about half and twice its value
_LINEAR_ZOOM = 0.001  # of log f; a fit takes a smaller change in its first step
_FEWEST_SHARE = 0.3  # of the points, that must agree on a camera
_CLEARLY_MORE = 1.1  # times as many inliers
_MOST_SHARE = 0.9  # of the points; no other start could gather clearly more
_FOLLOWED = 8.0  # times the usual variance; a frame that is followed to worse is sampled too
_UNSURPRISING = 10.0  # the model's excess of chi-square, under which a fit asks nothing odd of it
_FINEST_PX = 0.1  # residuals under this are alike, whatever their ratio
_FEW_SPARE = 40.0  # with so few spare residuals, that floor is doubled
_BY_CHANCE = math.log(0.02)  # of the number of false fits that may be expected in a frame


class Search:
    """Each start is worked out once, however many posteriors it is tried under."""

    def __init__(self, view: View, problem: Problem, motion: Motion | None, stamp: float) -> None:
        self.view, self.problem = view, problem
        self._motion, self._stamp = motion, stamp
        self._samplers: dict[tuple, Sampler] = {}
        self._samples: dict[tuple, tuple[Pose, Mask] | None] = {}

    def near(self, last: Fit, usual_share: float) -> Fit | None:
        """From the last frame's fit, where `usual_share` of the points have been right."""
        problem, gate, posterior = self.problem, self.view.gate, self.problem.posterior
        # What one frame asks of the model, the next mostly asks too.
        iterate = last.iterate
        if last.problem.posterior is not posterior:
            zoom = math.log(last.model.lens.K.item(0) / posterior.model.lens.K.item(0))
            likely = _LINEAR_ZOOM < abs(zoom) < 3 * posterior.focal_sigma
            iterate = _moved(posterior, 0, zoom * likely)
        sweep = self._motion.sweep(problem.observation, posterior.model) if self._motion else None
        with suppress(*NO_FIT):
            pose, inliers, by_pose = follow(problem, last, iterate, gate, usual_share, sweep)
            if len(inliers) >= FEWEST_TO_TRIM or inliers.all():
                self._time(by_pose, inliers)
                fit = adjust(self.problem, pose, inliers, gate, iterate)
                usual = problem.variances(fit.count).effective
                if fit.squared_error < min(_FOLLOWED * usual, gate**2) * fit.count:
                    return fit
        return None

    def anywhere(self, posterior: Posterior, skewed: bool = False) -> Fit | None:
        """Once a fit is firm, a start that brings hardly any other points bears it out."""
        best, firm = None, False
        for pose, inliers, gate, at in self._starts(posterior, skewed):
            if best and firm and (best.inliers | inliers).sum() <= _CLEARLY_MORE * best.count:
                if len(inliers) < FEWEST_TO_TRIM:  # one start is left, which takes them all
                    continue
                break
            best = better(best, self.adjusted(posterior, pose, inliers, gate, at))
            if best is not None:
                firm = self._is_firm(best)
                if best.count > _MOST_SHARE * len(best.inliers) and (firm or is_blind(best)):
                    break
        return best

    def changed(self, posterior: Posterior, plain: Fit | None, skewed: bool = False) -> Fit | None:
        """Under another lens. Nothing is sampled if the `plain` fit leads to nearly every point."""
        fit, total = None, len(self.view.xyz)
        if plain is not None and total >= FEWEST_TO_TRIM and plain.count > _MOST_SHARE**2 * total:
            was, lens = plain.model.lens, posterior.model.lens
            at = _moved(posterior, 0, math.log(was.K.item(0) / lens.K.item(0)))
            pose = plain.pose.through(was, at.model.lens)
            fit = self.adjusted(posterior, pose, plain.inliers, plain.gate, at)
            if fit is not None and fit.count >= max(plain.count, _MOST_SHARE * total):
                return fit
        return better(fit, self.anywhere(posterior, skewed))

    def _is_firm(self, fit: Fit) -> bool:
        """A view in depth has one focal length that fits, so there it need not be as sure."""
        if not (_is_unsurprising(fit) and fit.focal_sigma < LOOSE_FOCAL):
            return False
        return fit.focal_sigma < LOOSE or (self.free is not None and not self.free.focal_is_loose)

    def adjusted(
        self,
        posterior: Posterior,
        pose: Pose,
        inliers: Mask,
        gate: float,
        at: Iterate | None = None,
    ) -> Fit | None:
        with suppress(*NO_FIT):
            if self._motion is not None:
                optical = self.problem.built(self.problem.posterior.at_mean) @ pose.R.T + pose.t
                jacobian = posterior.model.lens.project_with_jacobian(optical)[1]
                self._time(jacobian[:, :, :6], inliers)
            fit = adjust(self.problem.under(posterior), pose, inliers, gate, at)
            return None if _by_chance(fit) else fit
        return None

    def could_explain(self, count: int) -> bool:
        """Whether any camera is in sight that would fit clearly more points than `count`."""
        wanted = max(_CLEARLY_MORE * count + 1, _FEWEST_SHARE * len(self.view.xyz))
        if wanted > len(self.view.xyz):
            return False
        rough = self._sample(self.problem.posterior, 0.0, ROUGH)
        if rough is not None and rough[1].sum() >= wanted:
            return True
        return self.free is not None and bool(self.free.inliers.sum() >= wanted)

    @cached_property
    def free(self) -> Resection | None:
        """The view's free matrix, if it has one."""
        with suppress(CameraDecompError):
            return resect_view(replace(self.view, usable=np.ones(len(self.view.xyz), dtype=bool)))
        return None

    def _time(self, by_pose: Array, inliers: Mask) -> None:
        """Measure the points' motion, as soon as there is a pose to do it by."""
        if self._motion is not None and np.count_nonzero(inliers) > _FEWEST_SHARE * len(inliers):
            motion, self._motion, was = self._motion, None, self.problem
            observation = motion.moving(was.observation, self._stamp, by_pose, inliers)
            self.problem = Problem(observation, was.posterior, was.noise)

    def _starts(
        self, posterior: Posterior, skewed: bool
    ) -> Iterator[tuple[Pose, Mask, float, Iterate]]:
        """The paper's decomposition of the free matrix, then samples of three points."""
        gate, count, lens = self.view.gate, len(self.view.xyz), posterior.model.lens
        loose, few = posterior.focal_sigma > LOOSE, count < FEWEST_TO_TRIM
        if (loose or skewed) and (free := self.free) is not None and not free.focal_is_loose:
            if free.camera.mirrored != (lens.K.item(4) < 0):
                return
            if lens.model != EQUIDISTANT:
                goal = replace(lens, K=free.camera.K).terms - lens.terms
                pose = Pose.at(self.view.origin, free.camera.R, free.camera.center)
                which = SKEW if skewed else 0
                yield pose, free.inliers, gate, _moved(posterior, which, goal.item(which))
        tight = None if loose else self._sample(posterior, 0.0, 1.0)
        if tight is not None:
            yield *tight, gate, posterior.at_mean
        for way in (0, -1, 1) if loose else (0,):
            zoom = way * min(2 * posterior.focal_sigma, math.log(2))
            rough = self._sample(posterior, zoom, ROUGH)
            if rough is None or rough[1].sum() < _FEWEST_SHARE * count:
                return
            if tight is None or few or rough[1].sum() > _CLEARLY_MORE * tight[1].sum():
                yield *rough, ROUGH * gate, _moved(posterior, 0, zoom)
            if few and not rough[1].all():  # a few noisy clicks may all be right
                yield rough[0], np.ones(count, dtype=bool), ROUGH * gate, _moved(posterior, 0, zoom)

    def _sample(self, posterior: Posterior, zoom: float, gates: float) -> tuple[Pose, Mask] | None:
        lens = posterior.model.lens
        key = lens.terms.tobytes(), lens.model, zoom
        if (key, gates) not in self._samples:
            self._samples[key, gates] = None
            with suppress(*NO_FIT):
                if key not in self._samplers:
                    zoomed = lens.moved(zoom * (np.arange(CAMERA) < 2))
                    self._samplers[key] = Sampler(self.view, zoomed)
                self._samples[key, gates] = self._samplers[key].pose(gates)
        return self._samples[key, gates]


def is_blind(fit: Fit) -> bool:
    """Whether the model fits the view closely, and the focal length is still too loose for a pose.

    More work on this frame could only give another pose that is withheld.
    """
    close = fit.squared_error < fit.count * fit.problem.observation.pixel**2
    return close and _is_unsurprising(fit) and fit.focal_sigma > LOOSE_FOCAL


def _is_unsurprising(fit: Fit) -> bool:
    """Each of the model's unknowns that a view tells is expected to add 1 to its chi-square."""
    return fit.prior_chi_square < _UNSURPRISING + fit.absorbed - 6


def _moved(posterior: Posterior, which: int, offset: float) -> Iterate:
    """With one unknown moved by `offset`, and those that go with it."""
    if not (offset and posterior.covariance[which, which]):
        return posterior.at_mean
    pull = np.zeros(len(posterior.covariance))
    pull[which] = offset / posterior.covariance[which, which]
    return posterior.pulled(pull)


def better(one: Fit | None, other: Fit | None) -> Fit | None:
    if one is None or other is None:
        return one or other
    return other if cost(other) < cost(one) else one


def cost(fit: Fit) -> float:
    """-2 log of a fit's evidence, at its own noise. An outlier may have fallen anywhere."""
    observation, explained = fit.problem.observation, 2 * fit.count - 6
    spare = max(2 * fit.count - fit.absorbed, 0.5)
    variance = fit.squared_error / spare + (_FINEST_PX * observation.pixel) ** 2 * (
        1 + _FEW_SPARE / spare
    )
    anywhere = (2 * len(observation) - explained) * math.log(_area(observation.uv)) / 2
    near = explained * math.log(2 * math.pi * variance) + spare
    return 2 * anywhere + near + fit.prior_chi_square + fit.occam()


def _area(uv: Array) -> float:
    """The area over which wrong matches could fall."""
    ordered, skip = np.sort(uv, axis=0), len(uv) // 10
    wide, high = (ordered[-1 - skip] - ordered[skip]).tolist()
    return max(wide * high, max(wide, high) ** 2 / 10, 1e-300) * (1.5 if skip else 1.0)


def _by_chance(fit: Fit) -> bool:
    """Whether pixels that had nothing to do with their points could agree as well."""
    total, count = len(fit.inliers), fit.count
    reach = 2 * math.pi * fit.squared_error / count / _area(fit.problem.observation.uv)
    choices = math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)
    samples, spare = 3 * math.log(count) * (count > 5), max(count - fit.absorbed / 2, 1.0)
    return choices + samples + spare * math.log(reach + 1e-300) > _BY_CHANCE
