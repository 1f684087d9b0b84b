/* Streams rows through the library's fADE for the tests, which call it through ctypes. */
#include <stdlib.h>

#include "esi_fade.h"

/* Writes the model after each row. */
void drive_fade(size_t inputs, size_t window, size_t count, uint32_t budget, const esi_real *rows, esi_real *models)
{
    esi_real *memory = malloc(ESI_FADE_REALS(inputs, window) * sizeof(esi_real)), estimate;
    esi_fade fade;
    esi_fade_init(&fade, memory, inputs, window, budget, 0);
    for (size_t i = 0; i < count; i++, rows += inputs + 1) {
        esi_fade_step(&fade, memory, rows, rows[inputs], &estimate);
        esi_copy(models + i * ESI_LINEAR_REALS(inputs), memory, ESI_LINEAR_REALS(inputs));
    }
    free(memory);
}
