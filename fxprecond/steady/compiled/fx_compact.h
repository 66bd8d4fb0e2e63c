/* The terms of the preconditioned projection in fewer bytes: see compact_terms.py. */
#ifndef FX_COMPACT_H
#define FX_COMPACT_H

#include "fx_products.h"

enum { FX_SINGLE_PANEL = 2 * FX_PANEL };

typedef struct {
    int count; /* of the independent terms; 0 if the model has no compact ones */
    int size, vectors, probes, output_terms;
    const double *doubts; /* for each of all terms: see fx_compact_doubt */
    fx_terms rotation;    /* from the weights of all terms to those of the independent ones */
    fx_terms exact;       /* the leading equations, and then the outputs' measures */
    /* The rest of the equations, and then the probes' measures, in panels of FX_SINGLE_PANEL. */
    int single_length;
    const float *single;
    /* Room for each point of a chunk. */
    double *weights, *exact_sums;
    float *single_weights, *single_sums;
} fx_compact;

FX_API void fx_compact_combine(const fx_compact *c, int points, const double *mix);

/* The least error that the compact terms can estimate, for a solution and an inverse of size 1. */
FX_API double fx_compact_doubt(const fx_compact *c, const double *mix);

/* One point's matrix and measures, laid out as fx_steady's `matrix` and `of_basis` give them. */
FX_API void fx_compact_expand(const fx_compact *c, int point, double *matrix, double *of_basis);

#endif
