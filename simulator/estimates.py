"""Means and ratios over seeds, with 95% intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean, stdev

_T_SMALL = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776, 5: 2.571}  # where the series below is too coarse


@dataclass(frozen=True, slots=True)
class Estimate:
    """Of a quantity that cannot be negative. One seed gives no interval."""

    mean: float
    low: float | None = None
    high: float | None = None


def student(freedom: int) -> float:
    """The 97.5th percentile of Student's t, by its Cornish-Fisher series."""
    z = NormalDist().inv_cdf(0.975)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return _T_SMALL.get(freedom) or z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def _around(centre: float, deviations: Sequence[float]) -> Estimate:
    if len(deviations) < 2:
        return Estimate(centre)
    margin = student(len(deviations) - 1) * stdev(deviations) / math.sqrt(len(deviations))
    return Estimate(centre, max(0.0, centre - margin), centre + margin)


def mean(samples: Sequence[float]) -> Estimate:
    return _around(fmean(samples), samples)


def ratio(samples: Sequence[float], bases: Sequence[float]) -> Estimate | None:
    """Mean over mean, of runs paired by seed, so that what a seed does to both cancels. None if the base is 0."""
    if not (base := fmean(bases)):
        return None
    centre = fmean(samples) / base
    return _around(
        centre, [(sample - centre * other) / base for sample, other in zip(samples, bases, strict=True)]
    )
