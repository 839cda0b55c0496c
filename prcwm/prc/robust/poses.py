"""The mark's strength under thousands of poses: `decode.growth`, cut short, in 16-bit lanes.

With M the matrix of the edges' soft signs, scaled to unit power at each hidden bit, a pass is

    xₜ₊₁ = M xₜ − xₜ₋₁

with M and its transpose in turn. The last term is Onsager's, as in approximate message passing
(Donoho, Maleki and Montanari, 2009). Under noise |x|² stays level, and a mark makes it grow.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from prcwm.compiled import compiled
from prcwm.prc.code import PoseSamples
from prcwm.prc.gf2 import Bits, Positions
from prcwm.prc.robust.inner import Floats, Graph
from prcwm.prc.xof import random_bits

_LANES = 64  # poses at once: their values then stay in the processor's cache for all the passes
_PASSES = 6  # far fewer than `decode` takes, since the score only ranks poses
_PASSES_IF_FAINT = 10  # where most of the latent is erased, a mark grows more slowly
_SCALE = 16  # a guess's root mean square as an integer, which leaves its sums room in 16 bits
_STARTS = 7  # blocks of poses after which the random starts repeat
_LEAST_HALVED_DEGREE = 96  # a sparser graph shows too little in half of its hidden bits


def score_poses(graph: Graph, pad: Bits, samples: PoseSamples) -> Floats:
    """(K,): roughly standard normal without a mark.

    Every pose has its own random start, so that one unlucky start does not hide a whole peak.
    A guess is scored on half of the hidden bits, which keep half of θ² in a quarter of the edges.
    """
    side = graph.side
    runs = samples.runs
    ends = graph.ends
    if samples.is_guess and graph.degree >= _LEAST_HALVED_DEGREE:
        kept = graph.among_first_half
        side = side // 2
        runs = runs[kept]
        ends = ends.take(kept, axis=1)
        pad = pad[kept]
    squares = samples.power * np.float32(len(pad) / side)
    passes = _PASSES_IF_FAINT if samples.is_faint else _PASSES
    log_growth = _log_growth(samples.values, runs, pad, ends, squares, _starts(side), passes)
    return log_growth * np.float32(np.sqrt(side) / passes)


@lru_cache(maxsize=8)
def _starts(side: int) -> Floats:
    bits = random_bits(_STARTS * side * _LANES, "starts").reshape(_STARTS, side, _LANES)
    return 1 - 2 * bits.astype(np.float32)


@intrinsic
def _add_products(
    _: Any, totals: Any, receivers: Any, values: Any, guess: Any, senders: Any
) -> Any:
    """totals[receivers[e]] += values[e] · guess[senders[e]] for every e, on rows of _LANES.

    Written as vectors for LLVM, because a loop this short spends its time on checks for overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        totals, receivers, values, guess, senders = (
            context.make_array(kind)(context, builder, argument)
            for kind, argument in zip(signature.args, arguments, strict=True)
        )
        small, wide = (ir.VectorType(ir.IntType(bits), _LANES) for bits in (8, 16))

        def row(array: Any, kind: Any, index: Any) -> Any:
            return builder.gep(builder.bitcast(array.data, kind.as_pointer()), [index])

        with cgutils.for_range(builder, receivers.nitems) as loop:
            to, sender = (
                builder.load(builder.gep(a.data, [loop.index])) for a in (receivers, senders)
            )
            value = builder.sext(builder.load(row(values, small, loop.index), align=1), wide)
            product = builder.mul(value, builder.load(row(guess, wide, sender), align=1))
            total = row(totals, wide, to)
            builder.store(builder.add(builder.load(total, align=1), product), total, align=1)

    return types.void(totals, receivers, values, guess, senders), generate


@intrinsic
def _copy_lanes(
    _: Any, block: Any, row: Any, values: Any, start: Any, low: Any, high: Any, bit: Any
) -> Any:
    """block[row, k] = (−1)^bit · values[start + k] for low ≤ k < high, and else 0. Is any not 0?"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, row, _, start, low, high, bit = arguments
        block, values = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        byte = ir.IntType(8)
        lanes = ir.VectorType(byte, _LANES)
        zeros, numbers = lanes([0] * _LANES), lanes(list(range(_LANES)))

        def in_every_lane(number: Any) -> Any:
            first = builder.insert_element(zeros, builder.trunc(number, byte), ir.IntType(32)(0))
            return builder.shuffle_vector(first, zeros, ir.VectorType(ir.IntType(32), _LANES)(None))

        source = builder.bitcast(builder.gep(values.data, [start]), lanes.as_pointer())
        flip = builder.sub(zeros, in_every_lane(bit))
        signed = builder.sub(builder.xor(builder.load(source, align=1), flip), flip)
        from_low = builder.icmp_signed(">=", numbers, in_every_lane(low))
        shown = builder.and_(from_low, builder.icmp_signed("<", numbers, in_every_lane(high)))
        kept = builder.select(shown, signed, zeros)
        builder.store(
            kept, builder.gep(builder.bitcast(block.data, lanes.as_pointer()), [row]), align=1
        )
        mask = builder.bitcast(builder.icmp_signed("!=", kept, zeros), ir.IntType(_LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(block, types.intp, values, *[types.intp] * 4), generate


@compiled
def _log_growth(
    values: NDArray[np.int8],
    runs: NDArray[np.int64],
    pad: Bits,
    all_ends: Positions,
    squares: Floats,
    starts: Floats,
    passes: int,
) -> Floats:
    """`squares` is each pose's sum of squared values at a hidden bit."""
    side, count = starts.shape[1], len(squares)
    growth = np.zeros(count, np.float32)
    block = np.empty((len(pad), _LANES), np.int8)
    ends = np.empty((2, len(pad)), np.int32)  # of the edge in each row of `block`
    guess = np.empty((side, _LANES), np.int16)
    totals = np.empty((side, _LANES), np.int16)
    for base in range(0, count, _LANES):
        width = min(_LANES, count - base)
        rows = _fill(block, ends, values, runs, pad, all_ends, base, width)
        unit = np.zeros(_LANES, np.float32)
        for lane in range(width):
            unit[lane] = 1 / np.sqrt(squares[base + lane] + np.float32(1e-6))
        now = starts[base // _LANES % _STARTS].copy()
        before = np.zeros((side, _LANES), np.float32)
        power = np.ones(_LANES, np.float32)
        for step in range(passes):
            size = (np.sqrt(power) / _SCALE).astype(np.float32)
            _quantise(now, np.float32(1) / size, guess)
            totals[:] = 0
            _add_products(totals, ends[1 - step % 2][:rows], block, guess, ends[step % 2][:rows])
            power = _take_echo_out(totals, size * unit, before)
            now, before = before, now
        for lane in range(width):
            growth[base + lane] = np.log(power[lane])
    return growth


@compiled
def _fill(
    block: NDArray[np.int8],
    ends: Positions,
    values: NDArray[np.int8],
    runs: NDArray[np.int64],
    pad: Bits,
    all_ends: Positions,
    base: int,
    width: int,
) -> int:
    """A row, without the pad, for each position that `width` poses from `base` on show."""
    row = 0
    for p in range(len(pad)):
        low = max(runs[p, 1] - base, 0)
        high = min(runs[p, 2] - base, width)
        if low >= high:
            continue
        start = runs[p, 0] + base
        if 0 <= start <= len(values) - _LANES:
            if not _copy_lanes(block, row, values, start, low, high, pad[p]):
                continue
        else:  # a whole vector would reach past the ends of `values`
            block[row] = 0
            for k in range(low, high):
                block[row, k] = -values[start + k] if pad[p] else values[start + k]
        ends[0, row] = all_ends[0, p]
        ends[1, row] = all_ends[1, p]
        row += 1
    return row


@compiled
def _quantise(now: Floats, scale: Floats, guess: NDArray[np.int16]) -> None:
    for i in range(len(now)):
        for k in range(len(scale)):
            guess[i, k] = np.int32(now[i, k] * scale[k])


@compiled
def _take_echo_out(totals: NDArray[np.int16], scale: Floats, before: Floats) -> Floats:
    """The echo is the guess `before` last, whose place the new one takes. Returns its power."""
    power = np.zeros(len(scale), np.float32)
    for i in range(len(totals)):
        for k in range(len(scale)):
            fresh = np.float32(totals[i, k]) * scale[k] - before[i, k]
            before[i, k] = fresh
            power[k] += fresh * fresh
    return power / np.float32(len(totals)) + np.float32(1e-12)
