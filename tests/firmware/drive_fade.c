/* Streams rows through the library's fADE for the tests, which call it through ctypes. */
#include <stdlib.h>

#include "esi_fade.h"

/* For each row, writes the model after it, the passes that it took and the step's status. */
void drive_fade(size_t inputs, size_t window, uint32_t budget, const esi_real *rows, size_t count,
                esi_real *models, uint32_t *passes, uint32_t *statuses)
{
    esi_real *memory = malloc(ESI_FADE_REALS(inputs, window) * sizeof(esi_real)), estimate;
    esi_fade fade;
    esi_fade_init(&fade, memory, inputs, window, 0, 0);
    for (size_t i = 0; i < count; i++, rows += inputs + 1) {
        statuses[i] = esi_fade_step(&fade, memory, rows, rows[inputs], &estimate);
        passes[i] = esi_fade_search(&fade, memory, budget);
        esi_copy(models + i * ESI_LINEAR_REALS(inputs), memory, ESI_LINEAR_REALS(inputs));
    }
    free(memory);
}
