/* The intercept comes first, so D[j] is what is known of input j beyond the inputs before it. It is
 * discounted only while that part moves. */
#include "esi_rls.h"

#define QUIET ESI_REAL(0.01) /* share of its usual energy under which an input counts as unexcited */
#define CONTRADICTED 16      /* t^2 at which even a quiet input shows that its coefficient is wrong */
#define QUIET_RATE (ESI_REAL(1.0) / 16) /* faster averages hold too few samples to reach that t^2 */

/* The size of the terms that were cancelled to leave the movement of column j. */
static esi_real magnitude(const esi_real *centre, const esi_real *upper, size_t m, const esi_real *x, size_t j)
{
    esi_real sum = esi_abs(x[j - 1]) + esi_abs(centre[j - 1] + upper[j]);
    for (size_t i = 1; i < j; i++) sum += esi_abs(upper[i * (m + 1) + j] * x[i - 1]);
    return sum;
}

/* Whether a row is getting news. The test on the error frees a row that a spike has swollen. `recent` has
 * short averages of movement^2, movement * error and error^2. */
static int excited(esi_real forgetting, esi_real *recent, esi_real information, esi_real moved, esi_real error)
{
    const esi_real quiet = QUIET * (1 - forgetting) * information;
    /* Faster than the forgetting, to notice a lull in time. */
    const esi_real fastest = recent[0] >= quiet ? ESI_REAL(0.5) : QUIET_RATE;
    const esi_real rate = esi_min(fastest, esi_max(ESI_REAL(1.0) / 64, 3 * (1 - forgetting)));
    const esi_real size = esi_abs(moved) + esi_abs(error);
    if (!(size * size < 1 / ESI_TINY)) return 1;
    recent[0] += rate * (moved * moved + ESI_TINY - recent[0]);
    recent[1] += rate * (moved * error + ESI_TINY - recent[1]);
    recent[2] += rate * (error * error + ESI_TINY - recent[2]);
    if (recent[0] >= quiet) return 1;
    return (recent[1] / recent[0]) * (recent[1] / recent[2]) > CONTRADICTED * rate / 2;
}

static void learn(esi_rls *rls, esi_real *memory, const esi_real *x, esi_real y)
{
    const size_t m = rls->inputs + 1;
    esi_real *centre = memory, *weights = centre + m, *information = weights + m, *factor = information + m;
    esi_real *recent = factor + m * (m + 1), *row = recent + 3 * m;
    esi_real weight = 1, error;
    row[0] = 1;
    for (size_t j = 1; j < m; j++) row[j] = x[j - 1] - centre[j - 1];
    row[m] = y - centre[m - 1];
    error = row[m] - esi_dot(weights, row, m);

    for (size_t j = 0; j < m; j++) {
        esi_real *upper = factor + j * (m + 1);
        const esi_real moved = row[j];
        esi_real kept = information[j], total, gain;
        if (j > 0 && kept <= 0 && esi_abs(moved) <= ESI_ROUNDING * magnitude(centre, factor, m, x, j)) continue;
        if (excited(rls->forgetting, recent + 3 * j, kept, moved, error)) kept *= rls->forgetting;
        total = kept + weight * moved * moved;
        if (!(total > ESI_TINY && total < 1 / ESI_TINY)) continue;
        information[j] = total;
        gain = weight * moved / total;
        weight *= kept / total;
        for (size_t k = j + 1; k <= m; k++) {
            row[k] -= moved * upper[k];
            upper[k] += gain * row[k];
        }
    }
    /* U's first row holds the means. The centre follows them, and the row keeps what rounding leaves over. */
    for (size_t j = 0; j < m; j++) {
        const esi_real before = centre[j];
        centre[j] += factor[j + 1];
        factor[j + 1] -= centre[j] - before;
    }
    for (size_t j = m; j-- > 0;) {
        const esi_real *upper = factor + j * (m + 1);
        weights[j] = upper[m] - esi_dot(upper + j + 1, weights + j + 1, m - 1 - j);
    }
    if (rls->learned < m) rls->learned++;
}

esi_status esi_rls_init(esi_rls *rls, esi_real *memory, size_t inputs, esi_real forgetting)
{
    if (inputs == 0 || !(forgetting > 0 && forgetting <= 1)) return ESI_BAD_INPUT;
    rls->inputs = inputs;
    rls->learned = 0;
    rls->forgetting = forgetting;
    esi_fill(memory, 0, ESI_RLS_REALS(inputs));
    return ESI_OK;
}

void esi_rls_load(esi_rls *rls, esi_real *memory, const esi_real *saved, size_t learned)
{
    esi_copy(memory, saved, ESI_RLS_SAVED_REALS(rls->inputs));
    rls->learned = learned;
}

esi_status esi_rls_step(esi_rls *rls, esi_real *memory, const esi_real *x, esi_real y, esi_real *estimate)
{
    esi_status status = esi_linear_predict(memory, rls->inputs, x, estimate);
    if (rls->learned <= rls->inputs) {
        *estimate = ESI_NAN;
        status = esi_worse(status, ESI_WARMING_UP);
    }
    if (status != ESI_BAD_INPUT && esi_usable(y)) learn(rls, memory, x, y);
    return esi_worse(status, esi_target_status(y));
}
