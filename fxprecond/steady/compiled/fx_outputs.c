#include "fx_outputs.h"

FX_API double fx_norm(const fx_outputs *o, const double *state) {
    const int length = o->vectors + o->lifts;
    double total = fx_squares(o->vectors, state);
    for (int l = 0; l < o->lifts; l++)
        total += state[o->vectors + l] * fx_dot(length, o->coupling + (ptrdiff_t)l * length, state);
    return sqrt(fx_max(total, 0));
}

FX_API void fx_linear_outputs(const fx_outputs *o, const double *shares, const double *state,
                              double *values) {
    fx_apply(FX_SET, o->vectors, fx_padded(o->terms), state, o->functionals, o->term_values);
    for (int i = 0; i < o->count; i++) values[i] = 0;
    for (int t = 0; t < o->terms; t++)
        values[o->owners[t]] += shares[t] * (o->term_values[t] + o->constants[t]);
}

FX_API double fx_quadratic_products(const fx_outputs *o, const fx_quadratic *q,
                                    const double *shares, int count, const double *states,
                                    double *products) {
    const int length = o->vectors + o->lifts, stride = fx_padded(length);
    const double *psi = shares + q->shares;
    double lost = 0;
    fx_combine(&q->matrices, 1, psi, 0, o->matrix);
    fx_multiply(FX_SET, count, length, stride, fx_rows(states, stride), o->matrix, stride, products,
                stride);
    for (int s = 0; s < q->matrices.count; s++)
        for (int i = 0; i < length; i++)
            lost += fabs(psi[s]) * q->doubts[s * length + i] * states[i] * states[i];
    return lost;
}
