"""One account of the drive: a Gaussian, the keyframes behind it, and the faults that it grants."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..estimation.hypotheses import cost_of_odds
from ..geometry.arrays import Array
from .faults import KNOCK, LENS_CHANGE, MOVED, SIZES, SLIP, Fault, FaultBank, unchecked_move
from .frames import RigFrame
from .motion import Displacement
from .smoother import RigKeyframe
from .state import PART, POSE, CameraPrior, RobotState
from .update import Update
from .window import KeyframeWindow

CARRIED = "carried"
GAP_S = 0.5  # with no tag for this long, a slip could hide
SLIP_S = 0.7  # a slip that was found may go on for this long
_SLIP_ENDS_COST = cost_of_odds(0.5)
_ONSET_S = 0.4  # between the onsets of slips that are tested while tags are in view
_CAMERA_ONSET_S = 30.0  # a wrong mount or offset may take this long to show
# Distances driven with a tag in view and no fault. After the first, the mounts are known to agree
# with the odometry. After the second, a fault is no longer blamed on the robot's setup.
PROVEN_M, SET_UP_M = 1.5, 6.0
# Blaming a second part within this time counts as a second fault.
_LATELY_S = 20.0
_PASS_S = 5.0  # a part that was out of view for longer is on a new pass
_UNMAPPED = np.array([1.0, 0.3])  # the sigmas of a moved part's position and angle
_KEPT = {(SLIP, True): 2, (SLIP, False): 3, (MOVED, True): 8}  # onsets of a kind; else one


class Event(NamedTuple):
    """A fault that a hypothesis assumes. `size` indexes its priors, from 0 for the slightest."""

    kind: str
    subject: int
    stamp: float
    size: int


_NO_EVENT = Event("", 0, -math.inf, 0)


class Suspicion(NamedTuple):
    """A part that has not fitted in so many `frames` in a row, up to `stamp`."""

    frames: int
    stamp: float


@dataclass(frozen=True, eq=False)
class RobotHypothesis:
    """Attributes:
    cost: -2 log of its odds and evidence. `window_cost` is the window's share; NaN if unknown.
    solved, solved_nodes: the vector and the window's length when it was last linearised.
    unsolved_rad: the filter's steps since.
    fitted: when each of the state's parts last fitted. `cameras` are those that ever did.
    suspects: parts that do not fit.
    unmapped: those whose place on the map is not trusted. They are used where they are found.
    ignored: those of them that were not found near it, and are no longer used.
    moved: the unmapped parts whose move was confirmed by a sighting of another part.
    staked: the parts whose misfit it was made to explain, until another part fits.
    tie: while it disputes a part, how much more it costs than the best rival staked on it.
    slip: until when the last slip may go on, and its covariance.
    events: the latest of each kind and subject.
    calm_m: its longest and its present run of travel with fits and no fault.
    troubles: its severe faults since it was last proven.
    hinted: whether its pose was given, and no part has fitted since.
    up: the map's vertical, if the base was placed level.
    pending: the excess of cost and the pose's twist, for each likely fault that has not won.
    anchor: the part that placed the base, and the map's sigma of its position, while that holds.
    """

    state: RobotState
    window: KeyframeWindow
    bank: FaultBank
    cost: float = 0.0
    window_cost: float = math.nan
    solved: Array | None = None
    solved_nodes: int = 1
    unsolved_rad: float = 0.0
    fitted: dict[int, float] = field(default_factory=dict)
    cameras: frozenset[int] = frozenset()
    suspects: dict[int, Suspicion] = field(default_factory=dict)
    unmapped: frozenset[int] = frozenset()
    ignored: frozenset[int] = frozenset()
    moved: frozenset[int] = frozenset()
    staked: frozenset[int] = frozenset()
    tie: float = 0.0
    slip: tuple[float, Array] | None = None
    events: dict[tuple[str, int], Event] = field(default_factory=dict)
    calm_m: tuple[float, float] = (0.0, 0.0)
    troubles: int = 0
    hinted: bool = False
    up: Array | None = None
    pending: tuple[tuple[float, Array], ...] = ()
    anchor: tuple[int, float] | None = None

    @classmethod
    def at(cls, state: RobotState) -> "RobotHypothesis":
        return cls(state, KeyframeWindow.at(state), FaultBank.empty(state))

    @property
    def last_fit(self) -> float:
        return max(self.fitted.values(), default=-math.inf)

    @property
    def last_event(self) -> Event:
        return max(self.events.values(), key=lambda event: event.stamp, default=_NO_EVENT)

    @property
    def disputed(self) -> set[int]:
        """The parts that it takes to have moved, where no other part has confirmed that yet."""
        suspects = {part for part, suspicion in self.suspects.items() if suspicion.frames > 1}
        return (suspects - self.staked) | (self.unmapped - self.moved)

    @property
    def doubts(self) -> list[tuple[float, Array]]:
        """The faults to allow for: those in `pending`, and a move of the anchor part."""
        return [*self.pending, *(unchecked_move(self.state, *self.anchor) if self.anchor else ())]

    def _anchor_unless(self, part: int) -> tuple[int, float] | None:
        return None if self.anchor and self.anchor[0] == part else self.anchor

    def blames_another(self, part: int, now: float) -> bool:
        """Whether it has lately taken some other part to have moved."""
        event = self.events.get((MOVED, 0))
        return event is not None and event.subject != part and now - event.stamp < _LATELY_S

    def restarted(self, state: RobotState) -> "RobotHypothesis":
        """A copy with this state and an empty window, since the old keyframes do not explain it."""
        window, bank = KeyframeWindow.at(state), FaultBank.empty(state)
        changes = {"window_cost": math.nan, "solved_nodes": 1, "pending": ()}
        return replace(self, state=state, window=window, bank=bank, **changes)  # type: ignore[arg-type]

    def with_camera(self, index: int, prior: CameraPrior) -> "RobotHypothesis":
        state = self.state.with_camera(index, prior)
        if self.state.cameras[index] is not None:
            return replace(self.restarted(state), cameras=self.cameras - {index})
        window = self.window._replace(prior=self.window.prior.with_camera(index, prior))
        return replace(self, state=state, window=window)

    def slipping(self, motion: Displacement, start: float, seconds: float) -> Displacement:
        """`motion`, with what is left of the last slip."""
        if self.slip is None or start >= self.slip[0]:
            return motion
        return motion.loosened(self.slip[1] * min(seconds, self.slip[0] - start) / SLIP_S)

    def slipping_or_not(self, frame: RigFrame) -> list["RobotHypothesis"]:
        """Itself and, if its slip may go on, a copy in which the slip is over.

        A loose motion predicts every frame poorly. Without the copy, a slip that has ended would
        lose to any fault that explains the same jump, however rare.
        """
        start = frame.stamp - frame.seconds
        if self.slip is None or start >= self.slip[0]:
            return [self]
        return [self, replace(self, slip=None, cost=self.cost + _SLIP_ENDS_COST)]

    def predicted(self, frame: RigFrame) -> "RobotHypothesis":
        """At the frame's keyframe, with its parts, and the faults that could begin there."""
        for part in self.unmapped.intersection(frame.parts, self.fitted):
            if frame.stamp - self.fitted[part] > _PASS_S:  # it may have been moved again, or back
                return self.forgetting(part, _UNMAPPED).predicted(frame)
        motion = self.slipping(frame.motion, frame.stamp - frame.seconds, frame.seconds)
        sigmas = frame.sigmas
        if self.unmapped:
            sigmas = np.where(np.isin(frame.parts, [*self.unmapped])[:, None], _UNMAPPED, sigmas)
        state, F = self.state.with_parts(frame.parts, sigmas).after(motion)
        node = RigKeyframe(motion, None, frame.sway, state.pose, frame.stamp, frame.odometry)
        prior = self.window.prior.with_parts(frame.parts, sigmas)
        bank = self.bank.after(F, len(state.covariance))
        if new := self._onsets(frame) if frame.parts else []:
            bank = _thinned(bank.joined(new, state))
        window = KeyframeWindow(prior, (*self.window.nodes, node))
        return replace(self, state=state, window=window, bank=bank)

    def _onsets(self, frame: RigFrame) -> list[Fault]:
        faults, stamp = self.bank.faults, frame.stamp
        tested = {fault.subject for fault in faults if fault.kind == MOVED}
        new = [
            Fault.moved(p, stamp, s) for p, s in zip(frame.parts, frame.sigmas) if p not in tested
        ]
        after_gap = stamp - self.last_fit > GAP_S
        if after_gap or not any(f.kind == SLIP and stamp - f.stamp < _ONSET_S for f in faults):
            floor = frame.up if frame.wheels else None
            new.append(Fault.slip(stamp, after_gap, frame.motion.travel_m, floor))
        own = (f for f in faults if f.kind == KNOCK and f.subject == frame.camera)
        if not any(not f.after_gap and stamp - f.stamp < _CAMERA_ONSET_S for f in own):
            new += Fault.of_camera(
                frame.camera,
                stamp,
                False,
                self.calm_m[0] < SET_UP_M or frame.camera not in self.cameras,
            )
        elif after_gap:
            new += Fault.of_camera(frame.camera, stamp, True)
        return new

    def updated(self, frame: RigFrame, result: Update) -> "RobotHypothesis":
        """Apply a frame's update. The hypothesis must already be `predicted` to that frame."""
        if result.innovation is None:
            return replace(self, cost=self.cost + result.cost)
        seen = frame.seen if result.used.all() else frame.seen.only(result.used)
        *nodes, last = self.window.nodes
        last, parts = last._replace(seen=seen, pose=result.state.pose), seen.parts.tolist()
        calm = frame.stamp - self.last_fit < GAP_S and not self.unmapped.issuperset(parts)
        calm &= self.slip is None or self.slip[0] < frame.stamp
        calm_m = self.calm_m[1] + math.hypot(*frame.motion.T[:3, 3]) * calm
        witnessed = any(part not in self.staked for part in parts)
        back = {p for p in self.moved.intersection(parts) if _is_back(result.state, frame, p)}
        moved = self.unmapped if not self.unmapped.issuperset(parts) else self.moved
        return replace(
            self,
            state=result.state,
            window=KeyframeWindow(self.window.prior, (*nodes, last)),
            bank=self.bank.told(result.innovation) if self.bank.faults else self.bank,
            cost=self.cost + result.cost,
            window_cost=self.window_cost + result.cost - result.stray_cost,
            unsolved_rad=self.unsolved_rad + result.step_rad,
            fitted=self.fitted | dict.fromkeys(parts, frame.stamp),
            cameras=self.cameras | {frame.camera},
            hinted=False,
            suspects={part: s for part, s in self.suspects.items() if part not in parts},
            unmapped=self.unmapped - back,
            moved=moved - back,
            staked=frozenset() if witnessed else self.staked,
            calm_m=(max(self.calm_m[0], calm_m), calm_m),
            troubles=self.troubles * (calm_m < PROVEN_M),
        )

    def granting(
        self, number: int, size: int, now: float, slight: bool = False
    ) -> "RobotHypothesis":
        """A child that assumes the bank's fault `number`, and drops the evidence for the others.

        A part whose move was `slight` is still trusted.
        """
        fault = self.bank.faults[number]
        state, excess = self.bank.granted(number, size, self.state)
        child = replace(self.restarted(state), cost=self.cost + excess)
        if fault.kind == MOVED:
            part, start = fault.subject, POSE + state.place_of(fault.subject)
            prior = self.window.prior.widened(slice(start, start + PART), fault.priors[size])
            child = replace(
                child, window=self.window.without(part, fault.stamp)._replace(prior=prior)
            )
            child = replace(child, anchor=self._anchor_unless(part))
            unmapped, moved = self.unmapped | {part}, self.moved - {part}
            events = self.events | {(MOVED, 0): Event(MOVED, part, now, size)}
            return (
                child if slight else replace(child, unmapped=unmapped, moved=moved, events=events)
            )
        if fault.kind == SLIP:
            window = self.window.loosened(fault.stamp, fault.priors[size]) or child.window
            child = replace(child, window=window, slip=(now + SLIP_S, fault.priors[size]))
        elif fault.from_the_start:
            signature = fault.signature(self.window.prior)
            prior = self.window.prior.widened(
                slice(None), signature @ fault.priors[size] @ signature.T
            )
            child = replace(child, window=self.window._replace(prior=prior), unsolved_rad=math.inf)
        return child.noting(Event(fault.kind, fault.subject, now, size))

    def noting(self, event: Event) -> "RobotHypothesis":
        severe = event.size > 0 and event.kind != LENS_CHANGE
        return replace(
            self,
            events=self.events | {event[:2]: event},
            troubles=self.troubles + severe,
            calm_m=(self.calm_m[0], 0.0),
        )

    def distrusting(self, part: int, now: float) -> "RobotHypothesis":
        """Undo the part's effect on the state, and free its place, without changing the cost."""
        child = self
        for number, fault in enumerate(self.bank.faults):
            if fault[:2] == (MOVED, part):
                child = self.granting(number, SIZES - 1, now)
        return replace(
            child.forgetting(part, _UNMAPPED),
            cost=self.cost,
            unsolved_rad=math.inf,
            events=self.events | {(MOVED, 0): Event(MOVED, part, now, SIZES - 1)},
            troubles=self.troubles + 1,
            calm_m=(self.calm_m[0], 0.0),
            suspects={other: s for other, s in self.suspects.items() if other != part},
            unmapped=self.unmapped | {part},
            moved=self.moved - {part},
        )

    def forgetting(self, part: int, sigmas: Array) -> "RobotHypothesis":
        """With the part where the map has it, to within these sigmas of position and angle."""
        window = self.window.without(part, math.inf)
        return replace(
            self.restarted(self.state.as_mapped(part, sigmas)),
            window=window._replace(prior=window.prior.as_mapped(part, sigmas)),
            solved_nodes=self.solved_nodes,
            anchor=self._anchor_unless(part),
            fitted={other: stamp for other, stamp in self.fitted.items() if other != part},
        )

    def trusting(self, frame: RigFrame, parts: frozenset[int]) -> "RobotHypothesis":
        """Trust the map's places of these `parts` of the frame again."""
        child = self
        for part, sigmas in zip(frame.parts, frame.sigmas):
            child = child.forgetting(part, sigmas) if part in parts else child
        sets = {name: getattr(self, name) - parts for name in ("unmapped", "ignored", "moved")}
        return replace(child, **sets)


def _is_back(state: RobotState, frame: RigFrame, part: int) -> bool:
    """Whether a part that was taken to have moved is surely where the map has it."""
    start, sigmas = state.place_of(part), frame.sigmas[frame.parts.index(part)]
    doubt = np.sqrt(np.abs(state.covariance.diagonal()[POSE + start :][:PART]))
    return Fault.moved(part, 0.0, sigmas).is_slight(np.abs(state.vector[start:][:PART]) + 2 * doubt)


def _thinned(bank: FaultBank) -> FaultBank:
    counts: dict[tuple, int] = {}
    kept = []
    for number, fault in reversed([*enumerate(bank.faults)]):
        key = fault.kind, fault.after_gap, fault.subject * (fault.kind != MOVED)
        counts[key] = counts.get(key, 0) + 1
        if counts[key] <= _KEPT.get(key[:2], 1):
            kept.append(number)
    return bank if len(kept) == len(bank.faults) else bank.only(kept[::-1])
