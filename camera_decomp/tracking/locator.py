"""One frame held against the model: its pose, and the cause if the model does not explain it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.consensus import no_consensus
from ..geometry.errors import CameraDecompError
from ..geometry.lens import EQUIDISTANT, PLUMB_BOB
from ..geometry.resection import Resection, resect_view
from ..geometry.view import View
from . import changes, search
from .belief import Belief
from .changes import NEW_LENS, SKEWED, ZOOM, Cause, Examination
from .fit import Fit, Problem, adjust
from .lenses import Sensor
from .model import CAMERA, LENS, READOUT, SKEW, Pose, Prior
from .noise import Noise
from .search import NO_FIT, by_chance, sample_pose, unlikelihood
from .shutter import Motion
from .sighting import Sighting

_ROUGH = 4.0  # in gates: room for points that are clicked by hand, or for a lens that is far out
_LOOSE = 0.05  # a focal length this unsure is also tried at half and at twice its value
_FISHEYE_PENALTY = 10.0
_FEWEST_TO_BLAME = 12
_GROSS = 25.0  # times the squared error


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
        far = max(_GROSS * fit.squared_error, fit.count * (1.5 * fit.problem.sighting.pixel) ** 2)
        return plain.count < 0.85 * fit.count or plain.squared_error > far


class Locator:
    """Tries the last frame's pose before sampling. That saves time and never changes the answer."""

    def __init__(self, sensor: Sensor, motion: Motion | None) -> None:
        self.noise, self._sensor, self._motion = Noise(), sensor, motion
        self._last: tuple[Array, Array] | None = None
        self._share = 1.0

    def forget(self) -> None:
        self._last = None

    def start_from(self, fit: Fit) -> None:
        self._last = fit.pose.R, fit.pose.center(fit.problem.sighting.origin)

    def remember(self, found: Finding, stamp: float) -> None:
        fit = found.fit
        sighting = fit.problem.sighting
        self.start_from(fit)
        self._share += 0.3 * (fit.count / len(sighting) - self._share)
        self.noise.record((found.examined or fit).residual, sighting.pixel)
        if self._motion is not None:
            self._motion.remember(sighting, stamp, fit.inliers)

    def locate(
        self, view: View, sighting: Sighting, belief: Belief, stamp: float, hold: bool
    ) -> Finding:
        """With `hold`, no cause is looked for. Raises NoConsensusError if no camera fits."""
        if self._motion is not None:
            sighting = self._motion.timed(sighting, stamp, bool(belief.model.readout_s))
        hunt = _Hunt(view, Problem(sighting, belief, self.noise), self._motion, stamp)
        enough = (self._share - 0.12) * len(sighting)
        found = None if self._last is None else hunt.near(Pose.at(view.origin, *self._last))
        if found is None or found.fit.count < max(enough, 0.45 * len(sighting)):
            found = _best(found, hunt.anywhere(hunt.problem.belief))
        # A few points of unknown noise fit any lens a little better, which proves nothing.
        few = len(sighting) < _FEWEST_TO_BLAME and not self.noise.known
        if hold or (few and belief.focal_sigma < _LOOSE):
            if found is None:
                raise no_consensus(0, len(sighting))
            return found
        if found is None or found.fit.count < enough or self._is_poor(found.fit):
            found = self._rescue(hunt, found)
            if found.cause is not None:
                return found
        examined = changes.examine(found.fit)
        if examined.cause is not None:
            with suppress(*NO_FIT):
                freed = hunt.under(_freed(hunt.problem.belief, examined.cause))
                fit = adjust(freed, found.fit.pose, found.fit.inliers, found.gate)
                return Finding(fit, found.gate, examined.cause, found.fit)
        return Finding(found.fit, found.gate, examined=examined)

    def _is_poor(self, fit: Fit) -> bool:
        """Whether a part is lost, or the residual is too large for a linear test to be trusted."""
        usual = self.noise.variances(fit.count, fit.problem.sighting.pixel).effective
        if fit.squared_error > _GROSS * usual * fit.count:
            return True
        return fit.count < len(fit.inliers) and self._share > 0.8 and bool(_lost_parts(fit))

    def _rescue(self, hunt: "_Hunt", plain: Finding | None) -> Finding:
        """The frame fits far worse than is usual, or not at all: does some change explain it?"""
        belief = hunt.problem.belief
        trials: list[tuple[Cause, Belief, Prior | None]] = []
        if plain is not None:
            lost = [Cause("part", part) for part in _lost_parts(plain.fit)[:2]]
            trials += [(cause, _freed(belief, cause), None) for cause in lost]
        count = 0 if plain is None else plain.fit.count
        loose = plain is not None and belief.focal_sigma > _LOOSE
        if loose or count > 0.9 * len(hunt.view.xyz) or hunt.could_explain(count):
            trials += [(cause, _freed(belief, cause), None) for cause in (ZOOM, SKEWED)]
            trials += [(NEW_LENS, *new) for new in self._new_lenses(belief, hunt.free)]
        best, least = plain, np.inf
        if plain is not None:
            least = unlikelihood(plain.fit) - changes.SURPRISING
        for cause, freed, prior in trials:
            if plain is not None and cause.kind == "part":
                found = hunt.adjusted(freed, plain.fit.pose, plain.fit.inliers, plain.gate)
            else:
                found = hunt.anywhere(freed, cause == SKEWED)
            if found is not None:
                fisheye = prior is not None and freed.model.lens.model == EQUIDISTANT
                score = unlikelihood(found.fit) + cause.penalty + fisheye * _FISHEYE_PENALTY
                if score < least and found.fit.count >= 0.95 * count:
                    best = Finding(found.fit, found.gate, cause, plain and plain.fit, prior)
                    least = score
        if best is None:
            raise no_consensus(0, len(hunt.problem.sighting))
        return best

    def _new_lenses(self, belief: Belief, free: Resection | None) -> Iterator[tuple[Belief, Prior]]:
        like = None if free is None else replace(belief.model.lens, K=free.camera.K)
        guesses = [self._sensor.ordinary(like, model) for model in (PLUMB_BOB, EQUIDISTANT)]
        if like is not None and free is not None and not free.focal_is_loose:
            guesses.append(self._sensor.unusual(replace(like, model=PLUMB_BOB)))
        for lens, prior in guesses:
            covariance, unsure = belief.covariance.copy(), belief.unsure.copy()
            covariance[:READOUT] = covariance[:, :READOUT] = unsure[:READOUT] = 0.0
            covariance[LENS, LENS] = prior.covariance[LENS, LENS]
            yield Belief(replace(belief.model, lens=lens), covariance, unsure), prior


class _Hunt:
    """The ways of starting a fit of one frame. Each is worked out once, however often it is used."""

    def __init__(self, view: View, problem: Problem, motion: Motion | None, stamp: float) -> None:
        self.view, self.problem = view, problem
        self._motion, self._stamp = motion, stamp
        self._samples: dict[tuple, tuple[Pose, Mask] | None] = {}

    def under(self, belief: Belief) -> Problem:
        if belief is self.problem.belief:
            return self.problem
        return Problem(self.problem.sighting, belief, self.problem.noise)

    def near(self, last: Pose) -> Finding | None:
        if len(self.view.xyz) >= search.FEWEST_TO_FOLLOW:
            with suppress(*NO_FIT):
                pose, inliers, by_pose = search.follow(self.problem, last, self.view.gate)
                self._time(by_pose, inliers)
                found = self.adjusted(self.problem.belief, pose, inliers, self.view.gate)
                usual = self.problem.noise.variances(len(inliers), self.view.pixel).effective
                if found is not None and found.fit.squared_error < 8 * usual * found.fit.count:
                    return found
        return None

    def anywhere(self, belief: Belief, skewed: bool = False) -> Finding | None:
        best, count = None, len(self.view.xyz)
        for start in self._starts(belief, skewed):
            best = _best(best, self.adjusted(belief, *start))
            if best is not None and best.fit.count > 0.9 * count and best.fit.strain < 15:
                if belief.focal_sigma < _LOOSE or best.fit.covariance.item(0) < 0.02**2:
                    break
        return best

    def adjusted(
        self, belief: Belief, pose: Pose, inliers: Mask, gate: float, pull: Array | None = None
    ) -> Finding | None:
        with suppress(*NO_FIT):
            if self._motion is not None:
                optical = self.problem.mean_xyz @ pose.R.T + pose.t
                self._time(belief.model.lens.project_with_jacobian(optical)[1][:, :, :6], inliers)
            fit = adjust(self.under(belief), pose, inliers, gate, pull)
            return None if by_chance(fit) else Finding(fit, gate)
        return None

    def could_explain(self, count: int) -> bool:
        """Whether any camera is in sight that would fit clearly more points than `count`."""
        rough = self._sample(self.problem.belief, 1.0, _ROUGH)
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
            sighting = motion.moving(was.sighting, self._stamp, by_pose, inliers)
            self.problem = Problem(sighting, was.belief, was.noise)

    def _starts(self, belief: Belief, skewed: bool) -> Iterator[tuple[Pose, Mask, float, Array]]:
        gate, count, lens = self.view.gate, len(self.view.xyz), belief.model.lens
        loose = belief.focal_sigma > _LOOSE
        if (loose or skewed) and (free := self.free) is not None and not free.focal_is_loose:
            if free.camera.mirrored != (lens.K.item(4) < 0):
                return
            if lens.model != EQUIDISTANT:
                goal = replace(lens, K=free.camera.K).terms - lens.terms
                pose = Pose.at(self.view.origin, free.camera.R, free.camera.center)
                which = SKEW if skewed else 0
                yield pose, free.inliers, gate, _pull(belief, which, goal.item(which))
        tight = None if loose else self._sample(belief, 1.0, 1.0)
        if tight is not None:
            yield *tight, gate, _pull(belief, 0, 0.0)
        for sigmas in (0, -1, 1) if loose else (0,):
            zoom = sigmas * min(2 * belief.focal_sigma, 0.7)
            rough = self._sample(belief, np.exp(zoom), _ROUGH)
            if rough is None or rough[1].sum() < 0.3 * count:
                return
            few = count < search.FEWEST_TO_FOLLOW
            if tight is None or few or rough[1].sum() > 1.1 * tight[1].sum():
                yield *rough, _ROUGH * gate, _pull(belief, 0, zoom)
            if few and not rough[1].all():  # a few noisy clicks may all be right
                yield rough[0], np.ones(count, dtype=bool), _ROUGH * gate, _pull(belief, 0, zoom)

    def _sample(self, belief: Belief, zoom: float, widen: float) -> tuple[Pose, Mask] | None:
        lens = belief.model.lens
        key = lens.terms.tobytes(), lens.model, zoom, widen
        if key not in self._samples:
            self._samples[key] = None
            with suppress(*NO_FIT):
                lens = lens.moved(np.log(zoom) * (np.arange(CAMERA) < 2))
                self._samples[key] = sample_pose(self.view, lens, widen)
        return self._samples[key]


def _pull(belief: Belief, which: int, offset: float) -> Array:
    """The pull (see Fit) that moves one unknown by `offset`."""
    pull = np.zeros(len(belief.covariance))
    if offset and belief.covariance[which, which]:
        pull[which] = offset / belief.covariance[which, which]
    return pull


def _freed(belief: Belief, cause: Cause) -> Belief:
    return belief.widened(changes.freedom(belief, cause))


def _best(one: Finding | None, other: Finding | None) -> Finding | None:
    if one is None or other is None:
        return one or other
    return other if unlikelihood(other.fit) < unlikelihood(one.fit) else one


def _lost_parts(fit: Fit) -> list[int]:
    """The ids of the parts of which most points are left out."""
    if fit.problem.mounting is None:
        return []
    slots, ids = fit.problem.mounting.slots + 1, fit.problem.belief.model.parts.ids
    lost = np.bincount(slots, ~fit.inliers) >= np.maximum(0.4 * np.bincount(slots), 2)
    return ids[np.flatnonzero(lost[1:])].tolist()
