#include "fx_products.h"

#define FX_ADD_ROW(type, sums, k)                                                                  \
    do {                                                                                           \
        type row[6];                                                                               \
        FX_FOR (int j = 0; j < vectors; j++) {                                                     \
            type entries = ((const type *)(b + (k) * b_stride))[j];                                \
            if (rows > 1) FX_HOLD(entries);                                                        \
            row[j] = entries;                                                                      \
        }                                                                                          \
        FX_FOR (int i = 0; i < rows; i++)                                                          \
            FX_FOR (int j = 0; j < vectors; j++)                                                   \
                sums[i * vectors + j] += a.at[i * a.down + (k) * a.across] * row[j];               \
    } while (0)

/* A piece of C that fits the registers. Its sizes are constants at each call. A small one is summed
   in several ways at once, since each addition must wait for the last. */
#define FX_DEFINE_TILE(name, type)                                                                 \
    FX_INLINE void name(const int rows, const int vectors, fx_mode mode, int inner, fx_view a,     \
                        const double *b, ptrdiff_t b_stride, double *c, ptrdiff_t c_stride) {      \
        const int count = rows * vectors, ways = count > 4 ? 1 : count > 2 ? 2 : 4;                \
        const double sign = mode == FX_SUBTRACT ? -1 : 1;                                          \
        const type zero = {0};                                                                     \
        type sums[4][12];                                                                          \
        int k = 0;                                                                                 \
        FX_FOR (int w = 0; w < ways; w++)                                                          \
            FX_FOR (int i = 0; i < rows; i++)                                                      \
                FX_FOR (int j = 0; j < vectors; j++) sums[w][i * vectors + j] = zero;              \
        for (; k + ways <= inner; k += ways)                                                       \
            FX_FOR (int w = 0; w < ways; w++) FX_ADD_ROW(type, sums[w], k + w);                    \
        for (; ways > 1 && k < inner; k++) FX_ADD_ROW(type, sums[0], k);                           \
        FX_FOR (int w = 1; w < ways; w++)                                                          \
            FX_FOR (int i = 0; i < count; i++) sums[0][i] += sums[w][i];                           \
        FX_FOR (int i = 0; i < rows; i++) {                                                        \
            type *row = (type *)(c + i * c_stride);                                                \
            if (mode == FX_SET) {                                                                  \
                FX_FOR (int j = 0; j < vectors; j++) row[j] = sums[0][i * vectors + j];            \
            } else {                                                                               \
                FX_FOR (int j = 0; j < vectors; j++) row[j] += sign * sums[0][i * vectors + j];    \
            }                                                                                      \
        }                                                                                          \
    }
FX_DEFINE_TILE(fx_tile, fx_lanes)
FX_DEFINE_TILE(fx_wide_tile, fx_wide)

#define FX_PIECE                                                                                   \
    mode, inner, (fx_view){a.at + i * a.down, a.down, a.across}, b + j, b_stride,                  \
        &c[i * c_stride + j], c_stride
#define FX_TILE(rows, vectors) fx_tile(rows, vectors, FX_PIECE)
#define FX_WIDE_TILE(rows, vectors) fx_wide_tile(rows, vectors, FX_PIECE)

FX_API void fx_multiply(fx_mode mode, int rows, int inner, int columns, fx_view a, const double *b,
                        ptrdiff_t b_stride, double *c, ptrdiff_t c_stride) {
    const int fours = rows / 4 * 4, wide = columns / FX_WIDE * FX_WIDE;
    const int whole = columns / FX_LANES * FX_LANES;
    int i, j;
    if (inner == 0 && mode != FX_SET) return;
    for (j = 0; fours && j + 3 * FX_WIDE <= wide; j += 3 * FX_WIDE)
        for (i = 0; i < fours; i += 4) FX_WIDE_TILE(4, 3);
    if (j + 2 * FX_WIDE <= wide) {
        for (i = 0; i < fours; i += 4) FX_WIDE_TILE(4, 2);
    } else if (j < wide) {
        for (i = 0; i < fours; i += 4) FX_WIDE_TILE(4, 1);
    }
    for (i = fours; i < rows; i++) {
        for (j = 0; j + 6 * FX_WIDE <= wide; j += 6 * FX_WIDE) FX_WIDE_TILE(1, 6);
        for (; j + 3 * FX_WIDE <= wide; j += 3 * FX_WIDE) FX_WIDE_TILE(1, 3);
        if (j + 2 * FX_WIDE <= wide) FX_WIDE_TILE(1, 2);
        else if (j < wide) FX_WIDE_TILE(1, 1);
    }
    if (FX_WIDE > FX_LANES && (j = wide) < whole) {
        for (i = 0; i < fours; i += 4) FX_TILE(4, 1);
        for (; i < rows; i++) FX_TILE(1, 1);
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
