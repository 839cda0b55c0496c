"""The mark's strength under thousands of poses: `decode.growth`, cut short, in 16-bit lanes."""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from prcwm.compiled import compiled
from prcwm.prc.code import PoseSamples
from prcwm.prc.gf2 import Bits, Positions
from prcwm.prc.robust.inner import Floats, Graph
from prcwm.prc.xof import random_bits

_LANES = 64  # poses at once: their values then stay in the processor's cache for all the passes
_PASSES = 8
_SCALE = 16  # a guess's root mean square as an integer, which leaves its sums room in 16 bits
_STARTS = 7  # blocks of poses after which the random starts repeat


def score_poses(graph: Graph, pad: Bits, samples: PoseSamples) -> Floats:
    """(K,): roughly standard normal without a mark.

    Every pose has its own random start, so that one unlucky start does not hide a whole peak.
    """
    first, second = graph.ends()
    order = np.argsort(graph.positions)  # in the order of memory
    squares = graph.degree * samples.power
    log_growth = _log_growth(
        samples.values, samples.runs, pad, first[order], second[order], squares, _starts(graph.side)
    )
    return log_growth * np.float32(np.sqrt(graph.side) / _PASSES)


@cache
def _starts(side: int) -> Floats:
    bits = random_bits(_STARTS * side * _LANES, "starts").reshape(_STARTS, side, _LANES)
    return 1 - 2 * bits.astype(np.float32)


@intrinsic
def _multiply_add(_: Any, *arrays_and_rows: Any) -> Any:
    """(totals, a, values, b, guess, c): totals[a] += values[b] · guess[c], on rows of _LANES.

    Written as vectors for LLVM, because a loop this short spends its time on checks for overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> None:
        kinds, values = signature.args[0], [builder.extract_value(packed[0], i) for i in range(6)]
        rows = []
        for at in (0, 2, 4):
            data = context.make_array(kinds[at])(context, builder, values[at]).data
            row = ir.VectorType(ir.IntType(kinds[at].dtype.bitwidth), _LANES)
            index = context.cast(builder, values[at + 1], kinds[at + 1], types.intp)
            rows.append(builder.gep(builder.bitcast(data, row.as_pointer()), [index]))
        totals, small, guess = (builder.load(row, align=1) for row in rows)
        product = builder.mul(builder.sext(small, guess.type), guess)
        builder.store(builder.add(totals, product), rows[0], align=1)

    return types.void(types.StarArgTuple.from_types(arrays_and_rows)), generate


@compiled
def _log_growth(
    values: NDArray[np.int8],
    runs: NDArray[np.int64],
    pad: Bits,
    first: Positions,
    second: Positions,
    squares: Floats,
    starts: Floats,
) -> Floats:
    """`squares` is each pose's sum of squared values at a hidden bit."""
    side, count = starts.shape[1], len(squares)
    growth = np.zeros(count, np.float32)
    block, ends = np.empty((len(pad), _LANES), np.int8), np.empty((2, len(pad)), np.int32)
    guess, totals = np.empty((side, _LANES), np.int16), np.empty((side, _LANES), np.int16)
    for base in range(0, count, _LANES):
        width, live = min(_LANES, count - base), 0
        for p in range(len(pad)):
            low, high = max(runs[p, 1] - base, 0), min(runs[p, 2] - base, width)
            if low >= high:
                continue
            if high - low < _LANES:
                block[live] = 0
            at, to = np.uint64(runs[p, 0] + base + low), np.uint64(low)
            flip = -np.int8(pad[p])
            for k in range(np.uint64(high - low)):
                block[live, to + k] = (values[at + k] ^ flip) - flip
            ends[0, live], ends[1, live] = first[p], second[p] - side
            live += 1
        unit = np.zeros(_LANES, np.float32)
        unit[:width] = 1 / np.sqrt(squares[base : base + width] + np.float32(1e-6))
        now, before = starts[base // _LANES % _STARTS].copy(), np.zeros((side, _LANES), np.float32)
        power = np.ones(_LANES, np.float32)
        for step in range(_PASSES):
            size = np.sqrt(power) / np.float32(_SCALE)
            up, down = np.float32(1) / size, size * unit
            for i in range(side):
                for k in range(_LANES):
                    guess[i, k], totals[i, k] = np.int32(now[i, k] * up[k]), 0
            senders, receivers = ends[step % 2], ends[1 - step % 2]
            for edge in range(live):
                _multiply_add(totals, receivers[edge], block, edge, guess, senders[edge])
            power[:] = 1e-12
            for i in range(side):
                for k in range(_LANES):  # less the echo, which is the guess before last
                    before[i, k] = fresh = totals[i, k] * down[k] - before[i, k]
                    power[k] += fresh * fresh / np.float32(side)
            now, before = before, now
        growth[base : base + width] = np.log(power[:width])
    return growth
