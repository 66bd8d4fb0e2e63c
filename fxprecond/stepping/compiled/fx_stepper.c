#include "fx_stepper.h"

/* The arrays in `kept`. loop_program.py adds up their lengths. */
typedef struct {
    double *states;  /* (slots, state), as the last step's equations had them */
    double *next;    /* the same for the next step, but that slot 0 has the solution before */
    double *offset;  /* the constant parts of the start */
    double *past;    /* (most_lag + 1, parameters + inputs + 1), from the latest step back */
    double *inverse; /* (vectors, padded vectors): of the held Jacobian, by columns */
    double *seen;    /* (vectors, padded probes): its further rows */
} fx_held;

typedef struct {
    const fx_stepper *stepper;
    double floor, share;
} fx_goal;

static int fx_undelayed(const fx_scheme *scheme) { return scheme->parameters + scheme->inputs + 1; }

static fx_held fx_held_by(const fx_stepper *s, const fx_scheme *scheme) {
    const fx_form *f = &s->newton.form;
    fx_held held;
    held.states = fx_stepper_state(s);
    held.next = held.states + scheme->slots * f->state;
    held.offset = held.next + scheme->slots * f->state;
    held.past = held.offset + s->level_count;
    held.inverse = s->kept + s->kept_length -
                   f->unknowns * (fx_padded(f->unknowns) + fx_padded(f->rows - f->unknowns));
    held.seen = held.inverse + f->unknowns * fx_padded(f->unknowns);
    return held;
}

static void fx_copy(int count, const double *from, double *to) {
    memmove(to, from, (size_t)count * sizeof(double));
}

static void fx_set_variables(const fx_stepper *s, const fx_scheme *scheme, const double *past) {
    const int own = fx_undelayed(scheme);
    fx_copy(own, past, s->variables);
    for (int k = 0; k < scheme->delay_count; k++)
        s->variables[own + k] = past[scheme->delays[2 * k + 1] * own + scheme->delays[2 * k]];
}

static void fx_measure(const fx_stepper *s, const fx_scheme *scheme, const fx_held *held) {
    const int state = s->newton.form.state;
    double *z = held->states, *kept = s->kept;
    fx_apply(FX_SET, state, fx_padded(state), z, s->gram, s->image);
    double varying = kept[FX_SQUARED_NORM] = fabs(fx_dot(state, z, s->image));
    kept[FX_DEFECTS] += kept[FX_DEFECT];
    if (!(kept[FX_IS_ALIVE] && varying <= scheme->ceiling * scheme->ceiling)) {
        kept[FX_IS_ALIVE] = 0;
        for (int i = 0; i < state; i++) z[i] = NAN;
        return;
    }
    for (int l = 0; l < s->level_count; l++)
        varying +=
            (held->offset[l] - 2 * fx_dot(state, z, s->levels + l * state)) * held->offset[l];
    kept[FX_PEAK] = fmax(kept[FX_PEAK], kept[FX_SQUARED_NORM]);
    kept[FX_VARYING_PEAK] =
        fmax(kept[FX_VARYING_PEAK], fmax(varying, 1e-14 * kept[FX_SQUARED_NORM]));
}

FX_API void fx_stepper_begin(const fx_stepper *s, const fx_scheme *scheme, const double *values,
                             const double *inputs, double time) {
    const fx_held held = fx_held_by(s, scheme);
    const int state = s->newton.form.state, own = fx_undelayed(scheme);
    memset(s->kept, 0, (size_t)s->kept_length * sizeof(double));
    for (double *then = held.past; then <= held.past + scheme->most_lag * own; then += own) {
        for (int i = 0; i < scheme->parameters; i++) then[i] = values[i];
        for (int i = 0; i < scheme->inputs; i++) then[scheme->parameters + i] = inputs[i];
        then[own - 1] = time;
    }
    fx_set_variables(s, scheme, held.past);
    scheme->shares(s->variables, s->table);
    fx_combine(&s->left, 1, s->table, 0, s->image);
    s->kept[FX_DEFECT] = fx_squares(s->left.length, s->image);
    fx_combine(&s->start, 1, s->table, 0, s->image);
    fx_copy(scheme->slots * state, s->image, held.states);
    fx_copy(scheme->slots * state, s->image, held.next);
    for (int l = 0; l < s->level_count; l++)
        held.offset[l] = fx_dot(state, held.states, s->levels + l * state);
    s->kept[FX_IS_ALIVE] = s->kept[FX_GAIN] = 1;
    s->kept[FX_DEBT] = scheme->refresh;
    fx_measure(s, scheme, &held);
}

/* Hold the inverse of the Jacobian at the guess, where it leaves the residual. */
static void fx_invert(const fx_stepper *s, const fx_held *held) {
    const fx_form *f = &s->newton.form;
    const int order = f->unknowns, square = fx_padded(order), rows = fx_padded(f->rows);
    const int probes = f->rows - order;
    fx_factors factors = s->newton.factors;
    fx_form_evaluate(f, s->variables, held->states, 1, s->newton.residual);
    fx_form_jacobian(f, 0, rows);
    for (int j = 0; j < order; j++) {
        for (int i = 0; i < order; i++) factors.entries[i * square + j] = f->jacobian[j * rows + i];
        fx_copy(probes, f->jacobian + j * rows + order, held->seen + j * fx_padded(probes));
    }
    s->kept[FX_GAIN] = sqrt(fx_squared_gain(f, s->size));
    s->kept[FX_DEBT] = 0;
    fx_factorize(&factors);
    memset(s->image, 0, (size_t)(square * square) * sizeof(double));
    for (int j = 0; j < order; j++) s->image[j * square + j] = 1;
    fx_forward(&factors, s->image, square);
    fx_backward(&factors, s->image, square);
    fx_copy(order * square, s->image, held->inverse);
}

/* What the probes see once this correction is made. */
static double fx_defect(const fx_stepper *s, const fx_held *held, const double *correction) {
    const fx_form *f = &s->newton.form;
    const int probes = f->rows - f->unknowns;
    fx_apply(FX_SET, f->unknowns, fx_padded(probes), correction, held->seen, s->image);
    for (int i = 0; i < probes; i++) s->image[i] -= s->newton.residual[f->unknowns + i];
    return fx_squares(probes, s->image);
}

/* Returns how many corrections it took, or 0 if it did not converge. */
static int fx_broyden(const fx_stepper *s, const fx_scheme *scheme, const fx_held *held,
                      double floor, int has_residual) {
    const fx_form *f = &s->newton.form;
    const int order = f->unknowns, width = fx_padded(order);
    double *z = held->states, *plain = s->steps + scheme->most * width, goal = floor;
    for (int k = 0; k < scheme->most; k++) {
        double *step = s->steps + k * width;
        if (k || !has_residual) fx_form_evaluate(f, s->variables, z, 0, s->newton.residual);
        fx_apply(FX_SET, order, width, s->newton.residual, held->inverse, plain);
        fx_copy(order, plain, step);
        for (int e = 0; e + 1 < k; e++) {
            const double share = fx_dot(order, step, s->steps + e * width) / s->lengths[e];
            for (int i = 0; i < order; i++) step[i] += share * s->steps[(e + 1) * width + i];
        }
        double rest = fx_squares(order, step);
        int is_done = rest <= floor, is_going = rest < INFINITY;
        if (k) {
            const double rate = rest / s->lengths[k - 1];
            is_going = rate <= s->newton.contraction * s->newton.contraction;
            is_done |= is_going && 4 * rate * rest <= goal;
            const double gain =
                is_going ? 1 / (1 - fx_dot(order, step, step - width) / s->lengths[k - 1]) : 1;
            for (int i = 0; i < order; i++) step[i] *= gain;
            rest *= gain * gain;
        } else {
            const double longest =
                pow(scheme->longest, 2) * fmax(pow(fx_stepper_scale(s), 2), rest);
            goal += scheme->accuracy * scheme->accuracy * fmin(rest, longest);
        }
        for (int i = 0; i < order; i++) z[i] -= step[i];
        s->lengths[k] = rest;
        if (is_done) s->kept[FX_DEFECT] = fx_defect(s, held, plain);
        if (is_done || !is_going) return is_done ? k + 1 : 0;
    }
    return 0;
}

static double fx_allowed_in_step(const void *context, const double *z) {
    const fx_goal *goal = context;
    double change = 0;
    for (int i = 0; i < goal->stepper->newton.form.unknowns; i++)
        change += pow(z[i] - goal->stepper->last[i], 2);
    return goal->floor + goal->share * goal->share * change;
}

/* In place of the guess. Returns whether it converged. */
static int fx_solve_step(const fx_stepper *s, const fx_scheme *scheme, const fx_held *held) {
    const fx_form *f = &s->newton.form;
    const double floor = pow(scheme->still * scheme->accuracy * fx_stepper_scale(s), 2) +
                         scheme->round_off * scheme->round_off * s->kept[FX_SQUARED_NORM];
    const int is_stale = s->kept[FX_DEBT] >= scheme->refresh;
    fx_form_at(f, s->variables, held->states);
    if (is_stale) fx_invert(s, held);
    const int count = fx_broyden(s, scheme, held, floor, is_stale);
    if (count > scheme->least) s->kept[FX_DEBT] += count - scheme->least;
    if (count) return 1;
    const fx_goal goal = {s, 1e4 * floor, 0.1 * scheme->accuracy};
    fx_copy(f->unknowns, s->last, held->states);
    s->kept[FX_DEBT] = scheme->refresh;
    if (!fx_newton_solve(&s->newton, s->variables, held->states, fx_allowed_in_step, &goal))
        return 0;
    s->kept[FX_DEFECT] = fx_squares(f->rows - f->unknowns, s->newton.residual + f->unknowns);
    return 1;
}

FX_API void fx_stepper_advance(const fx_stepper *s, const fx_scheme *scheme, const double *inputs,
                               double time) {
    const fx_held held = fx_held_by(s, scheme);
    const int state = s->newton.form.state, order = s->newton.form.unknowns;
    const int own = fx_undelayed(scheme), others = scheme->slots - 1;
    double *z = held.states, *before = held.next;
    if (!s->kept[FX_IS_ALIVE]) return;
    fx_copy(scheme->most_lag * own, held.past, held.past + own);
    for (int i = 0; i < scheme->inputs; i++) held.past[scheme->parameters + i] = inputs[i];
    held.past[own - 1] = time;
    fx_set_variables(s, scheme, held.past);

    fx_copy(state, z, s->last);
    for (int i = 0; i < state && s->kept[FX_STEPS] > 1; i++) z[i] = 2 * z[i] - before[i];
    fx_copy(state, z, s->image);
    for (int i = order + scheme->lifts; i < state; i++) z[i] = 0;
    scheme->lift(s->variables, z + order);
    for (int j = order; j < state; j++) /* to the nearest state that has these boundary values */
        for (int i = 0; i < order; i++)
            z[i] += (s->image[j] - z[j]) * s->gram[j * fx_padded(state) + i];
    fx_copy(others * state, held.next + state, held.states + state);
    s->kept[FX_IS_ALIVE] = fx_solve_step(s, scheme, &held);
    fx_measure(s, scheme, &held);

    scheme->updates(s->variables, s->table);
    fx_multiply(FX_SET, others, scheme->slots, state, fx_rows(s->table, scheme->slots), held.states,
                state, held.next + state, state);
    fx_copy(state, s->last, before);
    s->kept[FX_STEPS]++;
}

FX_API void fx_stepper_outputs(const fx_stepper *s, double least_slope, double *values,
                               double *slopes) {
    const fx_form *f = &s->outputs;
    const int is_alive = s->kept[FX_IS_ALIVE] != 0;
    if (is_alive && f->rows) {
        fx_form_at(f, s->variables, fx_stepper_state(s));
        fx_form_evaluate(f, s->variables, fx_stepper_state(s), slopes != NULL, s->values);
        if (slopes) fx_form_jacobian(f, 0, fx_padded(f->rows));
    }
    for (int i = 0; i < f->rows; i++) {
        values[i] = is_alive ? s->values[i] : NAN;
        if (!slopes) continue;
        slopes[i] =
            is_alive ? fx_sensitivity(f, i, least_slope * values[i], s->kept[FX_PEAK]) : NAN;
    }
}
