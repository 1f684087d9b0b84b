#include "esi_condition.h"

static esi_status check(const esi_input_rule *rule, esi_input *input, esi_real *value)
{
    esi_status status = ESI_OK;
    if (esi_usable(*value) && *value >= rule->low && *value <= rule->high) {
        input->missing = 0;
        input->last = *value;
    } else if (input->missing < rule->hold && esi_usable(input->last)) {
        input->missing++;
        status = ESI_HELD_INPUT;
    } else {
        input->last = ESI_NAN;
        status = ESI_BAD_INPUT;
    }
    *value = input->last;
    return status;
}

/* A NaN passes through, and the filter starts again from the next reading. */
static esi_real filter(esi_real gain, esi_input *input, esi_real value)
{
    if (esi_usable(input->filtered)) {
        const esi_real move = gain * (value - input->filtered - input->carry) + input->carry;
        value = input->filtered + move;
        input->carry = move - (value - input->filtered);
    } else {
        input->carry = 0;
    }
    input->filtered = value;
    return value;
}

void esi_inputs_init(esi_input *inputs, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        inputs[i].last = inputs[i].filtered = ESI_NAN;
        inputs[i].carry = 0;
        inputs[i].missing = 0;
        inputs[i].slot = inputs[i].filled = 0;
    }
}

esi_status esi_inputs_step(const esi_input_rule *rules, esi_input *inputs, size_t count, esi_real *lines,
                           uint8_t *line_statuses, const esi_real *readings, esi_real *x)
{
    esi_status worst = ESI_OK;
    size_t line = 0;
    for (size_t i = 0; i < count; i++) {
        const esi_input_rule *rule = rules + i;
        esi_input *input = inputs + i;
        esi_real value = readings[i];
        esi_status status = check(rule, input, &value);
        if (rule->gain < 1) value = filter(rule->gain, input, value);
        x[i] = value;
        if (rule->delay > 0) {
            const size_t slot = line + input->slot;
            const uint8_t entering = (uint8_t)status;
            if (input->filled == rule->delay) {
                x[i] = lines[slot];
                status = (esi_status)line_statuses[slot];
            } else {
                input->filled++;
                x[i] = ESI_NAN;
                status = ESI_WARMING_UP;
            }
            lines[slot] = value;
            line_statuses[slot] = entering;
            if (++input->slot == rule->delay) input->slot = 0;
            line += rule->delay;
        }
        worst = esi_worse(worst, status);
    }
    return worst;
}

esi_status esi_outputs_step(const esi_output_rule *rules, size_t count, esi_real *estimates)
{
    esi_status status = ESI_OK;
    for (size_t i = 0; i < count; i++) {
        estimates[i] += rules[i].bias;
        if (estimates[i] < rules[i].low || estimates[i] > rules[i].high) {
            estimates[i] = estimates[i] < rules[i].low ? rules[i].low : rules[i].high;
            status = ESI_AT_LIMIT;
        }
    }
    return status;
}
