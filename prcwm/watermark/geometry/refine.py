"""Promising poses from a coarse search, and their refinement.

The coarse search takes a code's `score_poses`, which is cheap. Here its `screen` takes over,
which costs a hundred times more and sees fainter marks.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prcwm.prc.code import Code
from prcwm.prc.observation import Observation
from prcwm.watermark.geometry.dense import DenseReading
from prcwm.watermark.geometry.pose import FULL_TURN, Pose

_CLEAR = 10.0
_RESCORED = 64
_ROUNDS = 4
# Left, top, right and bottom: a shift each way, a zoom, and each edge alone.
_NUDGES = np.vstack([[[1, 0, 1, 0], [0, 1, 0, 1], [-1, -1, 1, 1]], np.eye(4, dtype=int)])


@dataclass(frozen=True)
class Candidate:
    pose: Pose
    reading: DenseReading
    evidence: float  # about the log likelihood ratio of the mark being there
    odds: float  # log prior: minus the log of the number of poses like it
    code: int = 0  # which of the codes fits best, once that is known

    @classmethod
    def from_z(
        cls, pose: Pose, reading: DenseReading, z: float, poses_like_it: float
    ) -> "Candidate":
        return cls(pose, reading, max(float(z), 0) ** 2 / 2, -float(np.log(poses_like_it)))


def best_candidates(
    groups: Iterable[list[Candidate]], codes: Sequence[Code], count: int
) -> Iterator[Candidate]:
    """The best candidates of all groups, and at once any that is too good to be luck."""
    candidates = []
    for group in groups:
        candidates += group
        if clear := [
            candidate
            for candidate in _ranked(group)[:1]
            if candidate.evidence + candidate.odds > _CLEAR
        ]:
            yield from _refined(clear, codes, 1)
    yield from _refined(candidates, codes, count)


def _refined(candidates: Iterable[Candidate], codes: Sequence[Code], count: int) -> list[Candidate]:
    """Climb from the best candidates to the nearest pixel, and keep `count` distinct ones."""
    rescored = []
    for candidate in _ranked(candidates)[:_RESCORED]:
        (seen,) = _observations(candidate, [candidate.pose])
        evidence, index = max((code.screen(seen), i) for i, code in enumerate(codes))
        rescored.append(replace(candidate, evidence=evidence, code=index))
    climbed = _ranked(
        _climb(candidate, codes[candidate.code]) for candidate in _ranked(rescored)[: 2 * count]
    )
    distinct: dict[Pose, Candidate] = {}
    for candidate in climbed:
        distinct.setdefault(candidate.pose, candidate)
    return list(distinct.values())[:count]


def _ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(
        candidates, key=lambda candidate: candidate.evidence + candidate.odds, reverse=True
    )


def _observations(candidate: Candidate, poses: Sequence[Pose]) -> list[Observation]:
    samples = candidate.reading.sample(poses).T.astype(np.float32, order="C")
    return [Observation(row[None, None]) for row in samples]


def _climb(candidate: Candidate, code: Code) -> Candidate:
    for _ in range(_ROUNDS):
        poses = [candidate.pose, *filter(Pose.weight, _neighbours(candidate.pose))]
        scores = [code.screen(seen) for seen in _observations(candidate, poses)]
        candidate = replace(candidate, pose=poses[int(np.argmax(scores))], evidence=max(scores))
        if candidate.pose == poses[0]:
            break
    return candidate


def _neighbours(pose: Pose) -> list[Pose]:
    if pose.angle:
        turns = [replace(pose, angle=(pose.angle + step) % FULL_TURN) for step in (-2, -1, 1, 2)]
        return turns + _nudged(pose, _NUDGES[:3], (-1, 1))
    return _nudged(pose, _NUDGES[:3], (-1, 1)) + _nudged(pose, _NUDGES[3:], (-2, -1, 1, 2))


def _nudged(pose: Pose, nudges: np.ndarray, steps: Sequence[int]) -> list[Pose]:
    boxes = (pose.box + step * nudge for nudge in nudges for step in steps)
    return [replace(pose, box=tuple(box.tolist())) for box in boxes]
