"""What a hypothesis becomes after a frame: itself, and a child for each fault that explains it.

One tag cannot say whether it or the robot has moved. So while a single tag is in dispute, the
hypothesis that leaves it out and those that explain it are held at nearly the same cost.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..estimation.hypotheses import DROPPED, cost_of_odds
from ..estimation.least_squares import ROBUST
from ..geometry.linear import solve
from .corners import ROWS
from .faults import KNOCK, LENS_CHANGE, MOVED, SLIP, Fault, FaultScores
from .frames import RigFrame
from .hypothesis import CARRIED, GAP_S, Event, RobotHypothesis, Suspicion
from .motion import loose
from .relocation import UP, relocate
from .state import POSE
from .update import Innovation, Update, update

# The gap in cost at which tied hypotheses are held, so that each covers the other at two sigmas.
TIE = 2.0
# The gap for a hypothesis that needs a second fault, which is the cost of that fault's odds.
_TWO_FAULTS = 10.0
WINS = 6.0  # a fault that lowers the cost by this becomes a hypothesis
_CARRIED_COST = cost_of_odds(1e-3)
# The extra cost of "the robot was carried" after only one frame, which may have misread an id.
_MAYBE_MISREAD = 8.0
_CARRY_S = 1.0  # nobody carries a robot away in less
_DISTRUSTED_AFTER = 3  # frames in a row that do not fit
# Frames between new tries at explaining an ignored part, until it is known to have moved.
_RETRY_EVERY = 8
# The covariance allows for a fault until the evidence against it reaches this cost.
_SPOKEN_FOR = 3.0
# Faults are scored every third frame, and at once if the chi-square per residual passes this.
_SCORED_EVERY, _NOTABLE = 3, 2.0
_NONLINEAR = 400.0  # the cost that iterating may take off a slip
_FAR_OFF_PX = 20.0  # a quad that is further from its place is not merely a poor detection
_ANY_POSE = loose(0.3, 1.0)


class Offspring(NamedTuple):
    """The hypotheses that one parent becomes after a frame.

    `tied` counts the quads that were left out of their costs. `lesson` is the innovation, if the
    noise can be learned from it.
    """

    hypotheses: list[RobotHypothesis]
    tied: int
    lesson: Innovation | None


def offspring(parent: RobotHypothesis, whole: RigFrame, count: int, staked: set[int]) -> Offspring:
    """The parent after this frame, and a child for each fault that would explain the frame.

    `count` is the number of frames so far. `staked` has the parts whose misfit some hypothesis
    already explains.
    """
    disputed = [p for p in whole.parts if p in parent.ignored and p in parent.disputed - staked]
    frame = whole.only([row for row, part in enumerate(whole.parts) if part not in parent.ignored])
    tied, before = whole.seen.size - frame.seen.size, parent.predicted(frame)
    if not frame.parts:
        again = disputed and count % _RETRY_EVERY == 0
        children = _retried(parent, whole, disputed) if again else []
        return Offspring(_tied(before, children, whole, True), tied, None)
    result = update(before.state, frame.seen, frame.sway)
    first = None if tied else result.first
    plain = before.updated(frame, result)
    if result.used.all():
        assert result.innovation is not None
        notable = result.innovation.chi_square > _NOTABLE * len(result.innovation.residuals)
        if (
            notable
            or any(excess < WINS for excess, _ in plain.pending)
            or count % _SCORED_EVERY == 0
        ):
            return Offspring(_after_fit(plain, frame), tied, first and result.innovation)
        return Offspring([plain], tied, first and result.innovation)
    misfits, far_off = _misfits(result, frame)
    lesson = None if far_off else first
    if not misfits:
        return Offspring([plain], tied, lesson)
    family, unpaid = _after_misfit(before, plain, frame, result, misfits)
    return Offspring(family, tied + unpaid, lesson)


def _misfits(result: Update, frame: RigFrame) -> tuple[list[int], bool]:
    """The rows of the quads that are whole but in the wrong place, and whether any is far off."""
    rows, any_far = [], False
    for row in (~result.used).nonzero()[0].tolist():
        own = slice(ROWS * row, ROWS * (row + 1))
        residuals, by_pose = result.first.residuals[own], result.first.H[own, :POSE]
        far = np.abs(residuals).max() * frame.seen.sigmas_px[row] > _FAR_OFF_PX
        far, S = far or not result.in_front[row], result.first.covariance[own, own]
        if far or residuals @ solve(S + by_pose @ _ANY_POSE @ by_pose.T, residuals) < ROBUST:
            rows.append(row)
        any_far |= far
    return rows, any_far


def _after_misfit(
    before: RobotHypothesis,
    plain: RobotHypothesis,
    frame: RigFrame,
    result: Update,
    rows: list[int],
) -> tuple[list[RobotHypothesis], int]:
    stamp, parts = frame.stamp, [frame.parts[row] for row in rows]
    if before.cameras and frame.camera not in before.cameras:  # it is the camera that is in doubt
        return [plain, *_explanations(before, frame, result, parts, None)], 0
    suspects = {p: s for p, s in plain.suspects.items() if stamp - s.stamp < 3 * GAP_S}
    for part in parts:
        suspects[part] = Suspicion(suspects[part].frames + 1 if part in suspects else 1, stamp)
    count, plain = suspects[parts[0]].frames, replace(plain, suspects=suspects)
    may_be_carried = count > 1 or len(parts) > 1 or stamp - before.last_fit > _CARRY_S
    children = _explanations(before, frame, result, parts, rows[0] if may_be_carried else None)
    others = [s for part, s in suspects.items() if part != parts[0] and s.frames > 1]
    if len(parts) > 1 or (others and count > 1) or (parts[0] in before.staked and count > 1):
        return [plain, *children], 0
    children = [c for c in children if c.cost < plain.cost + DROPPED or CARRIED in _new(c, frame)]
    if count > 1:
        plain = replace(plain, cost=plain.cost - result.stray_cost)
    again = before.blames_another(parts[0], stamp)
    if count >= _DISTRUSTED_AFTER and not before.hinted:
        plain = replace(
            _found_again(before, frame, parts[0]), cost=plain.cost + again * _TWO_FAULTS
        )
    borne_out = any(used and p not in before.unmapped for p, used in zip(frame.parts, result.used))
    if count > 1 and borne_out:
        return [plain], 1
    return _tied(plain, children, frame, count > 1, again), int(count > 1)


def _found_again(before: RobotHypothesis, frame: RigFrame, part: int) -> RobotHypothesis:
    """With the part wherever this frame puts it; or ignored, if that is nowhere near."""
    doubting = before.distrusting(part, frame.stamp)
    result = update(doubting.state, frame.seen, frame.sway)
    if not result.used[frame.parts.index(part)]:
        doubting = replace(doubting, ignored=doubting.ignored | {part})
    return doubting.updated(frame, result)


def _retried(parent: RobotHypothesis, frame: RigFrame, parts: list[int]) -> list[RobotHypothesis]:
    before, row = (
        parent.predicted(frame).trusting(frame, frozenset(parts)),
        frame.parts.index(parts[0]),
    )
    return _relocated(before, frame, row, parts)


def _tied(
    plain: RobotHypothesis,
    children: list[RobotHypothesis],
    frame: RigFrame,
    confirmed: bool,
    again: bool = False,
) -> list[RobotHypothesis]:
    """The best child is put just ahead of `plain` if it is the likelier story, or just behind.

    `again` is for a `plain` that has already blamed another part.
    """
    if not children:
        return [plain]
    best = min(children, key=lambda child: child.cost)
    kinds = _new(best, frame)
    excess = _MAYBE_MISREAD if CARRIED in kinds and not (confirmed or frame.lifted) else TIE
    if confirmed and (SLIP in kinds or (CARRIED in kinds and (frame.lifted or plain.hinted))):
        excess = -TIE
    if confirmed and again:
        excess = -_TWO_FAULTS
    children = [replace(child, tie=_TWO_FAULTS) for child in children]  # if they are in a dispute
    shift = plain.cost + excess - best.cost
    plain = replace(plain, tie=-excess) if confirmed else plain
    return [plain, *(replace(c, cost=c.cost + shift) for c in children)]


def _new(child: RobotHypothesis, frame: RigFrame) -> set[str]:
    """The kinds of fault that the child assumed at this frame."""
    return {event.kind for event in child.events.values() if event.stamp == frame.stamp}


def _explanations(
    before: RobotHypothesis, frame: RigFrame, result: Update, parts: list[int], anchor: int | None
) -> list[RobotHypothesis]:
    """The children in which more quads fit. The robot may be relocated by the row `anchor`."""
    children = [] if anchor is None else _relocated(before, frame, anchor, parts)
    if not result.in_front.all():
        return children
    floor = frame.up if frame.wheels else None
    fresh = [Fault.slip(frame.stamp, False, frame.motion.travel_m, floor)]
    fresh += Fault.of_camera(frame.camera, frame.stamp, False)
    before = replace(before, bank=before.bank.joined(fresh, before.state))
    scores, faults = before.bank.told(result.first).scores(), before.bank.faults
    costs = result.first.cost + scores.excess
    for number in _best_of_each(faults, scores):
        fault, slack = faults[number], 2 * DROPPED if faults[number].kind == MOVED else _NONLINEAR
        slight = fault.is_slight(scores.steps[number])
        in_dispute = fault.kind == MOVED and fault.subject in frame.parts and not slight
        in_dispute |= fault.kind != SLIP and bool(before.unmapped - before.moved)
        if in_dispute or costs[number] > min(costs.min(), result.cost) + slack:
            continue
        child = before.granting(number, int(scores.sizes[number]), frame.stamp, slight)
        if len(child.window.nodes) == 1:
            child = replace(child, window=child.window.reopened(before.window.nodes[-1]))
        again = update(child.state, frame.seen, frame.sway)
        if again.used.sum() > result.used.sum():
            children.append(replace(child, staked=frozenset(parts)).updated(frame, again))
    return _beside_the_slip(children, frame)


def _beside_the_slip(children: list[RobotHypothesis], frame: RigFrame) -> list[RobotHypothesis]:
    """A fault of the camera that fits about as well as a slip is not dropped for being rare.

    On a straight path, a change of delay looks just like a slip. Later frames tell them apart.
    """
    slip = min((each.cost for each in children if SLIP in _new(each, frame)), default=math.inf)
    return [
        replace(each, cost=slip + WINS)
        if _new(each, frame) & {KNOCK, LENS_CHANGE} and WINS < each.cost - slip < 2 * DROPPED
        else each
        for each in children
    ]


def _relocated(
    before: RobotHypothesis, frame: RigFrame, row: int, parts: list[int]
) -> list[RobotHypothesis]:
    """Children in which the robot was carried, with and without the parts that were blamed."""
    up, blamed = before.state.pose[:3, :3] @ frame.up, before.unmapped.intersection(frame.parts)
    children = placed(before, frame, row, up)
    if blamed - {frame.parts[row]}:
        children += placed(before.trusting(frame, blamed), frame, row, up)
    if before.hinted:  # it may be tilted by mistake
        children = children or placed(before, frame, row, UP) or placed(before, frame, row, None)
    event, staked = Event(CARRIED, 0, frame.stamp, 1), frozenset(parts)
    return [
        replace(child.noting(event), cost=child.cost + _CARRIED_COST, staked=staked)
        for child in children
    ]


def placed(
    before: RobotHypothesis, frame: RigFrame, row: int, up: np.ndarray | None
) -> list[RobotHypothesis]:
    """Wherever one quad puts the robot. `before` is predicted to the frame."""
    children = []
    for start, result in relocate(before.state, frame, row, up):
        child = before.restarted(start)
        window = child.window.reopened(before.window.nodes[-1])
        child = replace(child, window=window, window_cost=0.0, fitted={}, slip=None, up=up)
        anchor = frame.parts[row], float(frame.sigmas[row][0])
        children.append(replace(child, suspects={}, anchor=anchor).updated(frame, result))
    return children


def _best_of_each(faults: tuple[Fault, ...], scores: FaultScores) -> list[int]:
    best: dict[tuple[str, int], int] = {}
    for number in scores.excess.argsort().tolist():
        best.setdefault(faults[number][:2], number)
    return [*best.values()]


def _after_fit(plain: RobotHypothesis, frame: RigFrame) -> list[RobotHypothesis]:
    """Branch on a fault that several frames show together, although each quad fits."""
    faults, scores = plain.bank.faults, plain.bank.scores()
    excess, order = scores.excess.tolist(), _best_of_each(plain.bank.faults, scores)
    if not order or excess[order[0]] > -WINS:
        pending = tuple(
            (excess[k], plain.bank.signatures[:POSE, 6 * k : 6 * k + 6] @ scores.steps[k])
            for k in order
            if excess[k] < min(faults[k].odds_cost + _SPOKEN_FOR, DROPPED)
        )
        return [replace(plain, pending=pending) if pending or plain.pending else plain]
    winner, least = faults[order[0]], excess[order[0]]
    witnesses = frozenset(part for part, stamp in plain.fitted.items() if stamp >= winner.stamp)
    children = []
    for number in order:
        fault, own = faults[number], excess[number]
        slight = fault.is_slight(scores.steps[number])
        suspected = fault.kind == MOVED and witnesses == {fault.subject} and not slight
        again = fault.kind == MOVED and plain.blames_another(fault.subject, frame.stamp)
        if suspected or (fault.kind == SLIP and len(witnesses) == 1 and own < 0):
            own = min(own, least + (_TWO_FAULTS if again else TIE))
        if own < least + DROPPED:
            child = plain.granting(number, int(scores.sizes[number]), frame.stamp, slight)
            staked = witnesses if len(witnesses) == 1 and not suspected else frozenset()
            tie = -TIE if number == order[0] else TIE
            tie = _TWO_FAULTS if again or not suspected else tie
            children.append(replace(child, cost=plain.cost + own, staked=staked, tie=tie))
    return [replace(plain, bank=plain.bank.only([]), pending=()), *children]
