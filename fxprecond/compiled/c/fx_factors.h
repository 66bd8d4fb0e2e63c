/* Triangular factors of a small matrix M, and solves with them.

   M is given by its columns, each padded to `fx_padded(order)` numbers, with room for as many
   columns. Pivots never cross `leading`, so the factors hold those of the leading equations too.
   A singular matrix gives infinities or NaN. Loads are blocks, (padded order, width), with one
   load to a column and a width that is a multiple of FX_BLOCK. */
#ifndef FX_FACTORS_H
#define FX_FACTORS_H

#include "fx_products.h"

typedef struct {
    int order, leading;
    double *entries;
    double *reciprocals; /* of the diagonal: (padded order) */
    int *swaps;          /* (padded order) */
    int is_cholesky;
} fx_factors;

/* Factorize `entries` in place, by Gaussian elimination with partial pivoting. */
FX_API void fx_factorize(fx_factors *f);

/* A symmetric matrix is packed: its row i, padded, less the blocks that lie before the diagonal's.
   Cholesky's method is tried first. */
FX_API void fx_factorize_packed(fx_factors *f, const double *packed);

/* Where the packed row i would begin, were it whole. */
FX_INLINE ptrdiff_t fx_packed_row(int order, int i) {
    const ptrdiff_t first = i / FX_BLOCK * FX_BLOCK;
    return (ptrdiff_t)i * fx_padded(order) - first * (first - FX_BLOCK) / 2 -
           (i - first + 1) * first;
}

/* The two halves of a solve. Clearing a load's later rows between them solves the leading
   equations alone. */
FX_API void fx_forward(const fx_factors *f, double *loads, int width);
FX_API void fx_backward(const fx_factors *f, double *loads, int width);

/* x = M⁻¹ x for one vector of `order` numbers. */
FX_API void fx_solve(const fx_factors *f, double *x);

/* Given functionals, leave in their later rows, in some order, their change for a unit of each
   later unknown, as the leading unknowns follow so that their equations still hold. */
FX_API void fx_changes(const fx_factors *f, double *functionals, int width);

#endif
