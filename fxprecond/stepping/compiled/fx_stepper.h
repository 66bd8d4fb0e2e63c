/* One reduced loop, a step at a time, as stepping/model/stepper.py and broyden.py have it. */
#ifndef FX_STEPPER_H
#define FX_STEPPER_H

#include "fx_newton.h"

/* What the answer's loop and the finer one share. */
typedef struct {
    int parameters, inputs, delay_count, most_lag, slots, lifts;
    const int *delays; /* (delay_count, 2): a variable, and its lag */
    fx_function *lift, *updates, *shares;
    double accuracy, ceiling, still, longest, round_off;
    int refresh, least, most; /* counts of corrections */
} fx_scheme;

/* The first places of `kept`. */
enum {
    FX_STEPS,
    FX_IS_ALIVE,
    FX_DEBT,
    FX_GAIN,
    FX_DEFECT,
    FX_DEFECTS,
    FX_SQUARED_NORM,
    FX_PEAK,
    FX_VARYING_PEAK,
    FX_KEPT_NUMBERS
};

typedef struct {
    int size, level_count;
    fx_newton newton;
    fx_form outputs;
    fx_terms start, left;
    const double *gram;   /* (state, padded state) */
    const double *levels; /* (level_count, state) */
    /* All that a step leaves for the next, so that a copy of it can undo a step. */
    int kept_length;
    double *kept;
    /* Room. `steps` has a padded row for each correction, and one more. */
    double *variables, *table, *last, *image, *steps, *lengths, *values;
} fx_stepper;

FX_API void fx_stepper_begin(const fx_stepper *s, const fx_scheme *scheme, const double *values,
                             const double *inputs, double time);

/* To the end of the next step, which has these inputs. After a failure, the state is NaN. */
FX_API void fx_stepper_advance(const fx_stepper *s, const fx_scheme *scheme, const double *inputs,
                               double time);

FX_INLINE double *fx_stepper_state(const fx_stepper *s) { return s->kept + FX_KEPT_NUMBERS; }

FX_INLINE double fx_stepper_scale(const fx_stepper *s) {
    return sqrt(fmin(s->kept[FX_PEAK], s->kept[FX_VARYING_PEAK]));
}

/* The error that the last step added. */
FX_INLINE double fx_stepper_local(const fx_stepper *s) {
    return sqrt(s->kept[FX_DEFECT]) / s->kept[FX_GAIN];
}

/* Straight after a step: the outputs, and unless that is NULL, their sensitivities. */
FX_API void fx_stepper_outputs(const fx_stepper *s, double least_slope, double *values,
                               double *slopes);

#endif
