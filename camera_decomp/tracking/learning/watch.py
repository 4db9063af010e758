"""Deciding from frame after frame that something has changed. One frame never does."""

import math
from collections import Counter, deque

import numpy as np

from ...estimation.posterior import Posterior
from ...geometry.arrays import Array, Mask
from ..frame.changes import HINT, NEW_LENS, SPARSE, ZOOM, Cause, Evidence, Examination
from ..frame.hunt import Finding

_PATIENCE = 5  # frames that must agree
NEW_FOCUS, WRONG_FOCAL = 0.006, 0.025  # drifts that count, for a learned lens and a calibration
_DOUBT_SIGMAS, _DRIFT_SIGMAS = 2.7, 4.2


class Watch:
    """`drift` is the share by which recent frames doubt the focal length, or 0."""

    def __init__(self, shutter_is_learned: bool) -> None:
        self.drift, self._shutter_is_learned = 0.0, shutter_is_learned
        self._suspects, self._recent, self._focus = Suspects(), Recent(), FocalDrift()
        self._repeats, self._fitted = Repeats(), np.zeros(0)

    def add(self, found: Finding, pool: bool, calibrated: bool) -> Cause | None:
        """The change that the frames agree on, if any. Unless `pool`, each must show it alone."""
        if not self._may_witness(found):
            return None
        cause = self._suspects.add(found.cause, found.gross)
        if found.examined is None:
            return cause
        self._repeats.add(
            found.fit.problem.observation.keys, found.examined.errors, found.fit.inliers
        )
        if not pool:
            return None
        least = WRONG_FOCAL if calibrated else NEW_FOCUS
        share, sigmas = self._focus.add(found.examined.evidence, self._repeats, least)
        self.drift = share if sigmas > _DOUBT_SIGMAS else 0.0
        cause = self._recent.add(found.examined, self._repeats)
        if cause is not None and (cause != NEW_LENS or self._shutter_is_learned):
            return cause
        return ZOOM if abs(share) > least and sigmas > _DRIFT_SIGMAS else None

    def _may_witness(self, found: Finding) -> bool:
        """A sparse view speaks of the lens only if these very points fitted a moment ago."""
        keys = found.fit.problem.observation.keys
        if len(keys) >= SPARSE or (found.examined is not None and found.examined.hint is None):
            self._fitted = keys
            return True
        of_part = found.cause is not None and found.cause.kind == "part"
        return of_part or found.gross or bool(np.isin(keys, self._fitted).all())


class Repeats:
    """A detector makes much the same error at a point in frame after frame, which pooling must not
    mistake for a change."""

    def __init__(self) -> None:
        self._frames: deque[tuple[Array, Array, Mask]] = deque(maxlen=8)
        self._share, self._age = 1.0, 3

    def add(self, keys: Array, errors: Array, inliers: Mask) -> None:
        self._frames.append((keys, errors, inliers))
        self._age += 1

    @property
    def share(self) -> float:
        """How much of a pixel's variance the latest frames have in common."""
        if self._age >= 3:
            keys, errors, inliers = map(np.concatenate, zip(*self._frames))
            points, errors = np.unique(keys[inliers], return_inverse=True)[1], errors[inliers]
            counts, squares = np.bincount(points), float(np.vdot(errors, errors))
            sums = sum(float((np.bincount(points, column) ** 2).sum()) for column in errors.T)
            pairs, self._age = float(counts @ (counts - 1)), 0
            if pairs and squares:
                share = (sums - squares) / pairs / (squares / len(errors))
                self._share = min(max(share - 1 / math.sqrt(pairs), 0.0), 1.0)
        return self._share


class Recent:
    """The same test on the latest frames together, for a change that no one of them shows."""

    _MEMORY, _EVERY = 0.85, 5

    def __init__(self) -> None:
        self._sum: Evidence | None = None
        self._frames, self._weight = 0, 0.0

    def add(self, examined: Examination, repeats: Repeats) -> Cause | None:
        evidence, was = examined.evidence, self._sum
        if examined.gain > HINT:  # no one frame may carry the sum
            evidence = evidence.scaled(HINT / examined.gain)
        posterior, information, gradient = evidence
        if was is None or (was.posterior is not posterior and not _alike(was.posterior, posterior)):
            self._frames, self._weight = 0, 0.0
        else:
            past = was.gradient
            if was.posterior is not posterior:
                past = past - was.information @ (
                    posterior.model.vector - was.posterior.model.vector
                )
            information = information + self._MEMORY * was.information
            gradient = gradient + self._MEMORY * past
        self._sum = Evidence(posterior, information, gradient)
        self._frames, self._weight = self._frames + 1, 1 + self._MEMORY * self._weight
        if self._frames < _PATIENCE or self._frames % self._EVERY:
            return None
        if self._sum.likeliest() is None:
            return None
        return self._sum.scaled(1 / (1 + repeats.share * (self._weight - 1))).likeliest()


def _alike(one: Posterior, other: Posterior) -> bool:
    """Whether two beliefs' vectors mean the same."""
    same_lens = one.model.lens.model == other.model.lens.model
    return same_lens and np.array_equal(one.model.parts.pivots, other.model.parts.pivots)


class Suspects:
    """The causes of the latest frames."""

    def __init__(self) -> None:
        self._causes: deque[Cause | None] = deque(maxlen=_PATIENCE + 2)
        self._run = 0

    def add(self, cause: Cause | None, gross: bool) -> Cause | None:
        """The cause that the frames agree on, if any. A `gross` frame had no fit without it."""
        self._causes.append(cause)
        self._run = self._run + 1 if cause == NEW_LENS else 0
        if cause is None:
            return None
        agreed, votes = Counter(self._causes).most_common(1)[0]
        # A shaken shutter that is not being learned can pass for another lens, though not for long.
        if (
            agreed != cause
            or votes < _PATIENCE
            or (cause == NEW_LENS and not gross and self._run < 20)
        ):
            return None
        self._causes.clear()
        self._run = 0
        return cause


class FocalDrift:
    """Pools recent frames, to find a change of focus that is within the slack, and still counts."""

    # A short memory gets many more tries at a false alarm, so its sigmas count for less.
    _MEMORIES, _WORTHS, _LAG = (0.8, 0.96), (0.8, 1.0), 60

    def __init__(self) -> None:
        self._sums = [[0.0] * 5 for _ in self._MEMORIES]
        self._scatter, self._frames = 1.0, 0
        self._waiting: deque[float] = deque()

    def add(self, evidence: Evidence, repeats: Repeats, least: float) -> tuple[float, float]:
        """The relative change of focal length that the frames ask for, and it in sigmas.

        `least` is the smallest change that matters.
        """
        along = evidence.information[0] + evidence.information[1]
        pull = evidence.gradient.item(0) + evidence.gradient.item(1)
        weight = along.item(0) + along.item(1)
        if not weight > 1e-6:
            return 0.0, 0.0
        believed = math.sqrt(abs(along @ evidence.posterior.covariance @ along))
        # No frame may ask for so much that it alone could carry the sums past `least`.
        limit = max(4 * math.sqrt(weight + believed**2), 2.5 * least * weight)
        new = min(max(pull, -limit), limit), weight, believed, math.sqrt(weight), weight
        self._frames, best = self._frames + 1, (0.0, 0.0)
        for sums, memory, worth in zip(self._sums, self._MEMORIES, self._WORTHS):
            sums[4] *= memory
            sums[:] = [memory * total + term for total, term in zip(sums, new)]
            pulls, weights, model, alike, apart = sums
            variance = model**2 + apart
            if pulls**2 > 4 * variance:
                variance += repeats.share * (alike**2 - apart)
            best = max(best, (worth * abs(pulls) / math.sqrt(variance), pulls / weights))
        # Errors in a map return for as long as its tags are in view, and show only here.
        sigmas = best[0] / math.sqrt(max(self._scatter / 1.5, 1.0))
        self._waiting.append(min(best[0], 8.0) ** 2)
        if len(self._waiting) > self._LAG:  # so that a real drift cannot excuse itself
            weight = 1 / min(self._frames - self._LAG + 20, 400)
            self._scatter += weight * (self._waiting.popleft() - self._scatter)
        return (best[1], sigmas) if self._frames >= _PATIENCE else (0.0, 0.0)
