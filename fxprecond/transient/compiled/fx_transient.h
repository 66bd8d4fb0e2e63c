/* A linear model in time. The names are those of transient/model/. */
#ifndef FX_TRANSIENT_H
#define FX_TRANSIENT_H

#include "fx_motion.h"
#include "fx_outputs.h"

typedef struct {
    int order, channels, is_algebraic, is_steady, fields;
    double duration, trained_error;
    fx_ranges ranges;
    /* Functions of [parameters, channels]: θ and φ; γ and the outputs' shares; the start's shares.
     */
    fx_function *of_equations, *of_outputs, *of_start;
    int share_count;
    const int *operator_orders, *load_orders;
    fx_terms matrix, load, start;
    fx_outputs outputs;
    fx_motion answer, finer; /* the finer one has size 0 if there is none */
    const double *levels;    /* (fields, state) */
    const double *spread;
    double zero, least_quickest, most_growth, spare_share, left, round_off, cancellation;
    /* Kept between steps. `given` has the signals less their origin, their slopes and their jump.
     */
    double *point, *origin, *given, *first, *offset, *seen, *peaks, *kept;
    /* Room. */
    double *table, *weights, *matrices, *loads, *states, *products, *values;
} fx_transient;

/* Step by step, as the exported header describes. The estimates are those of the finer run alone,
   since P's part of them needs the whole run. With no finer run, `trained_error` stands in. */
FX_API int fx_transient_start(const fx_transient *m, double time, const double *values,
                              const double *inputs, double *answer);
FX_API int fx_transient_step(const fx_transient *m, double length, const double *inputs,
                             double *answer);

/* A whole run's outputs, (count, outputs), under the signals (count, channels), with steps of these
   lengths between them. `usual` is the length that most of them have, or 0. */
FX_API int fx_transient_run(const fx_transient *m, const double *values, int count,
                            const double *lengths, const double *signals, double usual,
                            double quickest, double *outputs);

#endif
