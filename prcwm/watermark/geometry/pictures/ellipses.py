"""Upright ellipses, many at once. Points and directions are complex numbers, x + iy."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]
Numbers = NDArray[np.float64]

_ROUNDNESS = 1e4  # the weight that keeps the ellipse of a short arc near a circle
_LEAST_WEIGHT = 1e-6  # of the other terms, so that points in a line can be solved for too
_MOST_OVAL = 0.75  # e of `fitted`: one side is then 2.6 times the other
_USUAL_ERROR = 0.5  # pixels by which a point of an edge lies off its ellipse


class Ellipses(NamedTuple):
    centres: Points  # (count, 1), so that each meets its own row of points
    halves: Points  # the same shape: half the width + i · half the height

    @classmethod
    def fitted(cls, points: Points, weights: Numbers) -> Self:
        """To each row of `points`, by weighted least squares in

            (1 + e)·x² + (1 − e)·y² + p·x + q·y + r = 0,

        which is linear in e, p, q and r. Fixing the trace follows Gander, Golub and Strebel,
        "Least-squares fitting of circles and ellipses" (1994). Here the conic has no turn.
        """
        weights = weights + _LEAST_WEIGHT
        middles = np.average(points, axis=1, weights=weights, keepdims=True)
        x = (points - middles).real
        y = (points - middles).imag
        terms = np.stack([x * x - y * y, x, y, np.ones_like(x)], axis=1)
        weighted = terms * weights[:, None]
        damping = np.diag([_ROUNDNESS, _LEAST_WEIGHT, _LEAST_WEIGHT, _LEAST_WEIGHT])
        products = weighted @ terms.transpose(0, 2, 1) + damping
        solutions = np.linalg.solve(products, weighted @ -(x * x + y * y)[..., None])
        e, p, q, r = solutions.transpose(1, 0, 2)

        e = e.clip(-_MOST_OVAL, _MOST_OVAL)
        x0 = -p / (2 + 2 * e)
        y0 = -q / (2 - 2 * e)
        level = np.maximum((1 + e) * x0**2 + (1 - e) * y0**2 - r, 1)
        halves = np.sqrt(level / (1 + e)) + 1j * np.sqrt(level / (1 - e))
        return cls(middles + x0 + 1j * y0, halves)

    def refitted(self, points: Points, counts: NDArray[np.bool_], times: int) -> Self:
        """To the points that count. Each time, those that lie far off get less weight."""
        ellipses = self
        for _ in range(times):
            errors = ellipses.distances(points) / _USUAL_ERROR
            ellipses = self.fitted(points, counts / (1 + errors**2) ** 2)
        return ellipses

    def taken(self, which: NDArray[np.intp] | list[int]) -> Self:
        return type(self)(self.centres[which], self.halves[which])

    def distinct(self, step: float) -> Self:
        """The first of those that are the same, once rounded to `step`."""
        rounded = np.round(np.hstack(self) / step)
        _, firsts = np.unique(rounded, axis=0, return_index=True)
        return self.taken(np.sort(firsts))

    def rim(self, count: int) -> tuple[Points, Points]:
        """So many points of each, and the outward direction at them."""
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        cos, sin = np.cos(angles), np.sin(angles)
        points = self.centres + self.halves.real * cos + 1j * self.halves.imag * sin
        normals = self.halves.imag * cos + 1j * self.halves.real * sin
        return points, np.asarray(normals / np.abs(normals), np.complex128)

    def distances(self, points: Points) -> Numbers:
        """Of each row of `points` from its ellipse, along the rays from the centre."""
        centred = points - self.centres
        radii = np.hypot(centred.real / self.halves.real, centred.imag / self.halves.imag)
        return np.asarray(np.abs(centred) * np.abs(1 - 1 / np.maximum(radii, _LEAST_WEIGHT)))

    @property
    def shorter_sides(self) -> Numbers:
        return np.asarray(2 * np.minimum(self.halves.real, self.halves.imag)[:, 0])
