/* A finite impulse response model. With u the scaled inputs of esi_lines.h,
 *
 *   estimate(t) = level + sum over i and k of taps[i * length + k] * u_i(t - delay_i - k)
 *
 * A step takes inputs * length multiplications. */
#ifndef ESI_FIR_H
#define ESI_FIR_H

#include "esi_lines.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ESI_FIR_REALS(inputs, depth) ((size_t)(inputs) * (size_t)(depth))

typedef struct {
    size_t inputs, length;
    size_t depth; /* the longest delay, plus length */
    const esi_channel *channels;
    const esi_real *taps;
    esi_real level;
} esi_fir;

/* Start with esi_lines_init. Writes the estimate for x, or NaN. */
esi_status esi_fir_step(const esi_fir *model, esi_lines *lines, esi_real *memory, const esi_real *x,
                        esi_real *estimate);

#ifdef __cplusplus
}
#endif
#endif
