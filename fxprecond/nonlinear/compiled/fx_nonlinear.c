#include "fx_nonlinear.h"

/* Draw the spline's value toward the solution at the nearest centre. */
static void fx_leash(const fx_nonlinear *m, const double *gamma) {
    const fx_spline *s = &m->start;
    const int vectors = m->newton.form.unknowns, lifts = m->newton.form.state - vectors;
    const ptrdiff_t width = fx_padded(vectors);
    const double *of_gamma = s->weights + (s->count + m->ranges.count) * width;
    double *known = m->newton.ahead;
    ptrdiff_t nearest = 0;
    for (int c = 1; c < s->count; c++)
        if (s->features[c] < s->features[nearest]) nearest = c;
    for (int j = 0; j < vectors; j++) {
        known[j] = s->at_centres[nearest * vectors + j];
        for (int k = 0; k < lifts; k++) known[j] += gamma[k] * of_gamma[k * width + j];
        m->z[j] -= known[j];
    }
    const double length = fx_squares(vectors, m->z);
    const double most = s->leash * s->leash * fx_squares(vectors, known);
    const double share = length > most ? sqrt(most / length) : 1;
    for (int j = 0; j < vectors; j++) m->z[j] = known[j] + share * m->z[j];
}

static void fx_first_guess(const fx_nonlinear *m, const double *point) {
    const fx_spline *s = &m->start;
    const int count = m->ranges.count, vectors = m->newton.form.unknowns;
    const int lifts = m->newton.form.state - vectors;
    double *unit = s->features + s->count, *gamma = unit + count;
    for (int i = 0; i < count; i++) {
        const double warped = s->is_log[i] ? log(fx_max(fabs(point[i]), 1e-300)) : point[i];
        unit[i] = fx_min(fx_max((warped - s->origin[i]) / s->span[i], 0), 1);
    }
    for (int c = 0; c < s->count; c++) {
        double squared = 0;
        for (int i = 0; i < count; i++) {
            const double gap = unit[i] - s->centres[c * count + i];
            squared += gap * gap;
        }
        s->features[c] = squared * sqrt(squared);
    }
    m->lift(point, gamma);
    gamma[lifts] = 1;
    fx_apply(FX_SET, s->count + count + lifts + 1, fx_padded(vectors), s->features, s->weights,
             m->z);
    fx_leash(m, gamma);
    memcpy(m->z + vectors, gamma, (size_t)lifts * sizeof(double));
}

static double fx_allowed_correction(const void *context, const double *z) {
    const fx_nonlinear *m = context;
    const int state = m->newton.form.state, spare = m->newton.form.unknowns - m->size;
    fx_apply(FX_SET, state, fx_padded(state), z, m->gram, m->image);
    const double known = fx_squares(spare, z + m->size) + m->noise * m->noise;
    return m->newton_share * m->newton_share * known +
           m->round_off * m->round_off * fabs(fx_dot(state, z, m->image));
}

/* The squared error of the finer solution: what the probes see, divided by their gain. */
static double fx_remainder(const fx_nonlinear *m) {
    const fx_form *f = &m->newton.form;
    return fx_squares(f->rows - f->unknowns, m->newton.residual + f->unknowns) /
           fx_squared_gain(f, m->size);
}

static void fx_nonlinear_outputs(const fx_nonlinear *m, const double *point, double squared_norm,
                                 double left, double *values) {
    const fx_form *f = &m->outputs;
    const int count = f->rows, width = fx_padded(count);
    fx_form_at(f, point, m->z);
    fx_form_evaluate(f, point, m->z, 1, m->values);
    fx_form_jacobian(f, 0, width);
    for (int i = 0; i < count; i++) {
        double correction = 0;
        for (int j = m->size; j < f->unknowns; j++)
            correction += f->jacobian[j * width + i] * m->z[j];
        values[i] = m->values[i];
        values[count + i] =
            m->spread[i] * left * fx_sensitivity(f, i, m->least_slope * values[i], squared_norm);
        values[2 * count + i] = correction;
    }
}

static int fx_nonlinear_answer(const fx_nonlinear *m, const double *point, double *answer) {
    const fx_form *f = &m->newton.form;
    const int flags = fx_range_flags(&m->ranges, point), outputs = m->outputs.rows;
    const double noise = m->noise * m->noise;
    if (flags & FX_FAILED) return fx_fail(answer, outputs, flags);
    fx_first_guess(m, point);
    fx_form_at(f, point, m->z);
    if (!fx_newton_solve(&m->newton, point, m->z, fx_allowed_correction, m))
        return fx_fail(answer, outputs, flags);
    fx_apply(FX_SET, f->state, fx_padded(f->state), m->z, m->gram, m->image);
    const double norm = fabs(fx_dot(f->state, m->z, m->image)), rest = fx_remainder(m);
    double error = fx_squares(f->unknowns - m->size, m->z + m->size) + rest +
                   m->round_off * m->round_off * norm;
    if (!(error < INFINITY)) return fx_fail(answer, outputs, flags);
    if (error <= noise) error = 0;
    if (norm <= noise) memset(m->z, 0, (size_t)f->unknowns * sizeof(double));
    answer[FX_ERROR] = sqrt(error);
    answer[FX_RELATIVE_ERROR] = fx_relative(sqrt(error), sqrt(norm));
    answer[FX_FLAGS] = flags;
    if (outputs)
        fx_nonlinear_outputs(m, point, norm <= noise ? INFINITY : norm,
                             sqrt(rest + m->least_left * m->least_left * error + noise),
                             answer + FX_OUTPUTS);
    return flags;
}

FX_API int fx_nonlinear_solve(const fx_nonlinear *m, int count, const double *values,
                              double *answers, double *coefficients) {
    int all_flags = 0;
    for (ptrdiff_t p = 0; p < count; p++) {
        const int flags = fx_nonlinear_answer(m, values + p * m->ranges.count,
                                              answers + p * fx_answer_length(m->outputs.rows));
        all_flags |= flags;
        for (int i = 0; coefficients && i < m->size; i++)
            coefficients[p * m->size + i] = flags & FX_FAILED ? NAN : m->z[i];
    }
    return all_flags;
}
