"""How noisy the frames are, within each and between them."""

from ..geometry.view import View

_ASSUMED_PX, _ASSUMED_WEIGHT = 0.5, 3.0
_MOST_WEIGHT = 20.0  # degrees of freedom that the past counts for, so that a change shows at once
_MEMORY, _SCATTER_MEMORY = 0.9, 0.98


class Noise:
    """Blends a frame's own residual with those of recent frames."""

    def __init__(self) -> None:
        self._squared_error = 0.0
        self._freedom = 0.0

    def variance(
        self, view: View, count: int, squared_error: float = 0, freedom: float = 0
    ) -> float:
        """The variance of one pixel coordinate, for `count` points with this residual."""
        if self._freedom > _ASSUMED_WEIGHT:
            usual, weight = self._squared_error / self._freedom, min(self._freedom, _MOST_WEIGHT)
        else:
            usual, weight = (_ASSUMED_PX * view.pixel) ** 2, _ASSUMED_WEIGHT
        total = freedom + weight
        # Widened as Student's t is, since a variance from few residuals is itself unsure.
        variance = (squared_error + weight * usual) / total * (1 + 2 / total)
        # A fit absorbs most of the error of a handful of points, so they cannot vouch for less.
        return max(variance, (view.pixel * max(1.2 / count, 0.01)) ** 2)

    def record(self, squared_error: float, freedom: float) -> None:
        self._squared_error = _MEMORY * self._squared_error + squared_error
        self._freedom = _MEMORY * self._freedom + freedom


class Scatter:
    """How much more the frames disagree about the lens than their noise accounts for.

    Real pixel errors are not independent: a bowed target or a restless autofocus moves all of a
    frame's points alike. That hides in the residuals, and shows only between frames.
    """

    def __init__(self) -> None:
        self._chi_square = self._freedom = 0.0

    def record(self, chi_square: float, freedom: float) -> None:
        self._chi_square = _SCATTER_MEMORY * self._chi_square + chi_square
        self._freedom = _SCATTER_MEMORY * self._freedom + freedom

    @property
    def excess(self) -> float:
        """The factor for the lens's covariance: 1 unless the scatter is beyond chance."""
        expected = self._freedom + 3 * (2 * self._freedom) ** 0.5
        return self._chi_square / self._freedom if self._chi_square > expected > 0 else 1.0
