#include "fx_compact.h"

#if FX_LANES > 1
enum { FX_SINGLE_LANES = 2 * FX_WIDE };
typedef float fx_single_lanes __attribute__((vector_size(8 * FX_WIDE), aligned(4), may_alias));
#else
enum { FX_SINGLE_LANES = 1 };
typedef float fx_single_lanes;
#endif

/* Some rows of sums, through one panel. */
FX_INLINE void fx_single_tiles(const int rows, const int vectors, const fx_compact *c,
                               ptrdiff_t row, ptrdiff_t first) {
    const fx_single_lanes zero = {0};
    const float *weights = c->single_weights + row * c->count,
                *panel = c->single + first * c->count;
    for (int at = 0; at < FX_SINGLE_PANEL; at += vectors * FX_SINGLE_LANES) {
        fx_single_lanes sums[12];
        FX_FOR (int i = 0; i < rows; i++)
            FX_FOR (int j = 0; j < vectors; j++) sums[i * vectors + j] = zero;
        for (int k = 0; k < c->count; k++) {
            fx_single_lanes term[6];
            FX_FOR (int j = 0; j < vectors; j++) {
                fx_single_lanes entries =
                    ((const fx_single_lanes *)(panel + k * FX_SINGLE_PANEL + at))[j];
                if (rows > 1) FX_HOLD(entries);
                term[j] = entries;
            }
            FX_FOR (int i = 0; i < rows; i++)
                FX_FOR (int j = 0; j < vectors; j++)
                    sums[i * vectors + j] += weights[i * c->count + k] * term[j];
        }
        FX_FOR (int i = 0; i < rows; i++) {
            float *found = c->single_sums + (row + i) * c->single_length + first + at;
            FX_FOR (int j = 0; j < vectors; j++)
                ((fx_single_lanes *)found)[j] = sums[i * vectors + j];
        }
    }
}

FX_API void fx_compact_combine(const fx_compact *c, int points, const double *mix) {
    fx_combine(&c->rotation, points, mix, c->rotation.count, c->weights);
    fx_combine(&c->exact, points, c->weights, c->rotation.length, c->exact_sums);
    for (int p = 0; p < points; p++)
        for (int k = 0; k < c->count; k++)
            c->single_weights[p * c->count + k] = (float)c->weights[p * c->rotation.length + k];
    for (int first = 0; first < c->single_length; first += FX_SINGLE_PANEL) {
        int p = 0;
        for (; p + 4 <= points; p += 4) fx_single_tiles(4, 3, c, p, first);
        for (; p < points; p++) fx_single_tiles(1, FX_WIDE < 8 ? 6 : 3, c, p, first);
    }
}

FX_API double fx_compact_doubt(const fx_compact *c, const double *mix) {
    double sum = 0;
    for (int t = 0; t < c->rotation.count; t++) sum += pow(mix[t] * c->doubts[t], 2);
    return sqrt(sum);
}

FX_INLINE const float *fx_widen(int count, const float *from, double *to) {
    int i = 0;
    for (; i + 4 <= count; i += 4)
        FX_FOR (int k = 0; k < 4; k++) to[i + k] = from[i + k];
    for (; i < count; i++) to[i] = from[i];
    return from + count;
}

FX_API void fx_compact_expand(const fx_compact *c, int point, double *matrix, double *of_basis) {
    const double *exact = c->exact_sums + (ptrdiff_t)point * c->exact.length;
    const float *single = c->single_sums + (ptrdiff_t)point * c->single_length;
    const int measures = fx_padded(c->probes + c->output_terms);
    for (int j = 0; j < c->vectors; j++, matrix += fx_padded(c->vectors)) {
        const int leading = j < c->size ? c->size : 0;
        memcpy(matrix, exact, (size_t)leading * sizeof(double));
        exact += leading;
        single = fx_widen(c->vectors - leading, single, matrix + leading);
    }
    for (int j = 0; j < c->vectors; j++, of_basis += measures) {
        single = fx_widen(c->probes, single, of_basis);
        for (int t = c->probes; t < measures; t++)
            of_basis[t] = t < c->probes + c->output_terms ? *exact++ : 0;
    }
}
