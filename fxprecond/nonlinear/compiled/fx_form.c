#include "fx_form.h"

static void fx_add_multiple(int count, double multiple, const double *x, double *y) {
    for (int i = 0; i < count; i += FX_LANES)
        *(fx_lanes *)(y + i) += multiple * *(const fx_lanes *)(x + i);
}

static void fx_rule_fields(const fx_form *f, const fx_rule *rule, const double *states, int own) {
    for (const fx_fields *g = rule->fields; g < rule->fields + rule->groups; g++)
        if ((g->slot == 0) == own)
            fx_apply(FX_SET, f->state, g->count * rule->points, states + g->slot * f->state,
                     g->table, rule->values + g->first * rule->points);
}

FX_API void fx_form_at(const fx_form *f, const double *variables, const double *states) {
    const int rows = fx_padded(f->rows), state = f->state;
    const double *theta = f->theta + f->loads.count + f->matrices.count + f->tensor_count;
    f->coefficients(variables, f->theta);
    fx_combine(&f->loads, 1, f->theta, 0, f->load);
    fx_combine(&f->matrices, 1, f->theta + f->loads.count, 0, f->matrix);
    for (int k = 0; k < f->given_count; k++) {
        const fx_given_term *term = &f->given[k];
        const double *last = states + (term->is_tensor ? term->second : term->first) * state;
        for (int a = 0; a < state; a++) f->weighted[a] = theta[k] * last[a];
        if (!term->is_tensor) {
            fx_apply(FX_ADD, state, rows, f->weighted, term->entries, f->load);
        } else if (term->first == 0) {
            fx_apply(FX_ADD, state, state * rows, f->weighted, term->entries, f->matrix);
        } else {
            fx_apply(FX_SET, state, state * rows, f->weighted, term->entries, f->half);
            fx_apply(FX_ADD, state, rows, states + term->first * state, f->half, f->load);
        }
    }
    for (int r = 0; r < f->rule_count; r++) fx_rule_fields(f, &f->rules[r], states, 0);
}

static void fx_rule_images(const fx_rule *rule, int width) {
    const ptrdiff_t points = rule->points;
    const double *tangents = rule->results + rule->fluxes * points;
    double *image = rule->images;
    const int own = rule->own_fields;
    if (rule->fluxes >= FX_BLOCK && rule->ends[rule->fluxes - 1] == rule->fluxes * own) {
        /* Every flux depends on every field, as in elasticity. */
        for (ptrdiff_t q = 0; q < points; q++)
            fx_multiply(FX_SET, rule->fluxes, own, width,
                        (fx_view){tangents + q, own * points, points},
                        rule->trial + q * own * width, width, image + q * width, points * width);
        return;
    }
    for (int t = 0, first = 0; t < rule->fluxes; first = rule->ends[t++])
        for (ptrdiff_t q = 0; q < points; q++, image += width) {
            const double *trial = rule->trial + q * rule->own_fields * width;
            for (int j = 0; j < width; j += FX_LANES) {
                fx_lanes sum = {0};
                for (int p = first; p < rule->ends[t]; p++)
                    sum += tangents[p * points + q] *
                           *(const fx_lanes *)(trial + rule->fields_of[p] * width + j);
                *(fx_lanes *)(image + j) = sum;
            }
        }
}

/* Row a of `half` is the sum over b >= a. A large tensor goes at the speed of the memory. */
static void fx_add_tensors(const fx_form *f, const double *z, int linearize, double *residual) {
    const int rows = fx_padded(f->rows), state = f->state, unknowns = f->unknowns;
    const double *theta = f->theta + f->loads.count + f->matrices.count, *block = f->tensors;
    for (int k = 0; k < f->tensor_count; k++) {
        for (int a = 0; a < state; a++) f->weighted[a] = theta[k] * z[a];
        for (int a = 0; a < state; block += (state - a++) * rows) {
            fx_apply(FX_SET, state - a, rows, f->weighted + a, block, f->half + a * rows);
            if (linearize && a < unknowns)
                fx_add_multiple((unknowns - a) * rows, f->weighted[a], block,
                                f->jacobian + a * rows);
        }
        fx_apply(FX_ADD, state, rows, z, f->half, residual);
        if (linearize) fx_add_multiple(unknowns * rows, 1, f->half, f->jacobian);
    }
}

FX_API void fx_form_evaluate(const fx_form *f, const double *variables, const double *z,
                             int linearize, double *residual) {
    const int rows = fx_padded(f->rows), state = f->state, entries = f->unknowns * rows;
    memcpy(residual, f->load, (size_t)rows * sizeof(double));
    fx_apply(FX_ADD, state, rows, z, f->matrix, residual);
    if (linearize) memcpy(f->jacobian, f->matrix, (size_t)entries * sizeof(double));
    fx_add_tensors(f, z, linearize, residual);
    for (int r = 0; r < f->rule_count; r++) {
        const fx_rule *rule = &f->rules[r];
        fx_rule_fields(f, rule, z, 1);
        (linearize ? rule->of_tangents : rule->of_fluxes)(variables, rule->values, rule->data,
                                                          rule->results);
        fx_apply(FX_ADD, rule->fluxes * rule->points, rule->rows, rule->results, rule->test,
                 residual + rule->row);
        if (linearize) fx_rule_images(rule, fx_padded(f->unknowns));
    }
}

FX_API void fx_form_jacobian(const fx_form *f, int first, int end) {
    for (int r = 0; r < f->rule_count; r++) {
        const fx_rule *rule = &f->rules[r];
        const int low = first > rule->row ? first : rule->row;
        const int high = end < rule->row + rule->rows ? end : rule->row + rule->rows;
        if (low < high)
            fx_multiply(FX_ADD, f->unknowns, rule->fluxes * rule->points, high - low,
                        fx_columns(rule->images, fx_padded(f->unknowns)),
                        rule->test + low - rule->row, rule->rows, f->jacobian + low,
                        fx_padded(f->rows));
    }
}

FX_API double fx_sensitivity(const fx_form *f, int row, double least, double squared_norm) {
    double sum = 0;
    for (int j = 0; j < f->unknowns; j++) sum += pow(f->jacobian[j * fx_padded(f->rows) + row], 2);
    return sqrt(sum / f->unknowns + least * least / (squared_norm + 1e-300));
}

FX_API double fx_squared_gain(const fx_form *f, int size) {
    const int vectors = f->unknowns, first = size < vectors ? size : 0;
    double seen = 0;
    for (int j = first; j < vectors; j++)
        seen += fx_squares(f->rows - vectors, f->jacobian + j * fx_padded(f->rows) + vectors);
    return seen / (vectors - first);
}
