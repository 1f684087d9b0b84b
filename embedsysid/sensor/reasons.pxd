# In the order of the texts in results.py.

cdef enum Quality:
    GOOD, UNCERTAIN, BAD

# The higher of two reasons is the one reported.
cdef enum Reason:
    NO_REASON, LAGGING, STALE_TARGET, UNUSUAL_ESTIMATE, UNSEEN_INPUT, AT_LIMIT, STUCK_INPUT, HELD_INPUT
    WARMING_UP, NO_ESTIMATE, BAD_INPUT

cdef enum Outcome:
    LEARNED, OUT_OF_RANGE, TOO_LATE, IN_THE_FUTURE, NO_SAMPLING_TIME, NO_INPUTS, CANNOT_LEARN, N_OUTCOMES
