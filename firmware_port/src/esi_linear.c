#include "esi_linear.h"

esi_status esi_linear_predict(const esi_real *model, size_t inputs, const esi_real *x, esi_real *estimate)
{
    const esi_real *weights = model + inputs + 1;
    esi_real sum = weights[0];
    *estimate = ESI_NAN;
    for (size_t j = 0; j < inputs; j++) {
        if (!esi_usable(x[j])) return ESI_BAD_INPUT;
        sum += weights[j + 1] * (x[j] - model[j]);
    }
    *estimate = model[inputs] + sum;
    return esi_checked(estimate);
}
