#include "fx_transient.h"

/* The places in `kept`. */
enum { FX_RUN_FLAGS, FX_HAS_FINER, FX_SCALE, FX_GREATEST_NORM, FX_SQUARED_ERRORS };

static int fx_state_length(const fx_transient *m) { return m->outputs.vectors + m->outputs.lifts; }

/* The equations at `point`, whose channels it overwrites. Returns whether they are finite. */
static int fx_assemble_in_time(const fx_transient *m) {
    const int channels = m->channels, terms = m->matrix.count, loads = m->load.count;
    double *signals = m->point + m->ranges.count;
    int is_finite = 1;
    for (int c = 0; c < channels; c++) {
        for (int k = 0; k < channels; k++) signals[k] = k == c;
        m->of_equations(m->point, m->table);
        is_finite &= fx_all_finite(terms + loads, m->table);
        for (int d = 0; d < 3; d++) {
            for (int j = 0; j < loads; j++)
                m->weights[j] = m->load_orders[j] == d ? m->table[terms + j] : 0;
            fx_combine(&m->load, 1, m->weights, 0, m->loads + (d * channels + c) * m->load.length);
            if (c > 0 || d > m->order) continue;
            for (int k = 0; k < terms; k++)
                m->weights[k] = m->operator_orders[k] == d ? m->table[k] : 0;
            fx_combine(&m->matrix, 1, m->weights, 0, m->matrices + (ptrdiff_t)d * m->matrix.length);
        }
    }
    m->of_start(m->point, m->table);
    fx_combine(&m->start, 1, m->table, 0, m->first);
    return is_finite && fx_all_finite(m->start.count, m->table);
}

/* Take these inputs. Returns the flags that they raise. */
static int fx_set_inputs(const fx_transient *m, const double *inputs) {
    double *signals = m->point + m->ranges.count;
    for (int c = 0; c < m->channels; c++) signals[c] = c + 1 < m->channels ? inputs[c] : 1;
    m->of_outputs(m->point, m->table);
    const int is_finite =
        fx_all_finite(m->channels, signals) && fx_all_finite(m->share_count, m->table);
    return is_finite ? 0 : FX_UNDEFINED | FX_FAILED;
}

/* Returns the run's flags. */
static int fx_begin(const fx_transient *m, const double *values, const double *inputs, double span,
                    double usual, double quickest) {
    const fx_equations equations = {m->order,    m->channels, m->outputs.vectors, m->is_algebraic,
                                    m->matrices, m->loads,    m->matrix.length,   m->load.length,
                                    quickest,    m->zero};
    const double *signals = m->point + m->ranges.count, *origin = m->is_steady ? m->origin : NULL;
    int flags = fx_range_flags(&m->ranges, values);
    for (int i = 0; i < m->ranges.count; i++) m->point[i] = values[i];
    if (!fx_assemble_in_time(m)) flags |= FX_UNDEFINED | FX_FAILED;
    if ((flags |= fx_set_inputs(m, inputs)) & FX_FAILED) return flags;
    memset(m->given, 0, (size_t)(3 * m->channels) * sizeof(double));
    for (int c = 0; c < m->channels; c++) {
        m->origin[c] = m->is_steady ? signals[c] : 0;
        m->given[c] = signals[c] - m->origin[c];
    }
    if (!(fx_motion_begin(&m->answer, &equations, origin, span, usual) <= m->most_growth))
        return flags | FX_FAILED;
    m->kept[FX_HAS_FINER] = m->finer.size && fx_motion_begin(&m->finer, &equations, origin, span,
                                                             usual) <= m->most_growth;
    return flags;
}

/* One step, to these inputs. Returns the flags that it raises. */
static int fx_advance(const fx_transient *m, double length, const double *inputs) {
    const int channels = m->channels, flags = fx_set_inputs(m, inputs);
    const double *signals = m->point + m->ranges.count;
    double *slopes = m->given + channels, *jumps = slopes + channels;
    if (flags || !(length >= 0 && isfinite(length))) return flags | FX_FAILED;
    for (int c = 0; c < channels; c++) {
        const double change = signals[c] - m->origin[c] - m->given[c];
        slopes[c] = length > 0 ? change / length : 0;
        jumps[c] = length > 0 ? 0 : jumps[c] + change;
    }
    if (length > 0) fx_motion_advance(&m->answer, channels, length, m->given, slopes);
    if (length > 0 && m->kept[FX_HAS_FINER])
        fx_motion_advance(&m->finer, channels, length, m->given, slopes);
    for (int c = 0; c < channels; c++) m->given[c] = signals[c] - m->origin[c];
    return fx_all_finite(m->answer.exponential.states, m->answer.row) ? 0 : FX_FAILED;
}

/* The state [a; γ] of one motion. Unless it `has_moved`, that is the start itself. */
static void fx_state_of(const fx_transient *m, const fx_motion *motion, int has_moved,
                        double *state) {
    const int vectors = m->outputs.vectors;
    for (int i = 0; i < vectors; i++)
        state[i] = i < motion->size ? m->first[i] + motion->rest[i] : 0;
    if (has_moved) fx_motion_add_position(motion, m->channels, m->given, state);
    memcpy(state + vectors, m->table, (size_t)m->outputs.lifts * sizeof(double));
}

/* Unless it is NULL, `doubts` gets the round-off in the quadratic ones, and the most that an error
   of this `reach` could change them. */
static void fx_outputs_of(const fx_transient *m, const double *state, double *values, double reach,
                          double *doubts) {
    const fx_outputs *o = &m->outputs;
    fx_linear_outputs(o, m->table + o->lifts, state, values);
    for (int index = 0; index < o->quadratic_count; index++) {
        const fx_quadratic *q = &o->quadratics[index];
        const double lost = fx_quadratic_products(o, q, m->table + o->lifts, 1, state, m->products);
        values[q->output] += fx_dot(fx_state_length(m), state, m->products);
        if (doubts)
            doubts[q->output] = lost + 2 * reach * sqrt(fx_squares(o->vectors, m->products));
    }
}

/* The norm, less the constant part that the start had. */
static double fx_less_offset(const fx_transient *m, const double *state, double norm) {
    const int length = fx_state_length(m);
    double remaining = norm * norm;
    for (int f = 0; f < m->fields; f++)
        remaining -=
            (2 * fx_dot(length, m->levels + f * length, state) - m->offset[f]) * m->offset[f];
    return fmax(sqrt(fmax(remaining, 0)), m->cancellation * norm);
}

/* The sum of the squares of what the vectors from `first` on give to one output's linear part. */
static double fx_squared_slopes(const fx_transient *m, int first_term, int terms, int first) {
    const fx_outputs *o = &m->outputs;
    const double *shares = m->table + o->lifts + first_term, *rows = o->functionals + first_term;
    double sum = 0;
    for (int j = first; j < o->vectors; j++)
        sum += pow(fx_dot(terms, shares, rows + j * fx_padded(o->terms)), 2);
    return sum;
}

/* Add to the bands, as transient/model/run_errors.py does, with sums over the run so far. `changes`
   are those of the outputs from the answer to the finer run, or NULL if there is none. */
static void fx_add_bands(const fx_transient *m, double error, double norm, const double *changes,
                         double *values) {
    const fx_outputs *o = &m->outputs;
    const int size = m->answer.size;
    m->kept[FX_SQUARED_ERRORS] += error * error;
    for (int i = 0, first = 0, end = 0; i < o->count; i++, first = end) {
        double *band = values + o->count + i;
        while (end < o->terms && o->owners[end] == i) end++;
        m->peaks[i] = fmax(m->peaks[i], fabs(values[i]));
        *band += o->interpolation[i] * norm + m->round_off * m->peaks[i];
        if (!changes) {
            *band += error * sqrt(fx_squared_slopes(m, first, end - first, 0));
            continue;
        }
        const double slopes =
            end > first && o->corrected[first] ? fx_squared_slopes(m, first, end - first, size) : 0;
        m->seen[i] += changes[i] * changes[i];
        const double sensitivity = fmax(sqrt(m->seen[i] / fmax(m->kept[FX_SQUARED_ERRORS], 1e-300)),
                                        m->spare_share * sqrt(slopes / (o->vectors - size)));
        *band += fabs(changes[i]) + m->left * error * m->spread[i] * sensitivity;
    }
}

static int fx_answer_in_time(const fx_transient *m, int has_moved, double *answer) {
    const int count = m->outputs.count, flags = (int)m->kept[FX_RUN_FLAGS];
    const int has_finer = m->kept[FX_HAS_FINER] != 0;
    double *state = m->states, *finer = state + fx_padded(fx_state_length(m));
    double *values = answer + FX_OUTPUTS;
    if (flags & FX_FAILED) return fx_fail(answer, count, flags);
    fx_state_of(m, &m->answer, has_moved, state);
    const double norm = fx_norm(&m->outputs, state);
    m->kept[FX_GREATEST_NORM] = fmax(m->kept[FX_GREATEST_NORM], norm);
    m->kept[FX_SCALE] = fmax(m->kept[FX_SCALE], fx_less_offset(m, state, norm));
    double known = has_finer ? 0 : m->trained_error * m->kept[FX_SCALE];
    memset(values + count, 0, (size_t)(2 * count) * sizeof(double));
    fx_outputs_of(m, state, values, known, values + count);
    if (has_finer) {
        fx_state_of(m, &m->finer, has_moved, finer);
        fx_outputs_of(m, finer, m->values, 0, NULL);
        for (int i = 0; i < count; i++) m->values[i] -= values[i];
        for (int j = 0; j < m->outputs.vectors; j++) finer[j] -= state[j];
        known = sqrt(fx_squares(m->outputs.vectors, finer));
    }
    answer[FX_FLAGS] = flags;
    answer[FX_ERROR] = hypot(known, m->round_off * m->kept[FX_GREATEST_NORM]);
    answer[FX_RELATIVE_ERROR] = fx_relative(answer[FX_ERROR], m->kept[FX_SCALE]);
    fx_add_bands(m, answer[FX_ERROR], norm, has_finer ? m->values : NULL, values);
    return flags;
}

FX_API int fx_transient_start(const fx_transient *m, double time, const double *values,
                              const double *inputs, double *answer) {
    const int flags = fx_begin(m, values, inputs, m->duration, 0, m->least_quickest / m->duration);
    const int length = fx_state_length(m);
    (void)time;
    m->kept[FX_RUN_FLAGS] = flags;
    if (flags & FX_FAILED) return fx_fail(answer, m->outputs.count, flags);
    m->kept[FX_SCALE] = m->kept[FX_GREATEST_NORM] = m->kept[FX_SQUARED_ERRORS] = 0;
    for (int i = 0; i < m->outputs.count; i++) m->seen[i] = m->peaks[i] = 0;
    fx_state_of(m, &m->answer, 0, m->states);
    for (int f = 0; f < m->fields; f++)
        m->offset[f] = fx_dot(length, m->levels + f * length, m->states);
    return fx_answer_in_time(m, m->is_algebraic, answer);
}

FX_API int fx_transient_step(const fx_transient *m, double length, const double *inputs,
                             double *answer) {
    const int flags = (int)m->kept[FX_RUN_FLAGS];
    if (!(flags & FX_FAILED)) m->kept[FX_RUN_FLAGS] = flags | fx_advance(m, length, inputs);
    return fx_answer_in_time(m, 1, answer);
}

FX_API int fx_transient_run(const fx_transient *m, const double *values, int count,
                            const double *lengths, const double *signals, double usual,
                            double quickest, double *outputs) {
    const int channels = m->channels;
    double span = 0;
    for (int k = 0; k + 1 < count; k++) span += lengths[k];
    int flags = fx_begin(m, values, signals, span, usual, quickest);
    for (ptrdiff_t k = 0; k < count && !(flags & FX_FAILED); k++) {
        const double *now = signals + k * channels;
        const double before = k > 0 ? lengths[k - 1] : 0;
        const double after = k + 1 < count ? lengths[k] : 0;
        if (k > 0) flags |= fx_advance(m, before, now);
        /* At the start and after a jump, the slope is that of the step which follows. */
        for (int c = 0; c < channels && before == 0 && after > 0; c++)
            m->given[channels + c] = (now[channels + c] - now[c]) / after;
        fx_state_of(m, &m->answer, k > 0 || m->is_algebraic, m->states);
        fx_outputs_of(m, m->states, outputs + k * m->outputs.count, 0, NULL);
    }
    return flags;
}
