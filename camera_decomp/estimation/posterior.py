"""The model with its covariance, as each frame is held against it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import inverse_within
from .model import CAMERA, SHUTTER, Model, Prior, block
from .parts import Mounting, PartPrior, Parts
from .views import Correlation


class Iterate:
    """A model to linearise at. It lies `offset`, the covariance times `pull`, from the mean.

    That form allows for unknowns that are held. Frame after frame is linearised at the same one.
    """

    def __init__(self, model: Model, pull: Array, offset: Array) -> None:
        self.model, self.pull, self.offset = model, pull, offset
        self._placed: tuple[Mounting, Array, Array] | None = None

    def place(self, mounting: Mounting) -> tuple[Array, Array]:
        """How far (N, 3) points lie from the drawing, and the derivatives by every part's terms."""
        if self._placed is None or self._placed[0] is not mounting:
            moves, by_own = mounting.place(self.model.terms)
            by_all = np.zeros((len(moves), 3, *self.model.terms.shape))
            by_all[np.arange(len(moves)), :, mounting.slots] = by_own
            self._placed = mounting, moves, by_all.reshape(len(moves), 3, -1)
        return self._placed[1:]


@dataclass(frozen=True, eq=False)
class Posterior:
    """Attributes:
    covariance: of the model's vector; zero for what is held.
    consider: (M, C) how far the vector moves for one sigma of each unknown that is allowed for and
        not fitted, such as the readout of a shutter that is held global.
    world: the parts whose rigid fit is the world; None if something else says where that is.
    correlation: of the views that went into it, if any did, whose errors a later frame may share.
    """

    model: Model
    covariance: Array
    consider: Array
    world: Parts | None = None
    correlation: Correlation | None = None
    _shown: dict[bytes, "Posterior"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def before_views(cls, model: Model, prior: Prior) -> "Posterior":
        _, information, free = prior.on(model.parts)
        consider = np.zeros((len(free), 2))
        consider[SHUTTER] = prior.held[SHUTTER].all() * np.sqrt(prior.covariance[SHUTTER, SHUTTER])
        world = model.parts if prior.rigid_world else None
        return cls(model, inverse_within(information, free), consider, world)

    @property
    def focal_sigma(self) -> float:
        """As a share of the focal length."""
        return math.sqrt(abs(self.covariance.item(0)))

    @cached_property
    def readout_sigma_s(self) -> float:
        variances = self.covariance.diagonal()[SHUTTER] + (self.consider[SHUTTER] ** 2).sum(axis=1)
        return math.sqrt(abs(variances.max()))

    @cached_property
    def at_mean(self) -> Iterate:
        return Iterate(self.model, *np.zeros((2, len(self.covariance))))

    def pulled(self, pull: Array) -> Iterate:
        offset = self.covariance @ pull
        return Iterate(self.model.moved(offset), pull, offset)

    @cached_property
    def following(self) -> Array:
        """(M, M): from a change to the vector's step. A world fitted to the parts follows them."""
        world, follow = self.world, np.eye(len(self.covariance))
        if world and (slots := world.slots(self.model.parts.ids)).min(initial=0) >= 0:
            own, there = _matching(self.model.parts, slots, world)
            whole, motion = world.as_a_whole[there], world.rigid_motion[:, there]
            follow[np.ix_(CAMERA + own, CAMERA + own)] -= whole @ motion
        return follow

    def widened(self, covariance: Array) -> "Posterior":
        """After a change of this covariance."""
        change = self.following @ covariance @ self.following.T
        return replace(self, covariance=self.covariance + change)

    def allowing(self, steps: Array) -> "Posterior":
        """With more to `consider`: a step of the vector, or a column for each of several."""
        return replace(self, consider=np.column_stack([self.consider, steps]))

    def showing(self, parts: list[PartPrior]) -> "Posterior":
        """The marginal of the camera and these parts. Those that are new come with their priors."""
        shown = Parts(parts)
        slots = self.model.parts.slots(shown.ids)
        own, there = _matching(shown, slots, self.model.parts)
        source = np.full(CAMERA + shown.width * len(shown), -1)
        source[:CAMERA], source[CAMERA + own] = range(CAMERA), CAMERA + there
        known = source >= 0
        covariance = self.covariance.take(source, 0).take(source, 1)
        covariance[~known] = covariance[:, ~known] = 0.0
        for slot in np.flatnonzero(slots < 0).tolist():
            covariance[block(shown, slot), block(shown, slot)] = shown.each[slot].covariance
        model, consider = self.model.with_parts(shown), self.consider[source] * known[:, None]
        return Posterior(model, covariance, consider, self.world, self.correlation)

    def of_known(self, ids: Array) -> "Posterior | None":
        """`showing` the parts of points with these ids, or None if one is new."""
        key = ids.tobytes()
        if key not in self._shown:
            slots = self.model.parts.slots(np.array(sorted(set(ids[ids >= 0].tolist())), int))
            if (slots < 0).any():
                return None
            # Frame after frame shows the same parts, if not quite the same points.
            was = next(iter(self._shown.values()), None)
            if was is None or not np.array_equal(was.model.parts.ids, self.model.parts.ids[slots]):
                was = self.showing([self.model.parts.each[slot] for slot in slots])
            self._shown.clear()
            self._shown[key] = was
        return self._shown[key]


def _matching(parts: Parts, slots: Array, others: Parts) -> tuple[Array, Array]:
    """Where the terms that both have stand among those of `parts`, and among those of `others`.

    `slots` are the places of the first in the second, or -1.
    """
    span, found = np.arange(min(parts.width, others.width)), np.flatnonzero(slots >= 0)[:, None]
    return (parts.width * found + span).ravel(), (others.width * slots[found] + span).ravel()
