/* A steady nonlinear model, as nonlinear/model/nonlinear_system.py has it. */
#ifndef FX_NONLINEAR_H
#define FX_NONLINEAR_H

#include "fx_newton.h"

/* The spline from which Newton's method starts. */
typedef struct {
    int count;
    const int *is_log;
    const double *origin, *span; /* of each parameter's range, or of its logarithm's */
    const double *centres;       /* (count, parameters) */
    const double *weights;       /* (features, padded vectors) */
    const double *at_centres;    /* (count, vectors) */
    double leash;
    double *features; /* room */
} fx_spline;

typedef struct {
    int size;
    fx_ranges ranges;
    fx_function *lift;
    fx_spline start;
    fx_newton newton;
    fx_form outputs;
    const double *gram; /* (state, padded state) */
    const double *spread;
    double noise, newton_share, round_off, least_left, least_slope;
    /* Room: two padded states, and the outputs. */
    double *z, *image, *values;
} fx_nonlinear;

/* As fx_steady_solve. */
FX_API int fx_nonlinear_solve(const fx_nonlinear *m, int count, const double *values,
                              double *answers, double *coefficients);

#endif
