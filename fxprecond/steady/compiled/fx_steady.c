#include "fx_steady.h"

/* What the outputs' errors need to know of the solution's. */
typedef struct {
    double error, norm, round_off, left;
} fx_estimate;

/* The rows of `states`, each a padded state. */
enum { FX_COARSE, FX_STEP, FX_FINE };
/* The rows of `sums`, each a number for every output. */
enum { FX_REFINEMENTS, FX_CANCELLED };

static double *fx_state(const fx_steady *m, int row) {
    return m->states + row * fx_padded(m->vectors + m->outputs.lifts);
}

static void fx_pairs(int rows, const double *left, int columns, const double *right, double *all) {
    for (int i = 0; i < rows; i++)
        for (int k = 0; k < columns; k++) all[i * columns + k] = left[i] * right[k];
}

/* Scaled to a unit diagonal, with a ridge, so that dependent factors do no harm. */
static void fx_solve_normal(const fx_weights *w, double *packed, double *values) {
    fx_factors factors = w->factors;
    if (w->count == 1) {
        values[0] = packed[0] > 0 ? values[0] / packed[0] : 0;
        return;
    }
    for (int i = 0; i < w->count; i++) {
        const double diagonal = packed[fx_packed_row(w->count, i) + i];
        values[i] *= w->scales[i] = diagonal > 0 ? 1 / sqrt(diagonal) : 0;
    }
    for (int i = 0; i < w->count; i++) {
        double *row = packed + fx_packed_row(w->count, i);
        row[i] = 1 + w->ridge;
        for (int j = i + 1; j < w->count; j++) row[j] *= w->scales[i] * w->scales[j];
    }
    fx_factorize_packed(&factors, packed);
    fx_solve(&factors, values);
    for (int i = 0; i < w->count; i++) values[i] *= w->scales[i];
}

/* The products of the weights with θ and with φ. */
static void fx_mix(const fx_steady *m, int count) {
    const fx_weights *w = &m->weights;
    if (!w->given) {
        double *pair = w->pairs;
        for (int p = 0; p < count; p++) {
            const double *theta = m->table + p * m->coefficient_count;
            for (int k = 0; k < m->theta_count; k++)
                for (int l = k; l < m->theta_count; l++) *pair++ = theta[k] * theta[l];
        }
        fx_combine(&w->normal, count, w->pairs, w->normal.count, w->matrices);
        fx_combine(&w->moments, count, m->table, m->coefficient_count, w->values);
    }
    for (int p = 0; p < count; p++) {
        double *theta = m->table + p * m->coefficient_count;
        double *weights = w->given ? theta + w->given : w->values + p * w->moments.length;
        if (!w->given) fx_solve_normal(w, w->matrices + p * w->normal.length, weights);
        fx_pairs(w->count, weights, m->theta_count, theta, m->mix + p * m->of_basis.count);
        fx_pairs(w->count, weights, m->phi_count, theta + m->theta_count,
                 m->load_mix + p * m->of_load.count);
    }
}

/* All the affine sums. */
static void fx_assemble(const fx_steady *m, int count) {
    const double *mix = m->is_galerkin ? m->table : m->mix;
    const double *load_mix = m->is_galerkin ? m->table + m->theta_count : m->load_mix;
    const int terms = m->matrix.count, stride = m->is_galerkin ? m->coefficient_count : terms;
    for (int p = 0; p < count; p++)
        for (int k = 0; k < terms; k++) m->sizes[p * terms + k] = fabs(mix[p * stride + k]);
    fx_combine(&m->magnitudes, count, m->sizes, terms, m->doubts);
    fx_combine(&m->load, count, load_mix, m->is_galerkin ? stride : m->load.count, m->loads);
    fx_combine(&m->of_load, count, m->load_mix, m->of_load.count, m->measured_loads);
    if (m->compact.count) {
        fx_compact_combine(&m->compact, count, mix);
    } else {
        fx_combine(&m->of_basis, count, m->mix, m->of_basis.count, m->measured_bases);
        fx_combine(&m->matrix, count, mix, stride, m->matrices);
    }
}

static double *fx_own(const fx_steady *m, int p, double *sums, const fx_terms *terms) {
    return m->compact.count ? sums : sums + (ptrdiff_t)p * terms->length;
}

/* Where the load's terms cancel, the solution is zero, and not their round-off. */
static void fx_clear_cancelled(const fx_steady *m, int p) {
    double least = 0, *measured = m->measured_loads + p * m->of_load.length;
    for (int j = 0; j < m->of_load.count; j++)
        least +=
            m->constants.cancelled * fabs(m->load_mix[p * m->of_load.count + j]) * m->load_sizes[j];
    if (m->phi_count <= 1 || fx_squares(m->probes, measured) > least * least) return;
    memset(measured, 0, (size_t)m->of_load.length * sizeof(double));
    memset(m->loads + p * m->load.length, 0, (size_t)m->load.length * sizeof(double));
}

/* Fills the states, and returns their round-off. */
static double fx_project(const fx_steady *m, int p, fx_factors *factors) {
    double *matrix = fx_own(m, p, m->matrices, &m->matrix);
    double *doubts = m->doubts + p * m->magnitudes.length;
    double (*block)[FX_BLOCK] = (double (*)[FX_BLOCK])m->block;
    double *coarse = fx_state(m, FX_COARSE), *step = fx_state(m, FX_STEP),
           *fine = fx_state(m, FX_FINE);
    const double *gamma = m->table + p * m->coefficient_count + m->theta_count + m->phi_count;
    double answered = 0, doubted = 0;
    if (m->is_symmetric) {
        fx_factorize_packed(factors, matrix);
    } else {
        factors->entries = matrix;
        fx_factorize(factors);
    }
    for (int i = 0; i < m->vectors; i++) {
        block[i][0] = block[i][1] = m->loads[p * m->load.length + i];
        block[i][2] = sqrt(doubts[i]) * m->signs[i];
        block[i][3] = 0;
    }
    fx_forward(factors, m->block, FX_BLOCK);
    for (int i = m->size; i < m->vectors; i++) block[i][0] = 0;
    fx_backward(factors, m->block, FX_BLOCK);
    for (int i = 0; i < m->vectors; i++) {
        coarse[i] = block[i][0];
        fine[i] = block[i][1];
        step[i] = fine[i] - coarse[i];
        answered += block[i][2] * block[i][2];
        doubted += doubts[i] * fine[i] * fine[i];
    }
    for (int l = 0; l < m->outputs.lifts; l++) {
        coarse[m->vectors + l] = gamma[l];
        step[m->vectors + l] = 0;
    }
    return m->constants.round_off * sqrt(answered * doubted);
}

/* Leaves in `measured` the measures of P A (x' − x), and then those of P (b − A x'). */
static fx_estimate fx_errors(const fx_steady *m, int p, double round_off) {
    const int measures = fx_padded(m->probes + m->outputs.terms), probes = m->probes;
    const double *step = fx_state(m, FX_STEP), *fine = fx_state(m, FX_FINE);
    const double *remainder = m->measured + measures;
    const fx_steady_constants *c = &m->constants;
    fx_multiply(FX_SET, 2, m->vectors, measures, fx_rows(step, fine - step),
                fx_own(m, p, m->measured_bases, &m->of_basis), measures, m->measured, measures);
    for (int t = 0; t < measures; t++)
        m->measured[measures + t] = m->measured_loads[p * m->of_load.length + t] - remainder[t];
    fx_apply(FX_SET, m->is_sketched ? m->vectors : 0, fx_padded(probes), step, m->sketched,
             m->sketch);

    const double sketched = fx_squares(probes, m->sketch), known = fx_squares(m->vectors, step);
    const double seen = fx_squares(probes, m->measured);
    const double gain = sketched > round_off * round_off ? sqrt(seen / sketched) : 1;
    const double share = fx_min(fx_max(gain, c->least_gain), 1);
    const double left = sqrt(fx_squares(probes, remainder)) / share;
    const double cross =
        2 * sqrt(known / fx_max(sketched, 1e-300)) * fx_dot(probes, m->sketch, remainder);
    const double noise = c->with_full_solve * round_off;
    double error = sqrt(fx_max(known + left * left + cross / share, 0) + noise * noise);
    if (!(round_off <= c->singular * sqrt(fx_squares(m->vectors, fine)))) error = INFINITY;
    return (fx_estimate){error, fx_norm(&m->outputs, fx_state(m, FX_COARSE)), round_off, left};
}

/* What the inverse has made of the load for the round-off, or 1 if that is more. */
static double fx_amplification(const fx_steady *m, int p) {
    double given = 0, found = 0;
    for (int i = 0; i < m->vectors; i++) {
        given += m->doubts[p * m->magnitudes.length + i];
        found += pow(m->block[i * FX_BLOCK + 2], 2);
    }
    return fx_max(sqrt(found / given), 1);
}

static fx_estimate fx_solve_point(const fx_steady *m, int p, fx_factors *factors) {
    if (m->compact.count) {
        const double *mix = m->mix + p * m->matrix.count;
        fx_compact_expand(&m->compact, p, m->matrices, m->measured_bases);
        const fx_estimate rough = fx_errors(m, p, fx_project(m, p, factors));
        const double least = fx_compact_doubt(&m->compact, mix) * fx_amplification(m, p) *
                             sqrt(fx_squares(m->vectors, fx_state(m, FX_FINE)));
        if (rough.error < INFINITY && rough.error >= least) return rough;
        fx_combine(&m->of_basis, 1, mix, 0, m->measured_bases);
        fx_combine(&m->matrix, 1, mix, 0, m->matrices);
    }
    return fx_errors(m, p, fx_project(m, p, factors));
}

/* The outputs with their corrections, and how they change: `slopes` as they are, and `gradients`
   as corrected. Both are (vectors, padded outputs). */
static void fx_linear_parts(const fx_steady *m, int p, const double *shares, double *values) {
    const fx_outputs *o = &m->outputs;
    const int width = fx_padded(o->count), measures = fx_padded(m->probes + o->terms);
    const double *of_basis = fx_own(m, p, m->measured_bases, &m->of_basis) + m->probes;
    const double *of_step = m->measured + m->probes, *of_residual = of_step + measures;
    double *corrections = values + 2 * o->count;
    fx_linear_outputs(o, shares, fx_state(m, FX_COARSE), values);
    memset(corrections, 0, (size_t)o->count * sizeof(double));
    memset(m->slopes, 0, (size_t)m->vectors * width * sizeof(double));
    memset(m->gradients, 0, (size_t)m->vectors * width * sizeof(double));
    for (int t = 0; t < o->terms; t++) {
        const double share = shares[t], mended = share * o->corrected[t];
        corrections[o->owners[t]] += mended * (of_residual[t] + of_step[t]);
        for (ptrdiff_t j = 0, at = o->owners[t]; j < m->vectors; j++, at += width) {
            const double slope = share * o->functionals[j * fx_padded(o->terms) + t];
            m->slopes[at] += slope;
            m->gradients[at] += slope - mended * of_basis[j * measures + t];
        }
    }
    fx_apply(FX_SET, m->vectors, width, fx_state(m, FX_STEP), m->gradients,
             m->sums + FX_REFINEMENTS * width);
    memset(m->sums + FX_CANCELLED * width, 0, (size_t)width * sizeof(double));
}

static void fx_quadratic_parts(const fx_steady *m, const double *shares, double *values) {
    const fx_outputs *o = &m->outputs;
    const int width = fx_padded(o->count), length = m->vectors + o->lifts;
    const double *state = fx_state(m, FX_COARSE), *step = fx_state(m, FX_STEP);
    const double *of_state = m->products, *of_step = m->products + fx_padded(length);
    for (int index = 0; index < o->quadratic_count; index++) {
        const fx_quadratic *q = &o->quadratics[index];
        m->sums[FX_CANCELLED * width + q->output] =
            fx_quadratic_products(o, q, shares, 2, state, m->products);
        values[q->output] += fx_dot(length, state, of_state);
        m->sums[FX_REFINEMENTS * width + q->output] +=
            2 * fx_dot(length, step, of_state) + fx_dot(length, step, of_step);
        for (int j = 0; j < m->vectors; j++) {
            m->slopes[j * width + q->output] += 2 * of_state[j];
            m->gradients[j * width + q->output] += 2 * of_state[j];
        }
    }
}

static double fx_column_norm(const double *block, int width, int first, int end) {
    double sum = 0;
    for (ptrdiff_t j = first; j < end; j++) sum += block[j * width] * block[j * width];
    return sqrt(sum);
}

/* As steady/model/answering.py has them. */
static void fx_bands(const fx_steady *m, const fx_factors *factors, fx_estimate e, double *values) {
    const int count = m->outputs.count, width = fx_padded(count), spare = m->vectors - m->size;
    const double *step = fx_state(m, FX_STEP);
    const double moved = fx_squares(spare, step + m->size) / fx_squares(m->vectors, step);
    const double reach = sqrt(fmin(moved, 1) / (spare ? spare : 1));
    const double left = hypot(e.left, m->constants.least_left * e.error);
    double *bands = values + count, *corrections = bands + count;
    fx_changes(factors, m->gradients, width);
    for (int i = 0; i < count; i++) {
        const double slope = fx_column_norm(m->slopes + i, width, 0, m->vectors);
        if (spare) {
            const double sensitivity =
                reach * fx_column_norm(m->gradients + i, width, m->size, m->vectors);
            bands[i] = m->constants.beyond * fabs(m->sums[FX_REFINEMENTS * width + i]) +
                       m->spread[i] * sensitivity * left;
        } else {
            bands[i] = hypot(corrections[i], m->spread[i] * (m->is_sketched ? slope : 1) * e.error);
        }
        if (m->is_sketched)
            bands[i] +=
                slope * (4 * e.round_off + 1e-13 * e.norm) + m->sums[FX_CANCELLED * width + i];
        bands[i] += m->outputs.interpolation[i] * e.norm;
        if (m->weights.given) { /* Such a P tells nothing about the outputs. */
            corrections[i] = 0;
            bands[i] = NAN;
        }
        values[i] += corrections[i];
    }
}

static int fx_answer(const fx_steady *m, int p, double *answer) {
    const double *table = m->table + p * m->coefficient_count;
    const double *shares = table + m->theta_count + m->phi_count + m->outputs.lifts;
    const int flags = (int)answer[FX_FLAGS];
    fx_factors factors = m->factors;
    if (flags & FX_FAILED) return fx_fail(answer, m->outputs.count, flags);
    fx_clear_cancelled(m, p);
    const fx_estimate estimate = fx_solve_point(m, p, &factors);
    if (!isfinite(estimate.error + estimate.norm)) return fx_fail(answer, m->outputs.count, flags);
    answer[FX_ERROR] = estimate.error;
    answer[FX_RELATIVE_ERROR] = fx_relative(estimate.error, estimate.norm);
    if (m->outputs.count) {
        fx_linear_parts(m, p, shares, answer + FX_OUTPUTS);
        fx_quadratic_parts(m, shares, answer + FX_OUTPUTS);
        fx_bands(m, &factors, estimate, answer + FX_OUTPUTS);
    }
    return flags;
}

FX_API int fx_steady_solve(const fx_steady *m, int count, const double *values, double *answers,
                           double *coefficients) {
    const ptrdiff_t length = fx_answer_length(m->outputs.count);
    int all_flags = 0;
    for (ptrdiff_t first = 0; first < count; first += m->chunk) {
        const int some = count - first < m->chunk ? (int)(count - first) : m->chunk;
        for (int p = 0; p < some; p++) {
            const double *point = values + (first + p) * m->ranges.count;
            double *table = m->table + p * m->coefficient_count;
            m->coefficients(point, table);
            answers[(first + p) * length + FX_FLAGS] =
                fx_range_flags(&m->ranges, point) |
                (fx_all_finite(m->coefficient_count, table) ? 0 : FX_UNDEFINED | FX_FAILED);
        }
        fx_mix(m, some);
        fx_assemble(m, some);
        for (int p = 0; p < some; p++) {
            const int flags = fx_answer(m, p, answers + (first + p) * length);
            all_flags |= flags;
            for (int i = 0; coefficients && i < m->size; i++)
                coefficients[(first + p) * m->size + i] =
                    flags & FX_FAILED ? NAN : fx_state(m, FX_COARSE)[i];
        }
    }
    return all_flags;
}
