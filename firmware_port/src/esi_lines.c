#include "esi_lines.h"

/* False for a bad input. */
static int scale(const esi_channel *channel, esi_real x, esi_real *scaled)
{
    *scaled = (x - channel->centre) * channel->gain;
    return esi_usable(x) && esi_abs(*scaled) <= channel->largest;
}

esi_status esi_lines_push(const esi_channel *channels, size_t inputs, size_t depth, esi_lines *lines,
                          esi_real *values, const esi_real *x)
{
    const size_t last = lines->head;
    esi_status status = ESI_OK;
    esi_real value;
    if (!lines->started) {
        for (size_t i = 0; i < inputs; i++) {
            const esi_channel *channel = channels + i;
            if (!scale(channel, x[i], &value)) return ESI_BAD_INPUT;
            esi_fill(values + i * depth, channel->rest + channel->follow * (value - channel->rest), depth);
        }
        lines->started = 1;
    }
    lines->head = (last ? last : depth) - 1;
    for (size_t i = 0; i < inputs; i++, values += depth) {
        if (!scale(channels + i, x[i], &value)) {
            value = values[last];
            status = ESI_BAD_INPUT;
        }
        values[lines->head] = value;
    }
    return status;
}
