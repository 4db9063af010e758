"""The free matrix as a second opinion on a fit with a lens, which can be good for bad reasons."""

from ..geometry.resection import Resection
from .fit import Fit
from .skew import Skew


def votes_to_beat(fit: Fit) -> float:
    """How many points a free matrix must explain to overrule this fit."""
    near = int((fit.errors_after(fit.step()) < fit.view.gate**2).sum())  # as a free fit counts
    agreeing = max(fit.count, near)
    return max(1.4 * agreeing, agreeing + 6)  # its five spare unknowns buy it a few points


def outvoted(fit: Fit, free: Resection | None) -> bool:
    """One face of a target can fit a wrong lens perfectly, with the rest passing for outliers."""
    return free is not None and int(free.inliers.sum()) >= votes_to_beat(fit)


def hides_skew(fit: Fit, skew: Skew | None, free: Resection | None) -> bool:
    """A lens far off centre can mimic skew, though it leaves a greater residual than skew does."""
    if free is None or free.inliers.sum() < fit.count:
        return False
    raw = Skew.of(free)
    return (
        raw.is_fault
        and fit.squared_error > 4 * raw.variance * (2 * fit.count - 6)
        and (skew is None or abs(skew.delta) < abs(raw.delta) / 2)
    )
