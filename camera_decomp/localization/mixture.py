"""The few hypotheses that are kept, and the one pose and covariance that stand for them all."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..estimation.hypotheses import DROPPED, Rival, cover
from ..geometry.arrays import Array
from ..geometry.linear import outer, solve
from ..geometry.rotations import vector_from_rotation
from . import twists
from .branching import TIE, WINS, offspring
from .faults import KNOCK, LENS_CHANGE, MOVED, SLIP
from .frames import RigFrame
from .hypothesis import RobotHypothesis
from .motion import Displacement
from .odometry import Odometer
from .priors import rig_drift
from .relocation import flip
from .state import POSE
from .update import Innovation, step_size
from .window import MOST_NODES

MOST_HYPOTHESES = 6
_ALIKE = 2.0  # the chi-square between two poses that one Gaussian holds
# Relinearising has a budget, in keyframes times solver steps. Each frame adds _EARNED to it, up to
# _MOST_SAVED. A solver step costs _OVERHEAD more than its keyframes.
_EARNED, _MOST_SAVED, _OVERHEAD = 12.0, 6000.0, 20
_STALE_RIG_RAD, _STALE_POSE_RAD = 0.02, 0.3  # after such steps, the derivatives are out of date
# A window with this few keyframes is solved at every frame, or the filter grows overconfident.
_YOUNG = 16
# A rival's wider spread is covered out to this many of its sigmas.
_REACH_SIGMAS = 1.5
_CURVED_SIGMAS = 3.0  # how far along its arc the pose's error is still to be covered


class Mixture:
    """`hypotheses` are in the order of their costs. `skews` are as the best last solved them."""

    def __init__(self) -> None:
        self.hypotheses: list[RobotHypothesis] = []
        self.skews: dict[int, tuple[float, float]] = {}
        self._frames, self._saved = 0, _MOST_SAVED

    def take(self, frame: RigFrame, odometer: Odometer) -> Innovation | None:
        """Update every hypothesis. Returns the best one's innovation, if noise can be learned."""
        self._frames, self._saved = self._frames + 1, min(self._saved + _EARNED, _MOST_SAVED)
        families, staked = [], {part for each in self.hypotheses for part in each.staked}
        for parent in (each for old in self.hypotheses for each in old.slipping_or_not(frame)):
            try:
                families.append((parent, offspring(parent, frame, self._frames, staked)))
            except np.linalg.LinAlgError:
                continue
        # A quad that is left out as moved costs what it costs the best of those that use it.
        paid = [min(h.cost for h in f.hypotheses) - p.cost for p, f in families if not f.tied]
        share = min(paid, default=0.0) / frame.seen.size
        self.keep(
            [
                replace(each, cost=each.cost + family.tied * share) if family.tied else each
                for _, family in families
                for each in family.hypotheses
            ]
        )
        self._relinearise(odometer)
        return families[0][1].lesson if families else None

    def keep(self, hypotheses: list[RobotHypothesis]) -> None:
        kept: list[RobotHypothesis] = []
        finite = sorted((h for h in hypotheses if math.isfinite(h.cost)), key=lambda h: h.cost)
        for each in sorted(_pinned(_with_slip_pinned(finite)), key=lambda h: h.cost):
            if kept and (each.cost > kept[0].cost + DROPPED or len(kept) == MOST_HYPOTHESES):
                break
            twin = next((k for k, other in enumerate(kept) if _alike(other, each)), None)
            if twin is None:
                kept.append(each)
            elif each.unmapped < kept[twin].unmapped and each.cost < kept[twin].cost + WINS:
                kept[twin] = replace(each, cost=kept[twin].cost)  # the part did no harm after all
        self.hypotheses = kept

    def _relinearise(self, odometer: Odometer) -> None:
        """Solve all the hypotheses' windows at once, so that their costs stay comparable."""
        some = self.hypotheses
        stale = any(map(_is_stale, some)) and self._saved > 0
        if stale or any(each.window.is_full for each in some):
            self.keep([new for h in some for new in self._solved(h, odometer, h is some[0])])

    def _solved(
        self, old: RobotHypothesis, odometer: Odometer, best: bool
    ) -> list[RobotHypothesis]:
        count, found = len(old.window.nodes), []
        new = replace(old, solved=old.state.vector, solved_nodes=count, unsolved_rad=0.0)
        solved = old.window.solved(old.state.vector, odometer) if count > 1 else None
        self._saved -= (count + _OVERHEAD) * (solved.steps if solved else 8)
        if solved is not None:
            change = 0.0 if math.isnan(old.window_cost) else solved.cost - old.window_cost
            new = replace(new, state=solved.state, window=solved.window, solved=solved.state.vector)
            new = replace(new, cost=old.cost + change, window_cost=solved.cost)
            if best:
                self.skews.update(solved.skews)
            if len(old.fitted) == 1 and count.bit_length() > old.solved_nodes.bit_length():
                found = self._flipped(new, odometer)
        if new.window.is_full:
            window = new.window.trimmed(new.state)
            window, parts = window.aged(rig_drift(new.state)), window.prior.parts
            kept = [
                k for k, f in enumerate(new.bank.faults) if f.kind != MOVED or f.subject in parts
            ]
            bank = new.bank.only(kept)
            new = replace(
                new,
                state=new.state.only(parts),
                window=window,
                bank=bank._replace(signatures=bank.signatures[new.state.rows_with(parts)]),
                window_cost=math.nan,
                solved_nodes=len(window.nodes),
                fitted={part: stamp for part, stamp in new.fitted.items() if part in parts},
            )
        return [new, *found]

    def _flipped(self, own: RobotHypothesis, odometer: Odometer) -> list[RobotHypothesis]:
        """Try a flat part's other pose, while that part is the only one that has been seen."""
        window = own.window
        seen = next((node.seen for node in reversed(window.nodes) if node.seen is not None), None)
        if seen is None or window.nodes[0].seen is None:
            return []
        motion = flip(seen.pivots[0], seen.arms[0], own.state.pose[:3, 3], own.up)
        nodes = tuple(node._replace(pose=motion @ node.pose) for node in window.nodes)
        prior = replace(window.prior, pose=motion @ window.prior.pose)
        solved = window._replace(prior=prior, nodes=nodes).solved(own.state.vector, odometer)
        self._saved -= (len(nodes) + _OVERHEAD) * (solved.steps if solved else 8)
        if solved is None:
            return []
        cost, other = own.cost + solved.cost - own.window_cost, own.restarted(solved.state)
        other = replace(other, window=solved.window, solved_nodes=len(nodes))
        return [replace(other, cost=cost, window_cost=solved.cost, solved=solved.state.vector)]

    def pose_after(
        self, motion: Displacement, start: float, seconds: float, lone: bool
    ) -> tuple[Array, Array]:
        """The best one's map_from_base, and a covariance of position and turn that covers all.

        `motion` took `seconds`, from the last keyframe at the time `start`. A map of one `lone`
        part is that part, so it cannot have moved.
        """
        rivals, least = [], self.hypotheses[0].cost
        for number, each in enumerate(self.hypotheses):
            pose, twist_covariance, F = each.state.pose_after(each.slipping(motion, start, seconds))
            to_map = in_map(pose)
            covariance = to_map @ _with_curvature(twist_covariance) @ to_map.T
            if number == 0:
                best, own, gap = pose, covariance, np.zeros(POSE)
            else:
                turn = vector_from_rotation(pose[:3, :3] @ best[:3, :3].T)
                gap = np.append(pose[:3, 3] - best[:3, 3], turn)
                rivals += _rivals(each.cost - least, gap, covariance - own)
            for excess, twist in each.pending if lone else each.doubts:
                rivals.append(Rival(each.cost - least + excess, gap + to_map @ F[:, :POSE] @ twist))
        return best, cover(own, rivals)


def _rivals(excess: float, gap: Array, widening: Array) -> list[Rival]:
    """One for a hypothesis's mean, and one for each axis along which it is the looser."""
    variances, axes = np.linalg.eigh(widening)
    reaches = (axes * np.sqrt(_REACH_SIGMAS**2 * variances.clip(0))).T[variances > 0]
    return [Rival(excess, each) for each in (gap, *reaches)]


def _pinned(hypotheses: list[RobotHypothesis]) -> Iterator[RobotHypothesis]:
    """Tie the cost of a hypothesis that blames a part to that of the best which trusts it.

    One part cannot show whether it or the robot moved, so the tie holds until another is seen.
    """
    lost = min((each.cost for each in hypotheses if not each.disputed), default=0.0) + DROPPED
    for each in hypotheses:
        disputed = each.disputed
        costs = [h.cost for h in hypotheses if (h.staked - h.disputed) & disputed and h.cost < lost]
        yield replace(each, cost=min(costs) + each.tie) if costs else each


def _with_slip_pinned(ranked: list[RobotHypothesis]) -> list[RobotHypothesis]:
    """Where the best blames a camera for one part's misfit, keep the best slip just behind it.

    One part cannot rule a slip out, whose true course may be unlike any that was tried.
    """
    staked = [each for each in ranked if len(each.staked) == 1 and not each.disputed]
    if not staked or (fault := staked[0].last_event).kind not in (KNOCK, LENS_CHANGE):
        return ranked
    for rival in staked:
        if rival.last_event.kind == SLIP and fault not in rival.events.values():
            held = replace(rival, cost=min(rival.cost, staked[0].cost + TIE))
            return [held if each is rival else each for each in ranked]
    return ranked


def in_map(pose: Array) -> Array:
    """(6, 6): from the base's twist to its shift along, and then its turn about, the map's axes."""
    to_map = np.zeros((POSE, POSE))
    to_map[:3, 3:] = to_map[3:, :3] = pose[:3, :3]
    return to_map


def _with_curvature(covariance: Array) -> Array:
    """An error of heading swings the base along an arc, which leaves the straight line."""
    axis = int(covariance.diagonal()[:3].argmax())
    swing = covariance[axis] / math.sqrt(covariance[axis, axis])
    widened = covariance.copy()
    widened[3:, 3:] += outer(_CURVED_SIGMAS / 2 * twists.cross(swing[:3], swing[3:]))
    return widened


def _alike(one: RobotHypothesis, other: RobotHypothesis) -> bool:
    """Whether the second adds nothing to the first."""
    a, b, rig = one.state, other.state, one.state.rig_size
    gap = twists.log(twists.inverted(a.pose) @ b.pose)
    if any(gap @ solve(s.covariance[:POSE, :POSE].copy(), gap) > _ALIKE for s in (a, b)):
        return False
    variances = np.minimum(*(s.covariance.diagonal()[POSE : POSE + rig] for s in (a, b)))
    return bool(((a.vector[:rig] - b.vector[:rig]) ** 2 <= _ALIKE * variances + 1e-18).all())


def _is_stale(each: RobotHypothesis) -> bool:
    count, rig = len(each.window.nodes), each.state.rig_size
    if each.solved is None or each.unsolved_rad > _STALE_POSE_RAD or count <= _YOUNG:
        return count > each.solved_nodes or each.unsolved_rad > _STALE_POSE_RAD
    if count.bit_length() > each.solved_nodes.bit_length() and count < MOST_NODES // 2:
        return True
    step = np.append(np.zeros(POSE), each.state.vector[:rig] - each.solved[:rig])
    return step_size(each.state, step) > _STALE_RIG_RAD
