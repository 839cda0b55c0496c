"""The verdict on one view: what its decoding found, and what the originals' known noise adds."""

import math
from collections.abc import Iterator
from dataclasses import replace

from prcwm.prc import known_noise
from prcwm.prc.detect import Budget
from prcwm.prc.verdict import Verdict
from prcwm.watermark.geometry.view import View
from prcwm.watermark.originals.candidates import Candidate, Proposer
from prcwm.watermark.originals.catalogue import Original
from prcwm.watermark.originals.look import EXTENTS, Floats, look_of

# Two latents of one decodable key are not independent, so an image can lean towards the wrong
# original. Its own shows at least as much as decoding does, and the wrong one far less.
_LEAST_SHARE_OF_DECODED = 0.5


def with_original(
    decoded: Verdict, proposer: Proposer, view: View, leanings: Floats, fpr: float, share: float
) -> Verdict:
    """`decoded`, or a verdict that names the original. Each original pays 1/N of `share`."""
    budget = Budget([], fpr, math.log(share) - math.log(proposer.count))
    log10_p = decoded.log10_p
    for candidate in _candidates(proposer, view, leanings, decoded):
        original = proposer.original(candidate)
        noise = proposer.noise(candidate)
        if original is None or noise is None:
            continue
        if known_noise.agreement(leanings, noise) < known_noise.LEAST_AGREEMENT:
            continue
        evidence = known_noise.log_evidence(leanings, noise)
        own_log10_p = budget.log10_p(evidence)
        if not budget.clears(evidence):
            log10_p = min(log10_p, own_log10_p)
        elif not _contradicts(decoded, original, own_log10_p):
            return _naming(original, own_log10_p, decoded)
    return replace(decoded, log10_p=log10_p)


def _candidates(
    proposer: Proposer, view: View, leanings: Floats, decoded: Verdict
) -> Iterator[Candidate]:
    """The likest first, so that its look decides between two originals of the same noise."""
    canvas = view.pose.canvas
    looks = {extent: look_of(view, extent) for extent in EXTENTS}

    def likeness(candidate: Candidate) -> float:
        return sum(candidate.likeness_to(look, extent) for extent, look in looks.items())

    found = [each for extent in EXTENTS for each in proposer.by_look(view, extent)]
    found += proposer.by_noise(leanings, canvas)
    yield from sorted(dict.fromkeys(found), key=likeness, reverse=True)
    if decoded.message is not None:
        yield from proposer.by_message(decoded.message, canvas)


def _contradicts(decoded: Verdict, original: Original, log10_p: float) -> bool:
    if not decoded.watermarked:
        return False
    messages = {decoded.message, original.message} - {None}
    is_far_weaker = -log10_p < _LEAST_SHARE_OF_DECODED * -decoded.log10_p
    return decoded.key_id != original.key.id or len(messages) > 1 or is_far_weaker


def _naming(original: Original, log10_p: float, decoded: Verdict) -> Verdict:
    return Verdict(
        watermarked=True,
        log10_p=min(log10_p, decoded.log10_p),
        message=original.message or decoded.message,
        key_id=original.key.id,
        authenticated=True if original.key.parameters.authenticates else None,
        origin_id=original.id,
        origin_source=original.source,
    )
