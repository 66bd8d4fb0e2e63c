/* y' = y A for a row y, solved exactly in steps of any length.

   Only the first `states` rows and columns of A may have eigenvalues other than 0. A step's matrix
   is kept as exp(h A) - I, which does not lose the slow modes as it is squared. A table holds the
   steps of span / 16, span / 16², and so on, of which any other is made; a length that keeps coming
   gets a matrix of its own. */
#ifndef FX_EXPONENTIAL_H
#define FX_EXPONENTIAL_H

#include "fx_products.h"

enum { FX_LEVELS = 7 };

typedef struct {
    int states, order; /* the order is padded */
    /* Kept between steps: A, FX_LEVELS matrices, one more, and 8 numbers. */
    double *generator, *table, *usual, *kept;
    /* Room: two matrices. */
    double *room;
} fx_exponential;

/* Call this once A is set. `usual` is a length of step that is known to keep coming, or 0. Returns
   the logarithm of what the least stable mode grows by in `span`, roughly, or 0 if none does. */
FX_API double fx_exponential_begin(const fx_exponential *e, double span, double usual);

FX_API void fx_exponential_advance(const fx_exponential *e, double length, double *y);

#endif
