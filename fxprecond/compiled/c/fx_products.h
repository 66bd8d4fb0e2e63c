/* Products of small dense matrices, which lie in memory by rows. */
#ifndef FX_PRODUCTS_H
#define FX_PRODUCTS_H

#include "fx_base.h"

/* As many numbers as one instruction takes, where the compiler can say so; otherwise one. */
#if defined(__GNUC__) && !defined(FX_SCALAR)
#if defined(__AVX__)
#define FX_LANES 4
#else
#define FX_LANES 2
#endif
typedef double fx_lanes __attribute__((vector_size(8 * FX_LANES), aligned(8), may_alias));
#else
#define FX_LANES 1
typedef double fx_lanes;
#endif

/* Products take twice as many where they can, though a row is padded for less. */
#if FX_LANES == 4 && defined(__AVX512F__)
#define FX_WIDE 8
typedef double fx_wide __attribute__((vector_size(64), aligned(8), may_alias));
#else
#define FX_WIDE FX_LANES
typedef fx_lanes fx_wide;
#endif

/* Keeps a vector in a register, where GCC would read it from memory for every use. */
#if FX_LANES == 4
#define FX_HOLD(vector) __asm__("" : "+v"(vector))
#else
#define FX_HOLD(vector) (void)0
#endif

/* A short loop of constant length, which is unrolled. */
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define FX_FOR _Pragma("GCC unroll 8") for
#else
#define FX_FOR for
#endif

/* Rows are quickest, and for some calls must be, padded to a multiple of this length. */
enum { FX_BLOCK = 4 };
FX_INLINE int fx_padded(int count) { return (count + FX_BLOCK - 1) / FX_BLOCK * FX_BLOCK; }

/* A matrix whose entry (i, j) is at[i * down + j * across]. */
typedef struct {
    const double *at;
    ptrdiff_t down, across;
} fx_view;

FX_INLINE fx_view fx_rows(const double *at, ptrdiff_t stride) { return (fx_view){at, stride, 1}; }
FX_INLINE fx_view fx_columns(const double *at, ptrdiff_t stride) {
    return (fx_view){at, 1, stride};
}

typedef enum { FX_SET, FX_ADD, FX_SUBTRACT } fx_mode;

/* C = A B, C += A B or C -= A B, where A is rows × inner and B is inner × columns. */
FX_API void fx_multiply(fx_mode mode, int rows, int inner, int columns, fx_view a, const double *b,
                        ptrdiff_t b_stride, double *c, ptrdiff_t c_stride);

/* y = xᵀ B, and so on, for a B with no gaps between its rows. */
FX_INLINE void fx_apply(fx_mode mode, int inner, int columns, const double *x, const double *b,
                        double *y) {
    fx_multiply(mode, 1, inner, columns, fx_rows(x, 0), b, columns, y, 0);
}

FX_API double fx_dot(int count, const double *x, const double *y);
FX_INLINE double fx_squares(int count, const double *x) { return fx_dot(count, x, x); }

/* The terms of an affine sum, each of `length` numbers. They are cut into panels of FX_PANEL
   numbers and stored as (panels, count, FX_PANEL), so that a sum reads them from first to last. */
enum { FX_PANEL = 24 };
typedef struct {
    int count, length;
    const double *panels;
} fx_terms;

/* One sum for each of `rows` rows of weights. The sums follow each other, `length` apart. */
FX_API void fx_combine(const fx_terms *terms, int rows, const double *weights, ptrdiff_t stride,
                       double *sums);

#endif
