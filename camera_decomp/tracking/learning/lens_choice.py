"""Which lens the keyframes speak for: a given calibration, or one of several that are learned."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation import lenses
from ...estimation.hypotheses import Rival, cost_of_odds, cover
from ...estimation.lenses import FISHEYE_COST, Sensor
from ...estimation.model import LENS, ROWS, Pose, Prior
from ...estimation.solver import Solution
from ...geometry.arrays import Array
from ...geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens

WRONG_COST = 30.0  # of a calibration's being wrong; chance gains it once in 2,000, with nine terms
MATTERS = 0.015  # a share of the range, or half as many radians; less is left to the covariance
_UNUSUAL_COST = cost_of_odds(2.5e-3)  # of a picture that was squeezed or cropped
# Relative sigmas of the focal length. Under the first, a plane's views have one lens that fits, and
# under the second, views in depth. The others bear out a calibration that views have disproved, and
# one that only looks wrong.
_FIRM_FLAT, _FIRM, _RESTORES, _CONFIRMS = 0.01, 0.05, 0.012, 0.03
_FEW_FLAT_VIEWS = 5  # fewer can fit a second lens, however firm the first one looks
_STAYING = 0.5  # the cost that a rival must gain, so that twins do not take turns
_MISFIT_PX, _MISFIT_INFLATION = 0.4, 10.0  # a residual that an unusual lens might cut
_RECAST_POINTS = 60  # plenty for the five terms of another model
_FAR_OFF_CENTRE = 0.2  # of the width or the height
_MOST_TANGENTIAL = 0.12  # the shift that it gives a corner of the image, as a share of its radius


class LensChoice(NamedTuple):
    """Attributes:
    calibration: the lens that is held, or that would be if the views bore it out.
    inherited: whether the prior holds what earlier views taught, which another prior would lose.
    disproved: whether views have spoken against the calibration, so that it takes more to return.
    """

    sensor: Sensor
    calibration: Lens | None
    inherited: bool
    disproved: bool

    def starts(self, solution: Solution) -> list[tuple[Lens, Prior]]:
        """The other lenses that are worth solving from."""
        sensor, lens, views = self.sensor, solution.model.lens, solution.views
        held, sigma = solution.prior.held[0], math.sqrt(abs(solution.covariance.item(0)))
        if held and solution.if_freed(LENS)[0] * solution.inflation < WRONG_COST / 2:
            return []
        kind, uv = lenses.learnable(lens.model), views.uv[:: len(views.uv) // _RECAST_POINTS + 1]
        other = PLUMB_BOB if kind == EQUIDISTANT else EQUIDISTANT
        usual, changed = (sensor.ordinary(lens, model)[1] for model in (kind, other))
        same = lens if lens.model == kind else lenses.recast(lens, kind, uv)
        starts = [(same, usual)] * bool(held)
        few = views.flat and len(views.counts) < _FEW_FLAT_VIEWS and not self.inherited
        if held or few or kind == EQUIDISTANT or sensor.may_be_fisheye(lens, sigma, views.uv):
            starts.append((lenses.recast(lens, other, uv), changed))
        if held or not self.inherited:
            if not held and (few or sigma > (_FIRM_FLAT if views.flat else _FIRM)):
                starts += [(sensor.centred(lens, zoom, kind), usual) for zoom in (0.5, 2.0)]
            if other == EQUIDISTANT and sensor.is_wide(lens) and (held or sigma > _FIRM_FLAT):
                starts.append((sensor.centred(lens, 1.0, other), changed))
            offset = (lens.terms - usual.mean[:ROWS])[:4]
            odd = offset @ np.linalg.solve(usual.covariance[:4, :4], offset) > _UNUSUAL_COST
            misfits = solution.variances.mean() > _MISFIT_PX**2
            if odd or (misfits and solution.inflation > _MISFIT_INFLATION):
                starts.append((same, sensor.unusual(lens)[1]))
        starts = [(new, solution.prior.with_lens(prior)) for new, prior in starts]
        if not held and self.calibration is not None and sigma < self._bears_out:
            starts.append((self.calibration, holding(self.calibration, solution.prior)))
        return starts

    @property
    def _bears_out(self) -> float:
        return _RESTORES if self.disproved else _CONFIRMS

    def choose(self, present: Solution, others: list[Solution]) -> Solution:
        """The likeliest, with a covariance that covers the rest."""
        every = [present, *others]
        learned = [solution for solution in every if not solution.prior.held[0]]
        if not learned:
            return present
        # A lens that bends to fit a warped board leaves the least correlation, and proves nothing.
        correlation = sorted(every, key=lambda s: s.inflation)[(len(every) - 1) // 2].correlation
        costs = {s: s.cost(correlation) + self._prior_cost(s, s is present) for s in learned}
        best = min(learned, key=costs.__getitem__)
        for held in (solution for solution in every if solution.prior.held[0]):
            gain = held.cost(correlation) - best.cost(correlation)
            gap = pose_gap(held.poses, best.poses)
            if held is present:
                # The learned lens's own error makes a gap too, and is no reason to prefer it.
                own = 2 * math.sqrt(abs(best.covariance.item(0)))
                if not (gain > WRONG_COST and gap > math.hypot(MATTERS, own)):
                    return held
            elif not gap > MATTERS / 2:  # half, so that the choice does not flap
                return held
        rivals = (Rival(costs[s] - costs[best], _gap(s, best)) for s in learned if s is not best)
        return replace(best, covariance=cover(best.covariance, rivals))

    def _prior_cost(self, solution: Solution, present: bool) -> float:
        """More programs can use an ordinary lens's model, and the present one needs no change."""
        lens, inherited = solution.model.lens, present and self.inherited
        cost = _UNUSUAL_COST * (is_unusual(solution.prior) and not inherited)
        if lens.model == EQUIDISTANT:  # plumb_bob can follow one only so far, then goes astray
            cost += -FISHEYE_COST / 3 if self.sensor.is_wide(lens) else FISHEYE_COST
        return cost - present * (2 * FISHEYE_COST if inherited else _STAYING)


def _gap(rival: Solution, best: Solution) -> Array:
    gap = rival.model.vector - best.model.vector
    gap[4:9] *= rival.model.lens.model == best.model.lens.model
    return gap


def pose_gap(some: Pose, others: Pose) -> float:
    """The RMS gap between two poses of each of some views, in the units of MATTERS."""
    (R, t), (other_R, other_t) = (
        (np.reshape(R, (-1, 3, 3)), np.reshape(t, (-1, 1, 3))) for R, t in (some, others)
    )
    shifts = ((t @ R - other_t @ other_R) ** 2).sum(axis=(1, 2)) / (t * t).sum(axis=(1, 2))
    turns = np.abs(3 - (R * other_R).sum(axis=(1, 2)))
    return math.sqrt(max(shifts.mean(), turns.mean() / 4))


def is_unusual(prior: Prior) -> bool:
    """Whether it allows for pixels that are far from square."""
    return bool(prior.covariance[1, 1] > 1.02 * prior.covariance[0, 0])


def holding(calibration: Lens, prior: Prior) -> Prior:
    """`prior`, with the lens held at a calibration. Its spread there serves only to test it."""
    return prior.with_lens(lenses.around(calibration, lenses.swap(calibration))).holding(LENS, True)


def implausibility(lens: Lens, image_size: tuple[int, int]) -> str | None:
    """What is wrong with a calibration on its face, if anything."""
    fx, _, cx, _, fy, cy = lens.K.ravel().tolist()[:6]
    width, height = image_size
    if max(abs(cx / width - 0.5), abs(cy / height - 0.5)) > _FAR_OFF_CENTRE:
        return (
            f"its principal point ({cx:.0f}, {cy:.0f}) is far from the middle of a "
            f"{width}x{height} image (made for another size, or cropped with no ROI?)"
        )
    corner = math.hypot(width / fx, height / fy) / 2
    if lens.model != EQUIDISTANT and 3 * corner * math.hypot(*lens.D[2:4]) > _MOST_TANGENTIAL:
        return "its tangential terms are beyond any real lens (a fisheye's, under the wrong model?)"
    return None
