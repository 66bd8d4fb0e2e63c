/* A script's time loop, as stepping/model/loop_system.py has it. */
#ifndef FX_LOOP_H
#define FX_LOOP_H

#include "fx_stepper.h"

typedef struct {
    fx_scheme scheme;
    fx_stepper answer, finer;
    fx_ranges ranges, input_ranges;
    const double *spread;
    double step, near, most_steps, most_left, unseen, least_left, least_slope;
    /* Kept between calls, step by step: the inputs of the last call, and of a step taken ahead;
       the answers at the two ends of the present step; and both loops before it. */
    double *clock, *given, *assumed, *behind, *ahead, *saved;
    double *inputs, *values; /* room */
} fx_loop;

/* Step by step, as the exported header describes. The loop takes its own steps. Between two of
   them, the answer is linear in time, and the later step is taken on trial: the inputs are assumed
   to keep their last slopes, within their ranges. */
FX_API int fx_loop_start(const fx_loop *m, double time, const double *values, const double *inputs,
                         double *answer);
FX_API int fx_loop_step(const fx_loop *m, double length, const double *inputs, double *answer);

/* A whole run of one loop, with `signals` (steps, inputs) at the times of `grid`. For each of the
   `count` steps in `wanted`, a row of `trace` gets the state, the outputs, their sensitivities (in
   the finer loop), the sum of the defects, the local error and the scale. */
FX_API int fx_loop_trace(const fx_loop *m, int is_finer, const double *values, const double *grid,
                         const double *signals, int count, const int *wanted, double *trace);

#endif
