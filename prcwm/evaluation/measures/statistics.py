"""Rates with their intervals, and what a ROC curve says. A lower log₁₀ p means "more marked"."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binomtest


def interval(hits: int, trials: int) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95% interval of a rate."""
    low, high = binomtest(hits, trials).proportion_ci()
    return float(low), float(high)


def auc(positives: ArrayLike, negatives: ArrayLike) -> float:
    """The chance that a positive has a lower p than a negative. A tie counts half.

    It is the U of Mann and Whitney (1947), divided by the number of pairs.
    """
    ranked = np.sort(negatives)
    below = np.searchsorted(ranked, positives, "left")
    not_above = np.searchsorted(ranked, positives, "right")
    return float(1 - np.mean(below + not_above) / 2 / len(ranked))


def rate_at_measured_fpr(positives: ArrayLike, negatives: ArrayLike, fpr: float) -> float | None:
    """The TPR at the loosest threshold that flags at most `fpr` of these negatives.

    None if they are too few to show such a rate.
    """
    ranked = np.sort(negatives)
    allowed = math.floor(fpr * len(ranked) + 1e-9)
    return (
        float(np.mean(np.asarray(positives) < ranked[allowed]))
        if 0 < allowed < len(ranked)
        else None
    )


def mean_and_error(values: ArrayLike) -> tuple[float, float | None]:
    """The mean and its standard error."""
    array = np.asarray(values, np.float64)
    error = float(array.std(ddof=1) / math.sqrt(array.size)) if array.size > 1 else None
    return float(array.mean()), error
