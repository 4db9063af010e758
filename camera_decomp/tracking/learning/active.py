"""Which of the target's parts are being learned. A map may have thousands; a room shows a few."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...estimation.model import block
from ...estimation.observation import Observation
from ...estimation.parts import PartPrior, Parts, default_sigmas
from ...estimation.posterior import Posterior
from ...geometry.arrays import Array, Mask
from ...geometry.linear import mean_row, row_squares

MOST_IN_VIEW, MOST_ACTIVE, _MOST_RESTING = 16, 32, 2048
_FRAMES_ASTRAY = 10  # longer than a blur or a passing hand spoils a part


def nearest_parts(uv: Array, ids: Array) -> Mask:
    """The rows of exact points, and of the MOST_IN_VIEW parts that look largest."""
    names, slots, counts = np.unique(ids, return_inverse=True, return_counts=True)
    squares = sum(np.bincount(slots, c * c) - np.bincount(slots, c) ** 2 / counts for c in uv.T)
    largest = np.argsort(-np.where(names < 0, np.inf, squares), kind="stable")[:MOST_IN_VIEW]
    return np.bincount(largest, minlength=len(names))[slots] > 0


class ActiveParts:
    """`each` of these is in the model. The others rest, with what was learned of each.

    `astray` counts, for each part in view, the frames in a row in which it fitted nowhere.
    """

    def __init__(self) -> None:
        self.each: dict[int, PartPrior] = {}
        self.resting: dict[int, PartPrior] = {}
        self.astray: dict[int, int] = {}
        self._anchored = False

    @property
    def rigid_world(self) -> bool:
        """False once something else says where the world is: exact points, or a map's own file."""
        return not (self._anchored or self.resting)

    def in_view(self, observation: Observation, sigmas: Array | None) -> list[PartPrior]:
        """The parts that an observation shows. `sigmas` (N, 2) are those stated for its points."""
        ids = sorted(i for i in set(observation.parts.tolist()) if i >= 0)
        parts, middles = [], None
        for slot, part_id in enumerate(ids):
            part = self.each.get(part_id) or self.resting.get(part_id)
            if part is None:
                if middles is None:
                    shown = observation.parts == np.array(ids)[:, None]
                    middles = shown @ observation.xyz / shown.sum(axis=1, keepdims=True)
                gaps = np.sort(np.linalg.norm(middles - middles[slot], axis=1))
                stated = np.full(2, np.nan) if sigmas is None else sigmas[shown[slot]][0]
                part = _new(part_id, observation.xyz, shown[slot], gaps[1:2].sum(), stated)
            parts.append(part)
        return parts

    def admit(self, observation: Observation, shown: Parts) -> bool:
        """Take in a keyframe's points, which lie on `shown`. Returns whether any is new."""
        grown = False
        self._anchored |= bool(len(shown) and (observation.parts < 0).any())
        keys: dict[int, set[float]] = defaultdict(set)
        for part_id, key in zip(observation.parts.tolist(), observation.keys.tolist()):
            keys[part_id].add(key)
        for part in shown.each:
            was = self.each.get(part.id)
            if not keys[part.id] <= (was.keys if was else set()):
                points = observation.xyz[observation.parts == part.id]
                known = was or self.resting.pop(part.id, None)
                if known is None:
                    part = PartPrior.drawn(part.id, points, part.sigmas, part.stated)
                self.each[part.id] = known.with_points(points) if known else part
                self._anchored |= part.stated
                grown |= self.each[part.id] is not was
        return grown

    def crowded_by(self, shown: Parts) -> bool:
        return len(self.each.keys() | set(shown.ids.tolist())) > MOST_ACTIVE

    def settle(self, posterior: Posterior, kept: float) -> None:
        """Make what is believed of each part its prior, plus the share `kept` of its drawing's."""
        model = posterior.model
        for slot, part in enumerate(model.parts.each):
            own = block(model.parts, slot)
            mean, covariance = model.vector[own].copy(), posterior.covariance[own, own].copy()
            drawn = PartPrior.drawn(part.id, part.points, part.sigmas).covariance.diagonal()
            count, free = min(len(drawn), len(mean)), part.covariance.diagonal()
            covariance[:count, :count] += kept * np.diag(drawn[:count] * (free[:count] > 0))
            self.each[part.id] = replace(part, mean=mean, covariance=covariance, settled=True)

    def loosen(self, part_id: int, covariance: Array) -> None:
        part = self.each[part_id]
        self.each[part_id] = replace(part, covariance=part.covariance + covariance, settled=True)

    def rest_all_but(self, shown: Parts) -> None:
        for part_id in sorted(self.each.keys() - set(shown.ids.tolist())):
            self.resting[part_id] = self.each.pop(part_id)
        for part_id in list(self.resting)[:-_MOST_RESTING]:
            del self.resting[part_id]

    def datum(
        self, shown: Parts, scale: float, sigmas: Array | None, count: int
    ) -> tuple[float, float]:
        """The variances of a shift and a turn that the parts in view have in common.

        No view can reveal those. A survey's errors are alike in neighbouring tags; and the rigid
        fit of the parts that have been seen is not quite that of all `count`. `scale` is the size
        of the view's spread of points, and `sigmas` (N, 2) are those stated for them.
        """
        if sigmas is not None and len(stated := sigmas[np.isfinite(row_squares(sigmas))]):
            shift, turn = mean_row(stated * stated).tolist()
            return shift, min(turn, shift / scale**2)
        seen = max(len(self.each), len(shown))
        total = max(count, seen + len(self.resting))
        if not len(shown) or total == seen:
            return 0.0, 0.0
        shift, turn = shown.mean_variances
        turn = turn if seen < 3 else min(turn, shift / scale**2)
        share = 1 / seen - 1 / total
        return share * shift, share * turn

    def note_inliers(self, ids: Array, inliers: Mask) -> None:
        out = set(ids[~inliers].tolist()) - {-1}
        lost = out and out - set(ids[inliers].tolist())
        self.astray = {part_id: self.astray.get(part_id, 0) + 1 for part_id in sorted(lost)}

    @property
    def strays(self) -> tuple[int, ...]:
        return tuple(part for part, frames in self.astray.items() if frames >= _FRAMES_ASTRAY)


def _new(part_id: int, xyz: Array, rows: Mask, apart: float, stated: Array) -> PartPrior:
    spread = xyz[rows] if np.count_nonzero(rows) >= 3 else xyz
    usual = default_sigmas(float(np.sqrt(spread.var(axis=0).sum())), apart)
    given = np.isfinite(stated) & (stated >= 0)
    shift, turn = np.where(given, stated, usual).tolist()
    return PartPrior.drawn(part_id, xyz[rows], (shift, turn), bool(given.any()))
