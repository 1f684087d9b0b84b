/* The running sums, kept in bins so that half-samples need no stored rows. A product of two candidates is a
 * monomial, so one sum for each holds the whole Gram matrix. Each bin has its own centres and scales, so
 * that bins can move to new ones one at a time. */
#include "esi_sal_parts.h"

#define OFF_CENTRE ESI_REAL(0.5) /* deviations between mean and centre at which the centre moves */
#define OFF_SCALE 2              /* the ratio of deviation and scale at which the scale moves */
#define STILL ESI_REAL(1e-6)     /* a deviation under this share of the range is a stuck variable's */

static esi_real *frame_of(const esi_sal *s, size_t bin)
{
    return s->frames + 2 * bin * (s->settings->variables + 1);
}

void esi_sal_start_sums(const esi_sal *s)
{
    const size_t width = s->settings->variables + 1;
    for (size_t bin = 0; bin < ESI_SAL_BINS; bin++) {
        s->fade[bin] = 1;
        esi_copy(frame_of(s, bin), s->centre, width);
        esi_copy(frame_of(s, bin) + width, s->scale, width);
    }
    esi_fill(s->bins, 0, ESI_SAL_BINS * s->length);
}

/* `number` counts the rows before it. The first are dealt singly, so that no half-sample is empty. */
void esi_sal_add_row(const esi_sal *s, uint32_t number, esi_real weight)
{
    const size_t n = s->settings->variables, candidates = s->settings->candidates;
    const size_t bin = (size_t)((number < ESI_SAL_BINS * ESI_SAL_RUN ? number : number / ESI_SAL_RUN) % ESI_SAL_BINS);
    const esi_real *frame = frame_of(s, bin);
    esi_real *sums = s->bins + bin * s->length, largest = 0, highest = 1;
    if (s->fade[bin] < ESI_REAL(0.5)) {
        esi_sal_scale(sums, s->fade[bin], s->length);
        s->fade[bin] = 1;
    }
    for (size_t j = 0; j <= n; j++) {
        s->scaled[j] = (s->row[j] - frame[j]) / frame[n + 1 + j];
        largest = esi_max(largest, esi_abs(s->scaled[j]));
    }
    for (size_t i = 0; i < s->settings->degree; i++) highest *= largest;
    if (!esi_usable(highest)) return; /* its moments could overflow */
    weight /= s->fade[bin];
    esi_sal_expand(s, weight);
    sums[ESI_SAL_WEIGHT] += weight;
    sums[ESI_SAL_SQUARES] += weight * s->scaled[n] * s->scaled[n];
    esi_sal_add_scaled(sums + ESI_SAL_CROSS, s->scaled[n], s->monomials, candidates);
    esi_sal_add_scaled(sums + ESI_SAL_CROSS + candidates, 1, s->monomials, s->settings->moments);
}

void esi_sal_follow(const esi_sal *s)
{
    const size_t n = s->settings->variables;
    const esi_real weight = s->total[ESI_SAL_WEIGHT];
    for (size_t j = 0; j <= n; j++) {
        const esi_real mean = (j < n ? esi_sal_moments(s)[1 + j] : s->total[ESI_SAL_CROSS]) / weight;
        const esi_real square = (j < n ? esi_sal_product(s, 1 + j, 1 + j) : s->total[ESI_SAL_SQUARES]) / weight;
        const esi_real deviation = esi_sal_sqrt(square - mean * mean), least = STILL * (s->high[j] - s->low[j]);
        const int moves = least > ESI_SAL_EMPTY && deviation > ESI_SAL_EMPTY && deviation * s->scale[j] > least;
        const int off = esi_abs(mean) > OFF_CENTRE * deviation || deviation * OFF_SCALE <= 1 || deviation >= OFF_SCALE;
        if (OFF_SCALE * s->scale[j] < least) { /* the newest values may be too large to be learned */
            s->scale[j] = least;
        } else if (moves && off) {
            s->centre[j] += mean * s->scale[j];
            s->scale[j] *= deviation;
        }
    }
}

/* Pascal's triangle, in place: pass p moves the p-th factor of every monomial that has one. */
static void move_monomials(const esi_sal *s, esi_real *sums, size_t degree, size_t variable, esi_real shift,
                           esi_real ratio)
{
    for (size_t power = 1; power <= degree; power++) {
        for (size_t rest = s->firsts[degree - power + 1]; rest-- > 0;) {
            const size_t upper = esi_sal_times_power(s, rest, variable, power);
            sums[upper] = (sums[upper] + shift * sums[esi_sal_times_power(s, rest, variable, power - 1)]) * ratio;
        }
    }
}

/* Rewrites a bin as if that variable had been (value + shift) * ratio. */
static void move(const esi_sal *s, esi_real *sums, size_t variable, esi_real shift, esi_real ratio)
{
    const size_t candidates = s->settings->candidates, degree = s->settings->degree;
    esi_real *cross = sums + ESI_SAL_CROSS, *moments = cross + candidates;
    if (variable < s->settings->variables) {
        move_monomials(s, cross, degree, variable, shift, ratio);
        move_monomials(s, moments, 2 * degree, variable, shift, ratio);
        return;
    }
    sums[ESI_SAL_SQUARES] = (sums[ESI_SAL_SQUARES] + shift * (2 * cross[0] + shift * moments[0])) * ratio * ratio;
    esi_sal_add_scaled(cross, shift, moments, candidates);
    esi_sal_scale(cross, ratio, candidates);
}

/* Brings one variable of one bin to the present centre and scale. */
esi_work esi_sal_align(const esi_sal *s)
{
    const size_t width = s->settings->variables + 1;
    for (size_t bin = 0; bin < ESI_SAL_BINS; bin++) {
        esi_real *centre = frame_of(s, bin), *scale = centre + width;
        for (size_t j = 0; j < width; j++) {
            if (centre[j] == s->centre[j] && scale[j] == s->scale[j]) continue;
            move(s, s->bins + bin * s->length, j, (centre[j] - s->centre[j]) / scale[j], scale[j] / s->scale[j]);
            centre[j] = s->centre[j];
            scale[j] = s->scale[j];
            return (esi_work)s->firsts[2 * s->settings->degree] * 4 * ESI_SAL_LOOKUP;
        }
    }
    return 0;
}
