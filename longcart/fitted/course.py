"""The course of a column that time determines, such as t², "after month 3" or the name of the visit.

The data show such a column only at the times that were observed. Elsewhere it has a value only where some
simple shape passes through more points than it needs to, so that the shape could have failed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from longcart._common.arrays import Array

# The powers of time that a whole column may be made of, with the simplest first.
POWERS = ((1,), (2,), (3,), (0, 1), (0, 2), (0, 1, 2), (0, 1, 2, 3))
SCHEDULE = 20  # With more times than this, some points line up by chance, so more of them are asked for.
ROUNDING = 3e-7  # Of a number that was once held in single precision.
SMOOTH = 1e-4  # How closely a cubic must follow a stretch of the column, as a share of its rise there.
# Of very many times, how many are kept of each kind.
EVENLY_KEPT = 256
MOST_RECURRING = 5000
SHARPEST_BENDS = 16


@dataclass(frozen=True)
class Course:
    """A column's values at some times, in order. Labels, of either, are given by their places."""

    times: Array
    values: Array
    stepwise: bool  # Whether the values are labels, between which nothing lies.

    @classmethod
    def of(cls, times: Array, values: Array, stepwise: bool) -> "Course":
        """Learn a column's course from its rows.

        Of very many times, it keeps those that recur, those beside a jump or a bend, and an even sample.
        """
        distinct, first, counts = np.unique(times, return_index=True, return_counts=True)
        values = values[first]
        n = len(distinct)
        if n <= EVENLY_KEPT:
            return cls(distinct, values, stepwise)
        even = np.linspace(0, n - 1, EVENLY_KEPT).round().astype(int)
        n_recurring = min(np.count_nonzero(counts > 1), MOST_RECURRING)
        recurring = np.argsort(-counts, kind="stable")[:n_recurring]
        steps = np.diff(values)
        least_jump = 0 if stepwise else 0.01 * np.ptp(values)
        jumps = np.flatnonzero(np.abs(steps) > least_jump)
        change_in_slope = np.diff(steps / np.diff(distinct))  # At each point but the two ends.
        bends = 1 + np.argsort(-np.abs(change_in_slope), kind="stable")[:SHARPEST_BENDS]
        kept = np.unique(np.concatenate([even, recurring, jumps, jumps + 1, bends]))
        return cls(distinct[kept], values[kept], stepwise)

    def at(self, times: Array) -> Array:
        """Give the column's values at these times, and NaN where the data do not pin it down."""
        if self._polynomial is not None:
            return self._polynomial(times)
        found = np.full(len(times), np.nan)
        gaps = np.searchsorted(self.times, times) - 1
        for gap in np.unique(gaps).tolist():
            found[gaps == gap] = self._in_gap(gap, times[gaps == gap])
        nearest = self._nearest(times)
        observed = np.abs(self.times[nearest] - times) <= 1e-9 * np.ptp(self.times)
        return np.where(observed, self.values[nearest], found)

    def nearby(self, times: Array) -> Array:
        """Give the column's value at the observed time that is nearest to each of these."""
        return self.values[self._nearest(times)]

    def _nearest(self, times: Array) -> Array:
        midpoints = (self.times[1:] + self.times[:-1]) / 2
        return np.searchsorted(midpoints, times)

    @cached_property
    def _polynomial(self) -> Polynomial | None:
        """A polynomial through every point, with two points to spare."""
        if self.stepwise:
            return None
        for powers in POWERS:
            if len(self.times) < len(powers) + 2:
                continue
            if powers == tuple(range(len(powers))):  # A full polynomial may be centred, which keeps digits.
                curve = _fitted(self.times, self.values, len(powers) - 1)
            else:
                reach = np.abs(self.times).max()
                curve = _fitted(self.times, self.values, list(powers), (-reach, reach))
            if np.abs(curve(self.times) - self.values).max() <= 1e-6 * np.ptp(self.values):
                return curve
        return None

    def _in_gap(self, gap: int, times: Array) -> Array:
        """The values between point `gap` and the next. Gap −1 is before the first point."""
        unknown = np.full(len(times), np.nan)
        if gap in (-1, len(self.times) - 1):
            return self._beyond(times, forwards=gap >= 0)
        if self._is_straight(gap):
            return self._line(gap, gap + 1, times)
        if self.stepwise:
            return unknown
        if self._is_straight(gap - 1) and self._is_straight(gap + 1):
            return self._hinge(gap, times)
        curve = self._local_cubic(gap)
        if curve is None:
            return unknown
        ends = slice(gap, gap + 2)  # The correction makes it pass through both.
        return curve(times) + np.interp(times, self.times[ends], self.values[ends] - curve(self.times[ends]))

    @cached_property
    def _least_in_line(self) -> int:
        """How many points in a line show a straight stretch.

        Three may lie about the point where a curve turns. They are enough for a column that is flat
        somewhere, as a step or a hinge is, and for one that has no more.
        """
        if len(self.times) > SCHEDULE:
            return 8
        is_flat_somewhere = (np.diff(self.values) == 0).any()
        return 3 if len(self.times) <= 3 or is_flat_somewhere else 4

    def _windows(self, gap: int, size: int) -> range:
        """The first point of each run of `size` points that spans a gap."""
        return range(max(gap + 2 - size, 0), min(gap, len(self.times) - size) + 1)

    def _line(self, first: int, last: int, times: Array) -> Array:
        """The values at these times of the line through two points."""
        slope = (self.values[last] - self.values[first]) / (self.times[last] - self.times[first])
        return self.values[first] + slope * (times - self.times[first])

    def _in_line(self, first: int, last: int) -> bool:
        """Whether all the points from `first` to `last` lie on one line."""
        times, values = self.times[first : last + 1], self.values[first : last + 1]
        if self.stepwise:
            return bool(np.ptp(values) == 0)
        slack = min(ROUNDING * np.abs(values).max(), SMOOTH * np.ptp(values))
        return bool(np.abs(self._line(first, last, times) - values).max() <= slack)

    def _is_straight(self, gap: int) -> bool:
        """Whether a gap lies within a straight stretch."""
        size = self._least_in_line
        return any(self._in_line(first, first + size - 1) for first in self._windows(gap, size))

    def _beyond(self, times: Array, forwards: bool) -> Array:
        """The values past the last point, or before the first. A straight stretch goes on as long again."""
        end, step = (len(self.times) - 1, -1) if forwards else (0, 1)
        other = end + step
        while 0 <= other + step < len(self.times) and self._in_line(*sorted((end, other + step))):
            other += step
        if abs(other - end) + 1 < self._least_in_line:
            return np.full(len(times), np.nan)
        near = np.abs(times - self.times[end]) <= abs(self.times[other] - self.times[end])
        return np.where(near, self._line(end, other, times), np.nan)

    def _hinge(self, gap: int, times: Array) -> Array:
        """The values in a gap between two straight stretches, which pin it down if they meet within it."""
        ends = self.times[gap : gap + 2]
        before, after = (gap - 1, gap), (gap + 1, gap + 2)
        apart = self._line(*before, ends) - self._line(*after, ends)
        if apart[0] * apart[1] >= 0:
            return np.full(len(times), np.nan)
        knot = ends[0] + (ends[1] - ends[0]) * apart[0] / (apart[0] - apart[1])
        return np.where(times <= knot, self._line(*before, times), self._line(*after, times))

    def _local_cubic(self, gap: int) -> Polynomial | None:
        """A cubic through the points around a gap, as a smooth column that was seen often has."""
        size = max(6, self._least_in_line)
        width = self.times[gap + 1] - self.times[gap]
        most_central = sorted(self._windows(gap, size), key=lambda first: abs(first + size / 2 - 1 - gap))
        for first in most_central:
            times, values = self.times[first : first + size], self.values[first : first + size]
            if 2 * width > np.ptp(times):  # Points that crowd on one side say little about a wide gap.
                continue
            curve = _fitted(times, values, 3)
            if np.abs(curve(times) - values).max() <= SMOOTH * np.ptp(values):
                return curve
        return None


def _fitted(
    times: Array, values: Array, powers: int | list[int], domain: tuple[float, float] | None = None
) -> Polynomial:
    """The least-squares polynomial. Asking for the full output keeps NumPy from warning of its rank."""
    return Polynomial.fit(times, values, powers, domain, full=True)[0]
