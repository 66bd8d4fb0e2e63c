#include "fx_loop.h"

/* The places in `clock`. The phase is the time since the last firm step, in steps. */
enum { FX_LOOP_FLAGS, FX_ORIGIN, FX_FIRM_STEPS, FX_PHASE, FX_IS_AHEAD };

FX_API int fx_loop_trace(const fx_loop *m, int is_finer, const double *values, const double *grid,
                         const double *signals, int count, const int *wanted, double *trace) {
    const fx_stepper *s = is_finer ? &m->finer : &m->answer;
    const int state = s->outputs.state, outputs = s->outputs.rows;
    fx_stepper_begin(s, &m->scheme, values, signals, grid[0]);
    for (ptrdiff_t k = 0, step = 1; k < count; k++) {
        for (; step <= wanted[k]; step++)
            fx_stepper_advance(s, &m->scheme, signals + step * m->scheme.inputs, grid[step]);
        memcpy(trace, fx_stepper_state(s), (size_t)state * sizeof(double));
        trace += state;
        fx_stepper_outputs(s, m->least_slope, trace, is_finer ? trace + outputs : NULL);
        trace += 2 * outputs;
        *trace++ = s->kept[FX_DEFECTS];
        *trace++ = fx_stepper_local(s);
        *trace++ = fx_stepper_scale(s);
    }
    return s->kept[FX_IS_ALIVE] ? 0 : FX_FAILED;
}

static double fx_or_infinite(double error) { return error == error ? error : INFINITY; }

/* The answer at the step that both loops have just taken. Its relative error is left out. */
static void fx_loop_answer(const fx_loop *m, double *answer) {
    const int count = m->answer.outputs.rows, size = m->answer.size;
    const double *coarse = fx_stepper_state(&m->answer), *fine = fx_stepper_state(&m->finer);
    double *values = answer + FX_OUTPUTS, *slopes = m->values + count;
    double gap = fx_squares(m->finer.outputs.unknowns - size, fine + size);
    for (int i = 0; i < size; i++) gap += pow(fine[i] - coarse[i], 2);
    const double share =
        fmin(m->finer.kept[FX_DEFECTS] / m->answer.kept[FX_DEFECTS], m->most_left * m->most_left);
    const double rest = fx_max(share / (1 - share) * gap, pow(fx_stepper_local(&m->finer), 2));
    const double error = gap + rest + pow(m->scheme.round_off, 2) * m->answer.kept[FX_SQUARED_NORM];
    const double unseen = m->unseen * fx_stepper_scale(&m->finer);
    const double left = sqrt(rest + m->least_left * m->least_left * error + unseen * unseen);
    fx_stepper_outputs(&m->answer, 0, values, NULL);
    fx_stepper_outputs(&m->finer, m->least_slope, m->values, slopes);
    for (int i = 0; i < count; i++)
        values[count + i] =
            fx_or_infinite(fabs(m->values[i] - values[i]) + m->spread[i] * slopes[i] * left);
    answer[FX_ERROR] = fx_or_infinite(sqrt(error));
}

/* The answer at the present phase. */
static int fx_loop_between(const fx_loop *m, double *answer) {
    const int count = m->answer.outputs.rows;
    const double share = m->clock[FX_PHASE];
    if (!m->answer.kept[FX_IS_ALIVE])
        m->clock[FX_LOOP_FLAGS] = (int)m->clock[FX_LOOP_FLAGS] | FX_FAILED;
    const int flags = (int)m->clock[FX_LOOP_FLAGS];
    if (flags & FX_FAILED) return fx_fail(answer, count, flags);
    for (int i = 0; i < fx_answer_length(count); i++)
        answer[i] =
            share > m->near ? (1 - share) * m->behind[i] + share * m->ahead[i] : m->behind[i];
    answer[FX_RELATIVE_ERROR] = fx_relative(answer[FX_ERROR], fx_stepper_scale(&m->answer));
    answer[FX_FLAGS] = flags;
    return flags;
}

FX_API int fx_loop_start(const fx_loop *m, double time, const double *values, const double *inputs,
                         double *answer) {
    const size_t bytes = (size_t)fx_answer_length(m->answer.outputs.rows) * sizeof(double);
    m->clock[FX_LOOP_FLAGS] =
        fx_range_flags(&m->ranges, values) | fx_range_flags(&m->input_ranges, inputs);
    m->clock[FX_ORIGIN] = time;
    m->clock[FX_FIRM_STEPS] = m->clock[FX_PHASE] = m->clock[FX_IS_AHEAD] = 0;
    for (int i = 0; i < m->scheme.inputs; i++) m->given[i] = inputs[i];
    memset(m->behind, 0, bytes);
    memset(m->ahead, 0, bytes);
    fx_stepper_begin(&m->answer, &m->scheme, values, inputs, time);
    fx_stepper_begin(&m->finer, &m->scheme, values, inputs, time);
    fx_loop_answer(m, m->behind);
    return fx_loop_between(m, answer);
}

/* Take the step after the last firm one, with `m->inputs`, unless it has been taken so already. */
static void fx_loop_try(const fx_loop *m, int is_firm) {
    const size_t bytes = (size_t)m->scheme.inputs * sizeof(double);
    const double time = m->clock[FX_ORIGIN] + m->step * (m->clock[FX_FIRM_STEPS] + 1);
    const fx_stepper *loops[] = {&m->answer, &m->finer};
    if (m->clock[FX_IS_AHEAD] && memcmp(m->inputs, m->assumed, bytes) == 0) return;
    for (int k = 0; k < 2; k++) {
        double *saved = m->saved + k * m->answer.kept_length;
        const size_t length = (size_t)loops[k]->kept_length * sizeof(double);
        if (m->clock[FX_IS_AHEAD]) memcpy(loops[k]->kept, saved, length);
        else if (!is_firm) memcpy(saved, loops[k]->kept, length);
        fx_stepper_advance(loops[k], &m->scheme, m->inputs, time);
    }
    fx_loop_answer(m, m->ahead);
    memcpy(m->assumed, m->inputs, bytes);
    m->clock[FX_IS_AHEAD] = 1;
}

/* The inputs at this share of the way from the last ones to these, or beyond it. */
static void fx_loop_inputs(const fx_loop *m, const double *inputs, double share) {
    for (int i = 0; i < m->scheme.inputs; i++) {
        const double value = inputs[i] + (share - 1) * (inputs[i] - m->given[i]);
        const double low = fmin(m->input_ranges.low[i], inputs[i]);
        const double high = fmax(m->input_ranges.high[i], inputs[i]);
        m->inputs[i] = share > 1 ? fmin(fmax(value, low), high) : value;
    }
}

static void fx_loop_move(const fx_loop *m, double steps, const double *inputs) {
    double *phase = m->clock + FX_PHASE;
    for (*phase += steps; *phase >= 1 - m->near;) {
        --*phase;
        fx_loop_inputs(m, inputs, *phase > m->near ? 1 - *phase / steps : 1);
        fx_loop_try(m, 1);
        memcpy(m->behind, m->ahead,
               (size_t)fx_answer_length(m->answer.outputs.rows) * sizeof(double));
        m->clock[FX_IS_AHEAD] = 0;
        m->clock[FX_FIRM_STEPS]++;
        if (!m->answer.kept[FX_IS_ALIVE]) return;
    }
    if (*phase <= m->near) return;
    fx_loop_inputs(m, inputs, 1 + fmin((1 - *phase) / steps, 1 / m->near));
    fx_loop_try(m, 0);
}

FX_API int fx_loop_step(const fx_loop *m, double length, const double *inputs, double *answer) {
    const double steps = length / m->step;
    int flags = (int)m->clock[FX_LOOP_FLAGS] | fx_range_flags(&m->input_ranges, inputs);
    if (!(steps >= 0 && steps <= m->most_steps)) flags |= FX_FAILED;
    m->clock[FX_LOOP_FLAGS] = flags;
    if (steps > 0 && !(flags & FX_FAILED)) fx_loop_move(m, steps, inputs);
    for (int i = 0; i < m->scheme.inputs; i++) m->given[i] = inputs[i];
    return fx_loop_between(m, answer);
}
