"""Why a frame may not fit the model. Each cause frees some unknowns, and has its odds."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ...estimation import lenses
from ...estimation.hypotheses import DROPPED, cost_of_odds
from ...estimation.model import CAMERA, SKEW, Prior, block
from ...estimation.parts import PartPrior, default_sigmas, independent
from ...estimation.posterior import Posterior
from ...geometry.arrays import Array
from .fit import Fit
from .flips import Flip

# Of each cause in any one frame. A frame that strays is within what real lenses and targets do.
_ODDS = {"stray": 2.5e-3, "zoom": 1e-4, "skew": 1e-4, "part": 1e-5, "lens": 1e-6}
_KNOCKED, _STRAYED = 8.0, 0.03  # how far a part goes, in the sigmas of its drawing
_SKEWED_RAD, _STRAYED_RAD = 0.2, 0.0007
_MOST_SUSPECTS = 3  # of a map's many tags, those that are tried as knocked


class Cause(NamedTuple):
    """`kind` is one of _ODDS; `part` is the id of a part that moved."""

    kind: str
    part: int = -1

    @property
    def cost(self) -> float:
        return cost_of_odds(_ODDS[self.kind])


STRAY, ZOOM, SKEWED, NEW_LENS = map(Cause, ("stray", "zoom", "skew", "lens"))


class Hypothesis(NamedTuple):
    """A frame's fit under the model as it stands, or with a `cause` freed.

    Attributes:
        prior: the one that the fit was made under, where the cause is a wholly new lens.
        flip: the fit's other pose, where the view is flat.
    """

    fit: Fit
    cost: float = 0.0
    cause: Cause | None = None
    prior: Prior | None = None
    flip: Flip | None = None


@lru_cache(256)
def knock(part: PartPrior, sigmas: float = _KNOCKED) -> Array:
    """The covariance of a part's terms after it has been knocked."""
    shift, turn = np.maximum(default_sigmas(part.radius), part.sigmas).tolist()
    return independent(turn, shift, shift / 8, turn / 5, len(part.mean)) * sigmas**2


def freedom(posterior: Posterior, cause: Cause) -> Array:
    """The covariance that a cause adds to a posterior."""
    model, extra = posterior.model, np.zeros_like(posterior.covariance)
    if cause == STRAY:
        extra[:CAMERA, :CAMERA], extra[SKEW, SKEW] = lenses.stray(model.lens), _STRAYED_RAD**2
        for slot, part in enumerate(model.parts.each):
            own = block(model.parts, slot)
            extra[own, own] = knock(part, _STRAYED)
        # A shutter that is held global may yet roll, which would otherwise pass for a skew.
        extra += posterior.consider[:, :2] @ posterior.consider[:, :2].T
    elif cause.kind == "part":
        slot = int(model.parts.ids.searchsorted(cause.part))
        extra[block(model.parts, slot), block(model.parts, slot)] = knock(model.parts.each[slot])
    elif cause == SKEWED:
        extra[SKEW, SKEW] = _SKEWED_RAD**2
    else:
        extra[:CAMERA, :CAMERA] = (lenses.zoom if cause == ZOOM else lenses.swap)(model.lens)
    return extra


@lru_cache(16)  # frame after frame is held against one posterior
def freed(posterior: Posterior, *causes: Cause) -> Posterior:
    """Whatever the cause, the rest may stray as well."""
    return posterior.widened(reduce(np.add, (freedom(posterior, c) for c in (STRAY, *causes))))


def small_changes(fit: Fit) -> list[Hypothesis]:
    """The causes that a fit's own linearisation speaks for, with its cost taken as 0."""
    posterior, usual = fit.problem.posterior, fit.problem.variances(fit.count)
    if not _is_odd(fit, usual.own, usual.effective):
        return []
    knocks = [Cause("part", part) for part in suspects(fit)]
    loosest = fit.under(freed(posterior, SKEWED, NEW_LENS, *knocks), usual.effective)
    # Blur raises the noise too, so it is measured in what no cause could explain.
    left = loosest.variances
    variance = max(usual.effective * left.own / usual.own, left.effective)
    if fit.chi_square(variance) - loosest.chi_square(variance) < DROPPED:
        return []
    plain = fit.under(posterior, variance)
    strayed = plain.under(freed(posterior), variance)
    least = _cost(strayed) - _cost(plain)
    found = [Hypothesis(strayed, least + STRAY.cost, STRAY)]
    for cause in (ZOOM, SKEWED, NEW_LENS, *knocks):
        cost = least + cause.cost + _cost_of_freeing(strayed, posterior, cause)
        if cost < DROPPED:
            found.append(Hypothesis(plain.under(freed(posterior, cause), variance), cost, cause))
    return [each for each in found if each.cost < DROPPED]


def _cost(fit: Fit) -> float:
    """Equation (6) of docs/method.md, without the odds."""
    return fit.chi_square(fit.variance) + fit.occam()


def _cost_of_freeing(fit: Fit, posterior: Posterior, cause: Cause) -> float:
    """How that changes when a `cause` is freed too, found from the cause's few unknowns alone."""
    extra = freedom(posterior, cause)
    few = extra.diagonal().nonzero()[0]
    extra, steps = extra[few[:, None], few], posterior.following[:, few]
    whole = np.eye(len(few)) + (steps.T @ fit.kept) @ (fit.information @ steps) @ extra
    pull = fit.pull @ steps
    return float(np.linalg.slogdet(whole)[1] - pull @ extra @ np.linalg.solve(whole, pull))


def _is_odd(fit: Fit, own: float, effective: float) -> bool:
    """A quick test that most frames pass: of the smooth residual, the rough one, and the zoom."""
    smooth = fit.residual.smooth / effective + fit.prior_chi_square - fit.residual.smooth_freedom
    zoom, weight = fit.asked_zoom
    return max(smooth, zoom**2 * weight * fit.variance / effective) > DROPPED - 2 or (
        fit.variances.own > 2 * own
    )


def suspects(fit: Fit) -> list[int]:
    """The ids of the parts that a frame pulls hardest."""
    pulls = fit.pull[CAMERA:] ** 2 / (fit.information.diagonal()[CAMERA:] + 1e-300)
    parts = fit.problem.posterior.model.parts
    hardest = np.argsort(-pulls.reshape(-1, parts.width)[:, :6].sum(axis=1))[:_MOST_SUSPECTS]
    return sorted(parts.ids[hardest].tolist())
