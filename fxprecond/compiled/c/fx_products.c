#include "fx_products.h"

/* A piece of C that fits the registers. Its sizes are constants at each call. */
FX_INLINE void fx_tile(const int rows, const int vectors, fx_mode mode, int inner, fx_view a,
                       const double *b, ptrdiff_t b_stride, double *c, ptrdiff_t c_stride) {
    const fx_lanes zero = {0};
    fx_lanes sums[12];
    FX_FOR (int i = 0; i < rows; i++)
        FX_FOR (int j = 0; j < vectors; j++) sums[i * vectors + j] = zero;
    for (int k = 0; k < inner; k++) {
        const fx_lanes *row = (const fx_lanes *)(b + k * b_stride);
        FX_FOR (int i = 0; i < rows; i++) {
            const double entry = a.at[i * a.down + k * a.across];
            FX_FOR (int j = 0; j < vectors; j++) sums[i * vectors + j] += entry * row[j];
        }
    }
    const double sign = mode == FX_SUBTRACT ? -1 : 1;
    FX_FOR (int i = 0; i < rows; i++) {
        fx_lanes *row = (fx_lanes *)(c + i * c_stride);
        if (mode == FX_SET) {
            FX_FOR (int j = 0; j < vectors; j++) row[j] = sums[i * vectors + j];
        } else {
            FX_FOR (int j = 0; j < vectors; j++) row[j] += sign * sums[i * vectors + j];
        }
    }
}

#define FX_TILE(rows, vectors)                                                                     \
    fx_tile(rows, vectors, mode, inner, (fx_view){a.at + i * a.down, a.down, a.across}, b + j,     \
            b_stride, c + i * c_stride + j, c_stride)

FX_API void fx_multiply(fx_mode mode, int rows, int inner, int columns, fx_view a, const double *b,
                        ptrdiff_t b_stride, double *c, ptrdiff_t c_stride) {
    const int fours = rows / 4 * 4, whole = columns / FX_LANES * FX_LANES;
    int i, j;
    if (inner == 0 && mode != FX_SET) return;
    for (j = 0; fours && j + 3 * FX_LANES <= whole; j += 3 * FX_LANES)
        for (i = 0; i < fours; i += 4) FX_TILE(4, 3);
    if (j + 2 * FX_LANES <= whole) {
        for (i = 0; i < fours; i += 4) FX_TILE(4, 2);
    } else if (j < whole) {
        for (i = 0; i + 8 <= fours; i += 8) FX_TILE(8, 1);
        if (i < fours) FX_TILE(4, 1);
    }
    for (i = fours; i < rows; i++) {
        for (j = 0; j + 6 * FX_LANES <= whole; j += 6 * FX_LANES) FX_TILE(1, 6);
        for (; j + 3 * FX_LANES <= whole; j += 3 * FX_LANES) FX_TILE(1, 3);
        if (j + 2 * FX_LANES <= whole) FX_TILE(1, 2);
        else if (j < whole) FX_TILE(1, 1);
    }
    for (j = whole; j < columns; j++)
        for (i = 0; i < rows; i++) {
            double sum = 0, *entry = c + i * c_stride + j;
            for (int k = 0; k < inner; k++)
                sum += a.at[i * a.down + k * a.across] * b[k * b_stride + j];
            *entry = mode == FX_SET ? sum : mode == FX_ADD ? *entry + sum : *entry - sum;
        }
}

FX_API double fx_dot(int count, const double *x, const double *y) {
    double sums[4] = {0, 0, 0, 0};
    int i = 0;
    for (; i + 4 <= count; i += 4)
        FX_FOR (int k = 0; k < 4; k++) sums[k] += x[i + k] * y[i + k];
    for (; i < count; i++) sums[0] += x[i] * y[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

FX_API void fx_combine(const fx_terms *terms, int rows, const double *weights, ptrdiff_t stride,
                       double *sums) {
    for (int first = 0; first < terms->length; first += FX_PANEL)
        fx_multiply(FX_SET, rows, terms->count, FX_PANEL, fx_rows(weights, stride),
                    terms->panels + (ptrdiff_t)first * terms->count, FX_PANEL, sums + first,
                    terms->length);
}
