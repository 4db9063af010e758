"""How much solving each frame may do. It goes by count, so that a bag gives the live poses."""

# All in Review.step_cost, which is about microseconds.
_PEAK_PER_S, _STEADY_PER_S = 270_000.0, 80_000.0
_MOST_SAVED = 80_000.0  # about one review with its rivals, which is then done at the peak rate
_AMPLE = 50_000.0  # enough to try every lens within one frame, as between photographs
_GAPS_S = 1 / 30, 4 / 3  # the least and the most that a frame counts for


class Budget:
    """A step that overdraws one frame's share is paid for by the next frames."""

    def __init__(self) -> None:
        self._share, self._saved = 0.0, 0.0

    def next_frame(self, gap_s: float, pressing: bool) -> None:
        """Work that is not `pressing`, as in a walk past tag after tag, soon slows down."""
        gap_s = min(max(gap_s, _GAPS_S[0]), _GAPS_S[1])
        self._share = min(self._share, 0.0) + _PEAK_PER_S * gap_s
        self._saved = min(self._saved, _MOST_SAVED) + _STEADY_PER_S * gap_s
        if pressing:
            self._saved = max(self._saved, self._share)

    def spend(self, cost: float) -> None:
        self._share, self._saved = self._share - cost, self._saved - cost

    @property
    def left(self) -> bool:
        return self._share > 0 and self._saved > 0

    @property
    def ample(self) -> bool:
        return self._share > _AMPLE
