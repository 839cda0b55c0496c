"""Recover the robust code's graph and pad from marked latents, without the key.

In latent t, the position p that joins the hidden bits i and j has the sign

    x[p, t] = pad[p] · u[i, t] · v[j, t],

but for the few that are flipped on purpose. Call i its row and j its column. Where D = √n, every
row meets every column, so a latent is a shuffled D × D matrix of rank one. The four corners of any
rectangle hold each of their u and v twice. So their product is the same in every latent:

    x[a, t] · x[b, t] · x[c, t] · x[d, t] = pad[a] · pad[b] · pad[c] · pad[d].

1. Guess three corners until a fourth fits.
2. A side of that rectangle has the product v[j, t] · v[j′, t], and so has one pair in every row.
   Those pairs are two whole columns. The other side gives two whole rows.
3. Tell the two columns apart, and the two rows.
4. One column and one row predict every other cell. The position that fits a cell lies there, and
   the sign of the fit is its pad.

The order of the rows and columns stays unknown, and the pad is known up to a codeword of the inner
code. Neither matters to an outsider. The secret, the outer code and the cipher are not recovered.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from benchmarks.support.keyless import Floats, Indices, Matcher

_AMPLE_SCORE = 11.0  # of a rectangle. More latents than give this score only cost time
_SURE_ROUNDS = 24  # of the matcher's buckets, where one miss would lose a whole row
_PLACINGS = 2  # the first from one noisy row and column, the second from all that it placed


@dataclass(frozen=True)
class Grid:
    """What the outsider learns, and what can be done with it. Latents are flat."""

    positions: Indices  # (D, D): the position in each cell
    pad: Floats  # (D, D), of ±1

    def strength(self, soft: Floats) -> float:
        """The largest singular value of one reading, as a matrix. A mark raises it."""
        matrix = soft[self.positions] * self.pad
        return float(np.linalg.norm(matrix, 2) / np.linalg.norm(matrix))

    def forged(self, rng: np.random.Generator) -> Floats:
        """Fresh noise under the signs of random hidden bits."""
        u, v = rng.choice([-1, 1], (2, len(self.pad)))
        latent = rng.standard_normal(self.pad.size, np.float32)
        latent[self.positions] = np.abs(latent[self.positions]) * self.pad * np.outer(u, v)
        return latent

    def stripped(self, latent: Floats, hidden_bits: int, rng: np.random.Generator) -> Floats:
        """The latent with some hidden bits flipped. The outer code can mend only so many."""
        flips = np.ones(2 * len(self.pad), np.float32)
        flips[rng.choice(len(flips), hidden_bits, replace=False)] = -1
        u, v = flips.reshape(2, -1)
        changed = latent.copy()
        changed[self.positions] *= np.outer(u, v)
        return changed


def recover(readings: Floats) -> Grid | None:
    """The grid behind (N, n) expected signs, or None if no rectangle shows. n is a square."""
    matcher = Matcher(np.ascontiguousarray(readings.T))
    rectangle = matcher.find_check(4)
    if not rectangle.is_found:
        return None

    # A score grows as √N.
    enough = math.ceil(len(readings) * (_AMPLE_SCORE / rectangle.score) ** 2)
    matcher = Matcher(np.ascontiguousarray(readings[:enough].T))

    across, down = _sides(matcher, rectangle.positions)
    two_columns = _parallel_pairs(matcher, across)
    two_rows = _parallel_pairs(matcher, down)
    u, v = _hidden_bits(matcher, rectangle.positions, two_columns, two_rows)
    for _ in range(_PLACINGS):
        grid = _place(matcher, u, v)
        u, v = _refit(matcher.soft, grid, v)
    return grid


def share_placed(grid: Grid, ends: NDArray[np.integer]) -> float:
    """The share of the positions that lie in their true cell. `ends` is the key's `Graph.ends`.

    This marks the outsider's work, and is no part of it.
    """
    shares = []
    for rows, columns in (ends, ends[::-1]):  # the grid may be transposed
        in_row = _agrees_with_most(rows[grid.positions])
        in_column = _agrees_with_most(columns[grid.positions].T).T
        placed = np.unique(grid.positions[in_row & in_column])
        shares.append(len(placed) / len(rows))
    return max(shares)


def _agrees_with_most(labels: NDArray[np.integer]) -> NDArray[np.bool_]:
    commonest = np.array([np.bincount(line).argmax() for line in labels])
    return labels == commonest[:, None]


def _sides(matcher: Matcher, corners: Indices) -> tuple[Floats, Floats]:
    """The products along the rectangle's two sides, each cleaned by the pairs that share it.

    Of the three ways to pair a corner, one is the diagonal, whose product hardly any pair shares.
    """
    soft = matcher.soft
    n = len(soft)
    some = np.setdiff1d(np.arange(n // 4), corners)  # about D/2 of them have a partner
    candidates = []
    for other in corners[1:]:
        product = soft[corners[0]] * soft[other]
        partners, scores = matcher.best(soft[some] * product, excluded=some[:, None])
        best = np.argsort(-np.abs(scores))[: math.isqrt(n) // 4]
        products = soft[some[best]] * soft[partners[best]]
        cleaned = _signs(np.sign(scores[best]) @ products)
        candidates.append((np.abs(scores[best]).mean(), cleaned))
    candidates.sort(key=lambda candidate: -candidate[0])
    return candidates[0][1], candidates[1][1]


def _parallel_pairs(matcher: Matcher, product: Floats) -> Indices:
    """(D, 2): the pairs of positions that fit this product best, the surest first."""
    everyone = np.arange(len(matcher.soft))
    partners, scores = matcher.best(matcher.soft * product, excluded=everyone[:, None])
    pairs = np.sort(np.stack([everyone, partners], axis=1), axis=1)[np.argsort(-np.abs(scores))]
    _, firsts = np.unique(pairs, axis=0, return_index=True)  # each is found from both its ends
    return pairs[np.sort(firsts)[: math.isqrt(len(everyone))]]


def _hidden_bits(
    matcher: Matcher, corners: Indices, two_columns: Indices, two_rows: Indices
) -> tuple[Floats, Floats]:
    """A first estimate of u and v, each (D, N), from one column and one row.

    For p in a column, q in a row and the corner c where those cross, x[p]·x[q]·x[c] is the pattern
    of the cell that closes their rectangle. With any other corner, no position has that pattern.
    """
    soft = matcher.soft
    p = next(pair[0] for pair in two_columns if pair[0] not in corners)
    q = next(pair[0] for pair in two_rows if pair[0] not in corners)
    _, scores = matcher.best(soft[p] * soft[q] * soft[corners], rounds=_SURE_ROUNDS)
    crossing = corners[np.abs(scores).argmax()]
    column = _in_line(matcher, two_columns, soft[q] * soft[crossing])
    row = _in_line(matcher, two_rows, soft[p] * soft[crossing])
    return soft[column] * soft[crossing], soft[row]


def _in_line(matcher: Matcher, pairs: Indices, side: Floats) -> Indices:
    """Of each pair, the position that closes a rectangle with this side."""
    _, scores = matcher.best(matcher.soft[pairs.ravel()] * side, rounds=_SURE_ROUNDS)
    better = np.abs(scores).reshape(pairs.shape).argmax(axis=1)
    return pairs[np.arange(len(pairs)), better]


def _place(matcher: Matcher, u: Floats, v: Floats) -> Grid:
    """Give the cell (i, j) the position that best fits u[i]·v[j]."""
    side = len(u)
    patterns = (u[:, None] * v[None, :]).reshape(side * side, -1)
    positions, scores = matcher.best(patterns)
    return Grid(positions.reshape(side, side), _signs(scores).reshape(side, side))


def _refit(soft: Floats, grid: Grid, v: Floats) -> tuple[Floats, Floats]:
    """Each latent's hidden bits, by a vote along each row and then along each column."""
    cells = soft[grid.positions] * grid.pad[:, :, None]
    u = _signs(np.einsum("ijt,jt->it", cells, v))
    return u, _signs(np.einsum("ijt,it->jt", cells, u))


def _signs(values: Floats) -> Floats:
    """±1, and never 0."""
    return np.where(values < 0, np.float32(-1), np.float32(1))
