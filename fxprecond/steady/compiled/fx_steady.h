/* A steady linear model. The steps and their names are those of steady/model/equations.py. */
#ifndef FX_STEADY_H
#define FX_STEADY_H

#include "fx_compact.h"
#include "fx_factors.h"
#include "fx_outputs.h"

/* The weights of P, by least squares. */
typedef struct {
    int count;
    int given; /* if they are in closed form instead, their place among the coefficients */
    double ridge;
    fx_terms normal;  /* for each θ_k θ_l with k ≤ l: the packed normal matrix, and then */
    fx_terms moments; /* for each θ_k, its load */
    /* Room: the first three for each point of a chunk. */
    double *pairs, *matrices, *values, *scales;
    fx_factors factors;
} fx_weights;

typedef struct {
    double round_off, with_full_solve, singular, least_gain, cancelled, least_left, beyond;
} fx_steady_constants;

typedef struct {
    int size, vectors, probes, theta_count, phi_count;
    int is_galerkin, is_symmetric, is_sketched;
    int chunk; /* so many points share one reading of the terms */
    fx_ranges ranges;
    fx_function *coefficients; /* θ, φ, γ, the outputs' shares, and any given weights */
    int coefficient_count;
    fx_weights weights;
    fx_outputs outputs;
    fx_terms matrix, load, magnitudes; /* of the equations; a symmetric matrix is packed */
    /* Of the measures, which are the probes and then the outputs' terms. */
    fx_terms of_basis, of_load; /* (vectors, padded measures) and (measures) */
    fx_compact compact;         /* `matrix` and `of_basis` again */
    const double *load_sizes;
    const double *sketched; /* (vectors, padded probes) */
    const double *signs, *spread;
    fx_steady_constants constants;
    /* Room for each point of a chunk, or with compact terms, `matrices` and `measured_bases` for
     * one. */
    double *table, *mix, *load_mix, *sizes, *matrices, *loads, *doubts, *measured_bases,
        *measured_loads;
    /* Room for one point. */
    fx_factors factors;
    double *block, *states, *products, *measured, *sketch, *slopes, *gradients, *sums;
} fx_steady;

/* Answer at `count` points, given as rows. `coefficients`, (count, size), may be NULL.
   Returns the union of the points' flags. */
FX_API int fx_steady_solve(const fx_steady *m, int count, const double *values, double *answers,
                           double *coefficients);

#endif
