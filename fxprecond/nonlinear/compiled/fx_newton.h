/* Damped Newton's method, as nonlinear/model/newton.py has it. */
#ifndef FX_NEWTON_H
#define FX_NEWTON_H

#include "fx_factors.h"
#include "fx_form.h"

typedef struct {
    fx_form form;
    int iterations, halvings, bold_steps;
    double contraction, short_step;
    /* Room. */
    fx_factors factors;
    double *residual, *step, *correction, *ahead, *corrected;
} fx_newton;

/* From a state, the square of the error that it may be left with. */
typedef double fx_allowed(const void *context, const double *z);

/* After fx_form_at, make the form's first rows vanish by changing as many entries of z.
   Returns whether it converged. If so, `residual` holds the further rows, to first order in the
   last correction, and the form's `jacobian` is that before the last step. */
FX_API int fx_newton_solve(const fx_newton *n, const double *variables, double *z,
                           fx_allowed *allowed, const void *context);

#endif
