"""A first lens, from several guesses tried on the busiest corner of the map."""

import math
from typing import Any

import numpy as np

from ..geometry.arrays import Array
from ..geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens
from ..tracking.lenses import Sensor, pinhole
from .mapping import Mapping, UnlinkedError
from .sightings import Sightings

# Focal lengths in widths of the image.
_GUESSES = (
    (PLUMB_BOB, 0.8),
    (PLUMB_BOB, 0.45),
    (PLUMB_BOB, 1.6),
    (PLUMB_BOB, 4),
    (EQUIDISTANT, 0.35),
)
_MOST_SIGHTINGS, _MOST_TAGS, _STEPS = 800, 24, 25
_LOST_PX = 10.0  # what a sighting counts for if it is further out, or was not used
_CLEARLY = 0.05  # a later guess must lower the error by this share


def first_lens(
    seen: Sightings, parts: list[Any], stamps_s: Array, sensor: Sensor, height_px: int, tick: Any
) -> Lens:
    sample = _busiest(seen.in_company())
    best, least = pinhole(_GUESSES[0][1] * sensor.width, sensor.middle), math.inf
    for model, widths in _GUESSES:
        tick()
        guess = pinhole(widths * sensor.width, sensor.middle, model)
        mapping = Mapping(sample, parts, 0, stamps_s, height_px)
        try:
            fit = mapping.start(guess, 0.0, sensor.ordinary(model=model)[1], _STEPS)
        except (np.linalg.LinAlgError, UnlinkedError):
            continue
        lost = np.full(len(sample) - len(fit.seen), _LOST_PX)
        error = np.log(np.append(fit.miss_px, lost).clip(0.01, _LOST_PX)).mean()
        if error < least - _CLEARLY:
            best, least = fit.scene.lens, error
    return best


def _busiest(seen: Sightings) -> Sightings:
    """Some views of the tag that is most often in a crowd, and of those seen most with it."""
    crowd = np.bincount(seen.view)[seen.view] - 1
    chosen = [int(np.bincount(seen.part, crowd).argmax())]
    while len(chosen) < _MOST_TAGS:
        among = np.isin(seen.part, chosen)
        beside = seen.part[np.isin(seen.view, seen.view[among]) & ~among]
        if not len(beside):
            break
        chosen.append(int(np.bincount(beside).argmax()))
    seen = seen.only(np.isin(seen.part, chosen)).in_company()
    return seen.only(seen.view % math.ceil(len(seen) / _MOST_SIGHTINGS) == 0)
