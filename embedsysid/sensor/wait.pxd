"""How long is too long for something that usually recurs: a change of an input, a lab value."""

from libc.math cimport isnan

cdef enum:
    SHORTEST_ALARM = 30  # rows
    EVENTS_TO_JUDGE = 5

cdef struct Wait:
    double rows  # since the last event
    double longest  # of the earlier waits, slowly forgotten
    double events


cdef inline double patience(const Wait* wait) noexcept nogil:
    return max(<double>SHORTEST_ALARM, 4 * wait.longest)


cdef inline void end_wait(Wait* wait) noexcept nogil:
    # One outage counts only up to the alarm, or it would hide the next.
    cdef double rows = wait.rows if wait.events < EVENTS_TO_JUDGE else min(wait.rows, patience(wait))
    wait.longest = max(0.995 * wait.longest, rows, 1.0)
    wait.events += 1
    wait.rows = 0


cdef inline bint overdue(const Wait* wait, double limit) noexcept nogil:
    """`limit` is in rows; NaN judges by the earlier waits."""
    if isnan(limit):
        return wait.events >= EVENTS_TO_JUDGE and wait.rows > patience(wait)
    return wait.rows > limit
