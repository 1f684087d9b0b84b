"""What the errors of past estimates tell: the error band, and the sums behind the scores."""

from libc.math cimport NAN, fabs, isnan

import numpy as np

cdef double MISSES = 0.05  # the share of errors meant to lie outside the band
cdef double NORMAL_FACTOR = 2.456  # the band over the mean absolute error, were errors normal
cdef double SCALE_GAIN = 1.0 / 32
cdef double FACTOR_GAIN = 0.04
cdef double CLIP = 4  # scales
cdef double GROSS = 2.5  # bands: alone, such an error is taken for a wrong measurement


cdef double median(const double* values) noexcept nogil:
    cdef Py_ssize_t i, j, below, above
    for i in range(RECENT):
        below = above = 0
        for j in range(RECENT):
            below += values[j] < values[i]
            above += values[j] > values[i]
        if max(below, above) <= RECENT // 2:
            break
    return values[i]


cdef class Band(Stateful):
    """A quick, clipped measure of the errors' size, times a factor that slowly steers the coverage."""

    def __init__(self, Py_ssize_t n_targets):
        self.spreads = <Spread*>self.reals("spreads", n_targets * sizeof(Spread) // sizeof(double))

    cdef double width(self, Py_ssize_t target) noexcept nogil:
        cdef const Spread* spread = &self.spreads[target]
        return spread.factor * spread.scale if spread.count >= RECENT else NAN

    cdef void add(self, Py_ssize_t target, double error) noexcept nogil:
        cdef Py_ssize_t i
        cdef Spread* spread = &self.spreads[target]
        cdef double gain, size = fabs(error), smallest = size, band = spread.factor * spread.scale
        cdef bint lone = size > GROSS * band and spread.recent[0] <= band
        for i in range(RECENT - 1, 0, -1):
            spread.recent[i] = spread.recent[i - 1]
            smallest = min(smallest, spread.recent[i])
        spread.recent[0] = size
        spread.count += 1
        if spread.count < RECENT:
            return
        if spread.count == RECENT or smallest > GROSS * band:  # the start, or the plant has changed
            spread.count, spread.scale, spread.factor = RECENT, median(spread.recent), NORMAL_FACTOR
        elif not lone:
            gain = max(SCALE_GAIN, 1 / spread.count)
            spread.scale += gain * (min(size, CLIP * spread.scale) - spread.scale)
            spread.factor *= 1 + FACTOR_GAIN * ((size > band) - MISSES)
            spread.factor = min(max(spread.factor, 1.0), 2 * CLIP)

    def scale(self, Py_ssize_t target):
        return self.spreads[target].scale if self.spreads[target].count >= RECENT else NAN

    def start_from(self, Py_ssize_t target, errors):
        """Take the errors over the record that a model was fitted to."""
        cdef Spread* spread = &self.spreads[target]
        sizes = np.abs(errors)
        spread.count = 0
        if len(sizes) >= RECENT:
            sizes = sizes[sizes <= GROSS * NORMAL_FACTOR * np.quantile(sizes, 0.6)]  # near the normal mean
            spread.count, spread.scale = max(len(sizes), RECENT), sizes.mean()
            spread.factor = np.quantile(sizes, 1 - MISSES) / spread.scale if spread.scale else NORMAL_FACTOR


cdef inline void accumulate(Sums* sums, double error) noexcept nogil:
    sums.error += error
    sums.absolute += fabs(error)
    sums.square += error * error


cdef class Scoreboard(Stateful):
    def __init__(self, Py_ssize_t n_targets):
        self.n_targets = n_targets
        self.tallies = <Tally*>self.reals("tallies", n_targets * sizeof(Tally) // sizeof(double))

    cdef void add(self, Py_ssize_t target, double measured, double estimate, double hold) noexcept nogil:
        cdef Tally* tally = &self.tallies[target]
        if isnan(estimate) or isnan(hold):
            return
        if tally.count == 0:
            tally.origin = measured
        tally.count += 1
        tally.total += measured - tally.origin
        tally.square += (measured - tally.origin) * (measured - tally.origin)
        accumulate(&tally.estimate, estimate - measured)
        accumulate(&tally.hold, hold - measured)

    def sums(self):
        return [self.tallies[target] for target in range(self.n_targets)]
