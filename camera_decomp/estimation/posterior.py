"""The model with its covariance, as each frame is held against it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..geometry.arrays import Array
from ..geometry.linear import inverse_within
from .model import CAMERA, SHUTTER, Model, Prior, block
from .parts import TERMS, Mounting, Part, Parts


class Stance:
    """A model that lies `offset`, which is the covariance times `pull`, from a posterior's mean.

    That form allows for unknowns that are held. Frame after frame is linearised at one stance.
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
    unsure: how far the vector would move if a shutter that is held global turned out to roll. It
        widens a pose's covariance, and never moves the pose.
    learned: whether views went into it, whose errors a later frame may share.
    """

    model: Model
    covariance: Array
    unsure: Array
    learned: bool = False
    _shown: dict[bytes, "Posterior"] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def before_views(cls, model: Model, prior: Prior) -> "Posterior":
        _, information, free = prior.on(model.parts)
        covariance = inverse_within(information, free)
        unsure = np.zeros((len(free), 2))
        unsure[SHUTTER] = prior.held[SHUTTER].all() * np.sqrt(prior.covariance[SHUTTER, SHUTTER])
        return cls(model, covariance, unsure)

    @property
    def focal_sigma(self) -> float:
        """As a share of the focal length."""
        return math.sqrt(abs(self.covariance.item(0)))

    @cached_property
    def readout_sigma_s(self) -> float:
        return math.sqrt(
            abs(self.covariance[SHUTTER, SHUTTER].trace()) + self.unsure[SHUTTER].max() ** 2
        )

    @cached_property
    def at_mean(self) -> Stance:
        return Stance(self.model, *np.zeros((2, len(self.covariance))))

    def pulled(self, pull: Array) -> Stance:
        offset = self.covariance @ pull
        return Stance(self.model.moved(offset), pull, offset)

    def widened(self, covariance: Array) -> "Posterior":
        return replace(self, covariance=self.covariance + covariance)

    def showing(self, parts: list[Part]) -> "Posterior":
        """Of the camera and these parts alone. Those that are new come with their priors."""
        shown = Parts(parts)
        slots = self.model.parts.slots(shown.ids)
        starts = np.where(slots >= 0, CAMERA + TERMS * slots, -TERMS)
        source = np.concatenate([np.arange(CAMERA), (starts[:, None] + np.arange(TERMS)).ravel()])
        known = source >= 0
        source = source * known
        covariance = self.covariance[np.ix_(source, source)] * np.outer(known, known)
        for slot in np.flatnonzero(slots < 0).tolist():
            covariance[block(slot), block(slot)] = shown.each[slot].covariance
        model = self.model.with_parts(shown)
        return Posterior(model, covariance, self.unsure[source] * known[:, None], self.learned)

    def of_known(self, ids: Array) -> "Posterior | None":
        """`showing` the parts of points with these ids, or None if one is new."""
        key = ids.tobytes()
        if key not in self._shown:
            slots = self.model.parts.slots(np.unique(ids[ids >= 0]))
            if (slots < 0).any():
                return None
            # Frame after frame shows the same parts, if not quite the same points.
            was = next(iter(self._shown.values()), None)
            if was is None or not np.array_equal(was.model.parts.ids, self.model.parts.ids[slots]):
                was = self.showing([self.model.parts.each[slot] for slot in slots])
            self._shown.clear()
            self._shown[key] = was
        return self._shown[key]
