/* The outputs and the norm of a reduced solution u = U a + G γ. A *state* z is [a; γ], with a
   padded by zeros to all `vectors`. */
#ifndef FX_OUTPUTS_H
#define FX_OUTPUTS_H

#include "fx_products.h"

/* Σ_s ψ_s zᵀ Q_s z, with each Q_s symmetric. */
typedef struct {
    int output;
    int shares;           /* where ψ begins among the outputs' coefficients */
    fx_terms matrices;    /* (state, padded state) */
    const double *doubts; /* the round-off for a unit of each ψ_s z_i²: (terms, state) */
} fx_quadratic;

typedef struct {
    int count, terms, quadratic_count, vectors, lifts;
    const int *owners;         /* the output of each term */
    const double *functionals; /* cᵀ U: (vectors, padded terms) */
    const double *constants;
    const double *corrected; /* for each term, 1 if P corrects it */
    const double *interpolation;
    const double *coupling; /* Gᵀ R [2 U, G]: (lifts, state) */
    const fx_quadratic *quadratics;
    /* Room. */
    double *term_values, *matrix;
} fx_outputs;

FX_API double fx_norm(const fx_outputs *o, const double *state);

/* The linear part of each output. `shares` are the terms' coefficients, followed by all ψ. */
FX_API void fx_linear_outputs(const fx_outputs *o, const double *shares, const double *state,
                              double *values);

/* Q z for each of `count` padded states, and the round-off in zᵀ Q z for the first. */
FX_API double fx_quadratic_products(const fx_outputs *o, const fx_quadratic *q,
                                    const double *shares, int count, const double *states,
                                    double *products);

#endif
