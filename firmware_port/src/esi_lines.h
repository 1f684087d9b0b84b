/* The front of the dynamic models: it centres and scales each input, and keeps its latest values.
 *
 * A bad input repeats its last value, so that time moves on. The first complete sample starts the lines,
 * with rest + follow * (its value - rest) for all time before it. */
#ifndef ESI_LINES_H
#define ESI_LINES_H

#include "esi_base.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    esi_real centre, gain; /* the scaled value is (x - centre) * gain */
    esi_real largest;      /* a scaled value of greater magnitude is bad */
    esi_real rest, follow;
    size_t delay; /* dead time, in steps */
} esi_channel;

typedef struct {
    size_t head; /* where the newest values are; older ones follow, and wrap around */
    int started;
    int preset; /* the model behind has a state of its own to start from */
} esi_lines;

/* Also after a gap in the samples. */
static inline void esi_lines_init(esi_lines *lines)
{
    lines->head = 0;
    lines->started = lines->preset = 0;
}

/* The place within a line of the value from `lag` steps ago, for lag < depth. */
static inline size_t esi_lines_place(const esi_lines *lines, size_t depth, size_t lag)
{
    return lag < depth - lines->head ? lines->head + lag : lag - (depth - lines->head);
}

/* Takes a sample. `values` has a line of `depth` for each input. */
esi_status esi_lines_push(const esi_channel *channels, size_t inputs, size_t depth, esi_lines *lines,
                          esi_real *values, const esi_real *x);

#ifdef __cplusplus
}
#endif
#endif
