/* The entries, read by rows, are A = Mᵀ. Both methods are Crout's, by blocks: P A = L U with a
   unit L, or A = Uᵀ U. Nearly all the work is then in long products. */
#include "fx_factors.h"

static void fx_swap(int width, double *a, double *b) {
    for (int j = 0; j < width; j += FX_LANES) {
        const fx_lanes kept = *(fx_lanes *)(a + j);
        *(fx_lanes *)(a + j) = *(fx_lanes *)(b + j);
        *(fx_lanes *)(b + j) = kept;
    }
}

/* Solve with a lower triangle of at most FX_BLOCK rows. Without reciprocals its diagonal is 1. */
FX_INLINE void fx_corner(const int rows, fx_view t, const double *reciprocals, ptrdiff_t step,
                         double *b, ptrdiff_t stride, int width) {
    double lower[FX_BLOCK][FX_BLOCK];
    FX_FOR (int i = 0; i < rows; i++) {
        FX_FOR (int k = 0; k < i; k++) lower[i][k] = t.at[i * t.down + k * t.across];
        lower[i][i] = reciprocals ? reciprocals[i * step] : 1;
    }
    for (int j = 0; j < width; j += FX_LANES) {
        fx_lanes x[FX_BLOCK];
        FX_FOR (int i = 0; i < rows; i++) {
            x[i] = *(fx_lanes *)(b + i * stride + j);
            FX_FOR (int k = 0; k < i; k++) x[i] -= lower[i][k] * x[k];
            *(fx_lanes *)(b + i * stride + j) = x[i] = x[i] * lower[i][i];
        }
    }
}

/* The same for any number of rows. With strides and a step that are negative, it goes upward. */
static void fx_substitute(int rows, fx_view t, const double *reciprocals, ptrdiff_t step, double *b,
                          ptrdiff_t stride, int width) {
    for (int i = 0, count; i < rows; i += count) {
        const fx_view left = {t.at + i * t.down, t.down, t.across};
        const fx_view corner = {left.at + i * t.across, t.down, t.across};
        const double *scales = reciprocals ? reciprocals + i * step : NULL;
        count = rows - i < FX_BLOCK ? 1 : FX_BLOCK;
        fx_multiply(FX_SUBTRACT, count, i, width, left, b, stride, b + i * stride, stride);
        if (count == 1) fx_corner(1, corner, scales, step, b + i * stride, stride, width);
        else fx_corner(FX_BLOCK, corner, scales, step, b + i * stride, stride, width);
    }
}

/* The padding is the identity. */
static void fx_pad(fx_factors *f) {
    const ptrdiff_t n = fx_padded(f->order);
    for (int j = f->order; j < n; j++) {
        for (int i = 0; i < n; i++) f->entries[i * n + j] = f->entries[j * n + i] = 0;
        f->entries[j * n + j] = 1;
    }
}

/* Eliminate column `first + k` within its block of columns. */
FX_INLINE void fx_eliminate(fx_factors *f, int first, const int k) {
    const ptrdiff_t n = fx_padded(f->order);
    const int j = first + k, end = j < f->leading ? f->leading : f->order;
    double *a = f->entries, most = fabs(a[j * n + j]), pivot_row[FX_BLOCK];
    int pivot = j;
    for (int i = j + 1; i < end; i++)
        if (fabs(a[i * n + j]) > most) most = fabs(a[(pivot = i) * n + j]);
    f->swaps[j] = pivot;
    if (pivot != j) fx_swap((int)n, a + j * n, a + pivot * n);
    memcpy(pivot_row, a + j * n + first, sizeof pivot_row);
    const double reciprocal = f->reciprocals[j] = 1 / pivot_row[k];
    for (int i = j + 1; i < f->order; i++) {
        double *row = a + i * n + first;
        const double multiple = row[k] *= reciprocal;
        FX_FOR (int c = k + 1; c < FX_BLOCK; c++) row[c] -= multiple * pivot_row[c];
    }
}

FX_API void fx_factorize(fx_factors *f) {
    const int n = fx_padded(f->order);
    f->is_cholesky = 0;
    fx_pad(f);
    for (int j = 0; j < n; j += FX_BLOCK) {
        double *a = f->entries, *row = a + (ptrdiff_t)j * n;
        const int next = j + FX_BLOCK;
        fx_multiply(FX_SUBTRACT, n - j, j, FX_BLOCK, fx_rows(row, n), a + j, n, row + j, n);
        FX_FOR (int k = 0; k < FX_BLOCK; k++) fx_eliminate(f, j, k);
        fx_multiply(FX_SUBTRACT, FX_BLOCK, j, n - next, fx_rows(row, n), a + next, n, row + next,
                    n);
        fx_corner(FX_BLOCK, fx_rows(row + j, n), NULL, 0, row + next, n, n - next);
    }
}

/* It reads the upper triangle. Returns whether the matrix is positive definite. */
static int fx_cholesky(fx_factors *f) {
    const int n = fx_padded(f->order);
    for (int j = 0; j < n; j += FX_BLOCK) {
        double *a = f->entries, *d = a + (ptrdiff_t)j * n + j;
        fx_multiply(FX_SUBTRACT, FX_BLOCK, j, n - j, fx_columns(a + j, n), a + j, n, d, n);
        FX_FOR (int k = 0; k < FX_BLOCK; k++) {
            if (!(d[k * n + k] > 0)) return 0;
            const double reciprocal = f->reciprocals[j + k] = 1 / sqrt(d[k * n + k]);
            FX_FOR (int c = k; c < FX_BLOCK; c++) d[k * n + c] *= reciprocal;
            FX_FOR (int i = k + 1; i < FX_BLOCK; i++)
                FX_FOR (int c = i; c < FX_BLOCK; c++) d[i * n + c] -= d[k * n + i] * d[k * n + c];
        }
        fx_corner(FX_BLOCK, fx_columns(d, n), f->reciprocals + j, 1, d + FX_BLOCK, n,
                  n - j - FX_BLOCK);
    }
    return 1;
}

static void fx_unpack(fx_factors *f, const double *packed) {
    const ptrdiff_t n = fx_padded(f->order);
    for (int i = 0; i < f->order; i++) {
        const int first = i / FX_BLOCK * FX_BLOCK;
        memcpy(f->entries + i * n + first, packed + fx_packed_row(f->order, i) + first,
               (size_t)(n - first) * sizeof(double));
    }
    fx_pad(f);
}

FX_API void fx_factorize_packed(fx_factors *f, const double *packed) {
    const ptrdiff_t n = fx_padded(f->order);
    fx_unpack(f, packed);
    if ((f->is_cholesky = fx_cholesky(f)) != 0) return;
    fx_unpack(f, packed);
    for (int i = 0; i < f->order; i++)
        for (int j = 0; j < i; j++) f->entries[i * n + j] = f->entries[j * n + i];
    fx_factorize(f);
}

FX_API void fx_forward(const fx_factors *f, double *loads, int width) {
    const int n = fx_padded(f->order);
    memset(loads + (ptrdiff_t)f->order * width, 0, (size_t)(n - f->order) * width * sizeof(double));
    fx_substitute(n, fx_columns(f->entries, n), f->reciprocals, 1, loads, width, width);
}

FX_API void fx_backward(const fx_factors *f, double *loads, int width) {
    const ptrdiff_t n = fx_padded(f->order);
    if (n == 0) return;
    const double *last = f->entries + n * n - 1;
    double *bottom = loads + (n - 1) * width;
    if (f->is_cholesky) {
        fx_substitute((int)n, (fx_view){last, -n, -1}, f->reciprocals + n - 1, -1, bottom, -width,
                      width);
        return;
    }
    fx_substitute((int)n, (fx_view){last, -1, -n}, NULL, 0, bottom, -width, width);
    for (ptrdiff_t j = f->order - 1; j >= 0; j--)
        fx_swap(width, loads + j * width, loads + (ptrdiff_t)f->swaps[j] * width);
}

FX_API void fx_solve(const fx_factors *f, double *x) {
    const ptrdiff_t n = fx_padded(f->order);
    const double *a = f->entries;
    for (int k = 0; k < f->order; k++) {
        const double known = x[k] *= f->reciprocals[k];
        for (int i = k + 1; i < f->order; i++) x[i] -= known * a[k * n + i];
    }
    for (int k = f->order - 1; k >= 0; k--) {
        const double known = f->is_cholesky ? (x[k] *= f->reciprocals[k]) : x[k];
        if (f->is_cholesky)
            for (int i = 0; i < k; i++) x[i] -= known * a[i * n + k];
        else
            for (int i = 0; i < k; i++) x[i] -= known * a[k * n + i];
    }
    for (int j = f->order - 1; j >= 0 && !f->is_cholesky; j--) {
        const double kept = x[j];
        x[j] = x[f->swaps[j]];
        x[f->swaps[j]] = kept;
    }
}

FX_API void fx_changes(const fx_factors *f, double *functionals, int width) {
    const int n = fx_padded(f->order);
    fx_view lower = f->is_cholesky ? fx_columns(f->entries, n) : fx_rows(f->entries, n);
    if (f->leading == f->order) return;
    for (ptrdiff_t j = 0; j < f->order && !f->is_cholesky; j++)
        fx_swap(width, functionals + j * width, functionals + (ptrdiff_t)f->swaps[j] * width);
    fx_substitute(f->leading, lower, f->is_cholesky ? f->reciprocals : NULL, 1, functionals, width,
                  width);
    lower.at += f->leading * lower.down;
    fx_multiply(FX_SUBTRACT, f->order - f->leading, f->leading, width, lower, functionals, width,
                functionals + (ptrdiff_t)f->leading * width, width);
}
