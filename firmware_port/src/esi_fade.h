/* Least absolute value regression over a sliding window, by fast adaptive differential evolution
 * (Nobakhti, Wang and Chai, "Algorithm for very fast computation of Least Absolute Value regression").
 *
 * It needs only + - * / and comparisons. The search is a sequence of passes, each about one trip through
 * the window: window * (inputs + 1) multiplications. A step makes at most `budget` of them and the next
 * step resumes, while the best model so far answers. Once it has converged, the search rests.
 *
 *   static esi_fade fade;
 *   static esi_real memory[ESI_FADE_REALS(4, 200)];
 *   esi_fade_init(&fade, memory, 4, 200, 2000, 0);
 *   status = esi_fade_step(&fade, memory, x, y, &estimate);
 *
 * `memory` starts with the present model, in the form of esi_linear.h. */
#ifndef ESI_FADE_H
#define ESI_FADE_H

#include "esi_linear.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_FADE_FEWEST(m) ((m) > 4 ? 2 * (m) : 8)
#define ESI_FADE_REALS_FOR(m, window) \
    (((m) + 1) * ((window) + (m)) + (ESI_FADE_FEWEST(m) + (m)) * ((m) + 3) + 9 * (m) + 1)
#define ESI_FADE_REALS(inputs, window) ESI_FADE_REALS_FOR((size_t)(inputs) + 1, (size_t)(window))

typedef struct {
    size_t m; /* coefficients, with the intercept */
    size_t window;
    uint32_t budget;     /* passes a step; the caller may change it at any time */
    size_t count;        /* rows in the window */
    size_t slot;         /* where the next row goes */
    size_t unsettled;    /* rows learned since the search last caught up */
    size_t fewest;       /* the population shrinks to this, from m more */
    size_t size;         /* members alive */
    size_t turn;         /* progress within the phase */
    unsigned phase;
    unsigned generation; /* 0 while the seeds get their costs */
    unsigned quiet;      /* rounds in a row that gained nothing */
    int32_t random;
    esi_real tolerance; /* a gain under this is none */
    esi_real reach;     /* the gain that the round's box is sized for */
    esi_real corner;    /* smaller residuals count as zero in that box */

    /* The parts of `memory`. Each call sets these afresh, so both may be copied or moved. */
    esi_real *centre, *weights; /* m each: the present model */
    esi_real *anchor;           /* m: the weights at the start of the round */
    esi_real *speed, *travel;   /* m each: of the ball that rolls down the valley, along the box's axes */
    esi_real *ball;             /* m: its offset from the anchor */
    esi_real *energies;         /* m: D of the weighted columns' U'DU; 0 for a dependent column */
    esi_real *scratch;          /* m */
    esi_real *row;              /* m + 1 */
    esi_real *upper;            /* m rows of m + 1: U, with the target as a last column */
    esi_real *members;
    const esi_real *best;
    esi_real *residuals; /* of the anchor, one a row */
    esi_real *rows;
} esi_fade;

/* Starts with an empty window. Returns ESI_BAD_INPUT unless window > inputs > 0. */
esi_status esi_fade_init(esi_fade *f, esi_real *memory, size_t inputs, size_t window, uint32_t budget,
                         uint16_t seed);

/* After init: takes on a model and the `count` rows that it was fitted to, oldest first. A row is the
 * inputs and then the target, all usable. */
void esi_fade_load(esi_fade *f, esi_real *memory, const esi_real *model, const esi_real *rows, size_t count);

/* Writes the estimate for x, then learns y unless it is NaN, then searches. */
esi_status esi_fade_step(esi_fade *f, esi_real *memory, const esi_real *x, esi_real y, esi_real *estimate);

/* Makes up to `passes` more, as in idle time. Returns how many it made: 0 once it rests. */
uint32_t esi_fade_search(esi_fade *f, esi_real *memory, uint32_t passes);

#ifdef __cplusplus
}
#endif
#endif
