"""The recent rows, kept so that a late value can be paired with the row at its sampling time."""

from libc.math cimport fabs

from embedsysid.sensor.reasons cimport IN_THE_FUTURE, LEARNED, NO_INPUTS, TOO_LATE


cdef class Past(Stateful):
    def __init__(self, capacity, Py_ssize_t n_inputs, Py_ssize_t n_targets):
        self.n_targets = n_targets
        self.stride = (sizeof(Row) + n_targets * sizeof(Moment)) // sizeof(double) + n_inputs
        self.ring = self.reals("ring", capacity * self.stride)
        self.capacity = capacity

    cdef Outcome find(self, double time, double period, double gap, int64_t* found) noexcept nogil:
        cdef int64_t middle, low = max(self.ordered_from, self.rows - self.capacity), high = self.rows - 1
        if time > row_of(self, high).time + period:
            return IN_THE_FUTURE
        if time < row_of(self, low).time - period / 2:
            return TOO_LATE if low > self.ordered_from else NO_INPUTS
        while high - low > 1:
            middle = (low + high) // 2
            if row_of(self, middle).time <= time:
                low = middle
            else:
                high = middle
        found[0] = low if time - row_of(self, low).time < row_of(self, high).time - time else high
        return LEARNED if fabs(row_of(self, found[0]).time - time) <= max(period, gap / 2) else NO_INPUTS

    cdef dict scalars(self):
        return {"rows": self.rows, "ordered_from": self.ordered_from}

    cdef set_scalars(self, dict values):
        self.rows, self.ordered_from = values["rows"], values["ordered_from"]

    cdef bint consistent(self) except -1:
        return self.rows >= 0 and 0 <= self.ordered_from < max(self.rows, 1) < 1LL << 53


cdef class Contexts(Stateful):
    """What the model's `remember` wrote for each row. Apart from `Past`, as a fit may change its size."""

    def __init__(self, capacity, Py_ssize_t size):
        self.size = size
        self.ring = self.reals("ring", capacity * size)
