"""Which points a free matrix keeps, judged against the noise that they themselves show."""

import math
from typing import NamedTuple

import numpy as np

from . import dlt
from .arrays import Array, Mask
from .consensus import LEAST_SHARE, no_consensus, reselect, squared_errors
from .errors import AffineCameraError, SingularMatrixError, UndecidedError
from .hypotheses import NOISE_IS_KNOWN, SAMPLE_SIZE, evidence, likely_inliers, nearness, spread_px
from .view import View

UNDETERMINED = (np.linalg.LinAlgError, SingularMatrixError, AffineCameraError)

_ALWAYS_KEPT_PX = 3.0  # room for the lens distortion that a matrix cannot follow
_FALSE_BLAME = 0.005  # the chance that a set of good points loses one
_MANY = 20  # from here a median measures the noise, and no one point can bend the fit
_FEW = 11  # up to here, each point is left out in turn
_CONVINCING = 12.0  # the evidence that a part of the points needs; all of them need half as much
_NOISIEST = 0.4  # of the pixels' spread
_RIVAL_ODDS = math.log(30)
_USUAL_SHAPE_ERROR = 0.02  # of a fit to few points: in delta, and in the ratio of fy to fx


class Choice(NamedTuple):
    fit: dlt.FreeFit
    inliers: Mask
    evidence: float


def choose(view: View) -> tuple[Choice, list[Choice]]:
    """The best-supported fit, and other choices of points that cannot be ruled out beside it."""
    total, spread = len(view.xyz), spread_px(view.uv)
    everything = np.ones(total, dtype=bool)
    P = dlt.linear_fit(view.xyz, view.uv)
    errors = squared_errors(P, view.xyz, view.uv)
    is_close = errors.max() < (view.gate if total >= _MANY else _ALWAYS_KEPT_PX * view.pixel) ** 2
    search = _Search(view, spread)
    if is_close or total < _MANY:
        search.settle(everything, P)
    if not (is_close and search.settled) and total > SAMPLE_SIZE + 1:
        for odds, inliers in likely_inliers(view, 1 if total > 2 * _MANY else 3):
            if odds > _CONVINCING / 3:
                search.settle(inliers)
        is_plain = any(choice.inliers.sum() >= _MANY for choice in search.settled)
        if total >= _MANY and not is_plain and np.median(errors) < spread**2 / 2:
            search.settle(everything, P)
    if SAMPLE_SIZE < total <= _FEW and not (is_close and search.kept_everything()):
        for inliers in ~np.eye(total, dtype=bool):
            if search.fit(inliers) and total > SAMPLE_SIZE + 1:
                search.settle(inliers)
    return search.verdict()


class _Search:
    """Fits of one view, each to another set of its points."""

    def __init__(self, view: View, spread: float) -> None:
        self._view, self._spread = view, spread
        self._fits: dict[bytes, Choice | None] = {}
        self._affine: AffineCameraError | None = None
        self.settled: list[Choice] = []

    def kept_everything(self) -> bool:
        return any(choice.inliers.all() for choice in self.settled)

    def fit(self, inliers: Mask, start: Array | None = None) -> Choice | None:
        """None where these points give no camera that has them all in front of it."""
        view, key = self._view, inliers.tobytes()
        if key not in self._fits:
            self._fits[key] = None
            xyz, uv = view.xyz[inliers], view.uv[inliers]
            try:
                start = dlt.linear_fit(xyz, uv) if start is None else start
                fit = dlt.refine(start, xyz, uv, tolerance=1e-6 * view.pixel)
            except UNDETERMINED as error:
                self._affine = error if isinstance(error, AffineCameraError) else self._affine
                return None
            if (xyz @ fit.P[2, :3] + fit.P[2, 3]).min() > 0:
                odds = evidence(fit.squared_error, len(xyz), len(inliers), self._spread, view.pixel)
                self._fits[key] = Choice(fit, inliers, float(odds))
        return self._fits[key]

    def settle(self, inliers: Mask, start: Array | None = None) -> None:
        """Fit and choose in turn, until the choice stands. If it never does, keep the best."""
        passed: list[Choice] = []
        while len(passed) < 12 and inliers.sum() >= min(SAMPLE_SIZE + 1, len(inliers)):
            choice = self.fit(inliers, start)
            if choice is None or any(choice is earlier for earlier in passed):
                break
            inliers, start = _chosen_again(self._view, choice, self._spread), None
            if np.array_equal(inliers, choice.inliers):
                self.settled.append(choice)
                return
            passed.append(choice)
        if passed:
            self.settled.append(max(passed, key=lambda choice: choice.evidence))

    def verdict(self) -> tuple[Choice, list[Choice]]:
        total = len(self._view.xyz)
        sound = [choice for choice in self.settled if self._is_convincing(choice)]
        fits = [choice for choice in self._fits.values() if choice]
        if not sound:
            if self._affine and not fits:
                raise self._affine
            if SAMPLE_SIZE < total <= _FEW and (near := self._near_misses(fits)):
                left_out = np.any([~choice.inliers for choice in near], axis=0)
                raise UndecidedError(np.flatnonzero(self._view.rows(left_out)).tolist())
            raise no_consensus(self._most_that_agree(fits), total)
        best = max(sound, key=self._odds) if len(sound) > 1 else sound[0]
        return best, self._rivals(best, fits)

    def _rivals(self, best: Choice, fits: list[Choice]) -> list[Choice]:
        total, count = len(best.inliers), int(best.inliers.sum())
        if total == SAMPLE_SIZE + 1:
            # Any six fit, so they show only that the seventh may be what spoils the whole.
            usual = max(self._spread / 50, _ALWAYS_KEPT_PX * self._view.pixel)
            if best.fit.squared_error < 3 * usual**2:
                return []
            return [c for c in fits if c.fit.squared_error < best.fit.squared_error / 30]
        if count == total or count >= _MANY:
            return []
        least = self._odds(best) - _RIVAL_ODDS
        return [
            choice
            for choice in fits
            if (best.inliers & ~choice.inliers).any()
            and (choice.inliers & ~best.inliers).any()
            and self._odds(choice) > least
        ]

    def _odds(self, choice: Choice) -> float:
        """The evidence, less a little for a camera that is out of the ordinary.

        A fit that takes in a wrong point pays with skew, oblong pixels or a far-off principal
        point. The tails are Cauchy's, so this decides only where the residuals cannot.
        """
        camera = choice.fit.camera
        aspect = math.log(abs(camera.K[1, 1] / camera.K[0, 0]))
        offset = math.dist(camera.K[:2, 2], np.median(self._view.uv, axis=0)) / self._spread
        oddness = sum(math.log1p((x / _USUAL_SHAPE_ERROR) ** 2) for x in (aspect, camera.delta))
        odds = choice.evidence - oddness - 1.5 * math.log1p(offset**2) - 3 * camera.mirrored
        if choice.inliers.sum() >= NOISE_IS_KNOWN:
            errors = squared_errors(choice.fit.P, self._view.xyz, self._view.uv)
            odds += nearness(errors[~choice.inliers], self._spread).sum()
        return odds

    def _is_convincing(self, choice: Choice) -> bool:
        """Whether more points agree, and more closely, than chance would bring about."""
        view, total, count = self._view, len(choice.inliers), int(choice.inliers.sum())
        spare, spread, needed = 2 * count - 11, self._spread, _CONVINCING / 2
        if count < total:
            spread, needed = min(spread, spread_px(view.uv[choice.inliers])), _CONVINCING
        odds = choice.evidence + spare * math.log(spread / self._spread)
        is_quiet = choice.fit.squared_error < spare * (_NOISIEST * spread) ** 2
        return (
            is_quiet
            and count >= LEAST_SHARE * total
            and odds > min(needed, (1 + (count < total)) * spare)
        )

    def _near_misses(self, fits: list[Choice]) -> list[Choice]:
        """Fits that look right without one point, but rest on too few to prove it."""
        return [
            choice
            for choice in fits
            if (~choice.inliers).sum() == 1
            and choice.fit.squared_error < (2 * choice.inliers.sum() - 11) * (self._spread / 5) ** 2
        ]

    def _most_that_agree(self, fits: list[Choice]) -> int:
        view = self._view
        errors = (squared_errors(choice.fit.P, view.xyz, view.uv) for choice in fits)
        return max((int((each < view.gate**2).sum()) for each in errors), default=0)


def _chosen_again(view: View, choice: Choice, spread: float) -> Mask:
    """Each point is judged by a fit to the others, since a fit leans towards its own points."""
    fit, inliers, _ = choice
    count, floor = int(inliers.sum()), _ALWAYS_KEPT_PX * view.pixel
    if count == len(inliers) >= _MANY and squared_errors(fit.P, view.xyz, view.uv).max() < floor**2:
        return inliers
    costs = fit.costs(view.xyz, view.uv, inliers, farthest=4 * spread)
    if count >= _MANY:
        return reselect(costs, inliers, 11, floor, math.inf)

    def limit(spare: int) -> float:
        """Of a point's cost over that of the rest, from the F distribution of 2 and `spare`."""
        return (len(inliers) / _FALSE_BLAME) ** (2 / spare) - 1

    spare = 2 * count - 11
    chosen = inliers | (costs < max(limit(spare) * fit.squared_error, floor**2))
    if chosen.sum() == count > SAMPLE_SIZE + 1:
        worst = int(np.where(inliers, costs, -1).argmax())
        rest = fit.squared_error - costs[worst]
        chosen[worst] = costs[worst] < max(limit(spare - 2) * rest, floor**2)
    return chosen
