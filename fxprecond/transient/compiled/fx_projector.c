/* Complex numbers are written out, since some compilers lack C99's. */
#include "fx_projector.h"

typedef struct {
    double re, im;
} fx_complex;

/* T = Zᴴ A Z. The columns of Z are the rows of `z`. */
typedef struct {
    ptrdiff_t n;
    fx_complex *t, *z;
} fx_schur;

#define FX_T(i, j) s->t[(i) * s->n + (j)]

FX_INLINE fx_complex fx_sum(fx_complex a, double weight, fx_complex b) {
    return (fx_complex){a.re + weight * b.re, a.im + weight * b.im};
}
FX_INLINE fx_complex fx_times(fx_complex a, fx_complex b) {
    return (fx_complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
FX_INLINE fx_complex fx_conjugate(fx_complex a) { return (fx_complex){a.re, -a.im}; }
FX_INLINE double fx_size(fx_complex a) { return hypot(a.re, a.im); }
FX_INLINE fx_complex fx_over(fx_complex a, fx_complex b) {
    const double size = fx_size(b);
    return fx_times((fx_complex){a.re / size, a.im / size},
                    (fx_complex){b.re / size, -b.im / size});
}

/* [x; y] becomes [c̄ x + d̄ y; c y − d x]. */
static void fx_turn(ptrdiff_t count, fx_complex *x, fx_complex *y, ptrdiff_t stride, fx_complex c,
                    fx_complex d) {
    for (ptrdiff_t i = 0; i < count * stride; i += stride) {
        const fx_complex a = x[i], b = y[i];
        x[i] = fx_sum(fx_times(fx_conjugate(c), a), 1, fx_times(fx_conjugate(d), b));
        y[i] = fx_sum(fx_times(c, b), -1, fx_times(d, a));
    }
}

/* The similarity, in the plane of k and k + 1, that takes [a; b] to [r; 0]. Those two rows are zero
   before the column `first`, and those two columns from the row `end` on. */
static void fx_rotate(const fx_schur *s, int k, fx_complex a, fx_complex b, int first, int end) {
    const double r = hypot(fx_size(a), fx_size(b));
    if (b.re == 0 && b.im == 0) return;
    const fx_complex c = {a.re / r, a.im / r}, d = {b.re / r, b.im / r};
    fx_turn(s->n - first, &FX_T(k, first), &FX_T(k + 1, first), 1, c, d);
    fx_turn(end, &FX_T(0, k), &FX_T(0, k + 1), s->n, fx_conjugate(c), fx_conjugate(d));
    fx_turn(s->n, s->z + k * s->n, s->z + (k + 1) * s->n, 1, fx_conjugate(c), fx_conjugate(d));
}

/* Wilkinson's: the eigenvalue of the last two rows and columns that is nearer to the corner. */
static fx_complex fx_shift(const fx_schur *s, int last) {
    const fx_complex zero = {0, 0}, corner = FX_T(last, last);
    const fx_complex half = fx_sum(zero, 0.5, fx_sum(FX_T(last - 1, last - 1), -1, corner));
    const fx_complex product = fx_times(FX_T(last, last - 1), FX_T(last - 1, last));
    const fx_complex square = fx_sum(fx_times(half, half), 1, product);
    const double size = sqrt(fx_size(square)), angle = atan2(square.im, square.re) / 2;
    const fx_complex root = {size * cos(angle), size * sin(angle)};
    const fx_complex far = fx_sum(half, half.re * root.re + half.im * root.im < 0 ? -1 : 1, root);
    return fx_size(far) > 0 ? fx_sum(corner, -1, fx_over(product, far)) : corner;
}

static int fx_triangularize(const fx_schur *s, double negligible) {
    const int n = (int)s->n;
    const fx_complex zero = {0, 0};
    for (int j = 0; j + 2 < n; j++)
        for (int i = n - 1; i > j + 1; i--) {
            fx_rotate(s, i - 1, FX_T(i - 1, j), FX_T(i, j), j, n);
            FX_T(i, j) = zero;
        }
    for (int last = n - 1, sweeps = 0; last > 0;) {
        int first = last;
        while (first > 0 && fx_size(FX_T(first, first - 1)) > negligible) first--;
        if (first > 0) FX_T(first, first - 1) = zero;
        if (first == last) {
            last--, sweeps = 0;
            continue;
        }
        if (++sweeps > 300) return 0;
        fx_complex shift = fx_shift(s, last);
        if (sweeps % 10 == 0) shift.re += 0.75 * fx_size(FX_T(last, last - 1)); /* breaks a cycle */
        for (int k = first; k < last; k++) {
            const int j = k > first ? k - 1 : k;
            const fx_complex top = fx_sum(FX_T(k, j), k > first ? 0 : -1, shift);
            fx_rotate(s, k, top, FX_T(k + 1, j), j, k + 3 < n ? k + 3 : n);
            if (k > first) FX_T(k + 1, j) = zero;
        }
    }
    return 1;
}

/* Move the large eigenvalues to the front, and count them. */
static int fx_order(const fx_schur *s, double least) {
    int count = 0;
    for (int j = 0; j < s->n; j++) {
        if (!(fx_size(FX_T(j, j)) > least)) continue;
        for (int k = j - 1; k >= count; k--) {
            fx_rotate(s, k, FX_T(k, k + 1), fx_sum(FX_T(k + 1, k + 1), -1, FX_T(k, k)), k, k + 2);
            FX_T(k + 1, k) = (fx_complex){0, 0};
        }
        count++;
    }
    return count;
}

/* For T = [F C; 0 N], the projector is [I Y; 0 0] with F Y − Y N = C. Y takes the place of C. */
static void fx_decouple(const fx_schur *s, int count) {
    for (int j = count; j < s->n; j++)
        for (int i = count - 1; i >= 0; i--) {
            fx_complex sum = FX_T(i, j);
            for (int k = i + 1; k < count; k++)
                sum = fx_sum(sum, -1, fx_times(FX_T(i, k), FX_T(k, j)));
            for (int k = count; k < j; k++) sum = fx_sum(sum, 1, fx_times(FX_T(i, k), FX_T(k, j)));
            FX_T(i, j) = fx_over(sum, fx_sum(FX_T(i, i), -1, FX_T(j, j)));
        }
}

FX_API int fx_projector(int n, const double *matrix, double least, double *projector,
                        ptrdiff_t stride, double *room) {
    const fx_schur schur = {n, (fx_complex *)room, (fx_complex *)room + (ptrdiff_t)n * n},
                   *s = &schur;
    double largest = 0;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
            FX_T(i, j) = (fx_complex){matrix[i * stride + j], 0};
            s->z[i * s->n + j] = (fx_complex){i == j, 0};
            largest = fx_max(largest, fabs(matrix[i * stride + j]));
            projector[i * stride + j] = 0;
        }
    if (!isfinite(largest) || !fx_triangularize(s, 2.3e-16 * largest)) return 0;
    const int count = fx_order(s, least);
    fx_decouple(s, count);
    for (int k = 0; k < count; k++)
        for (int j = 0; j < n; j++) {
            fx_complex left = fx_conjugate(s->z[k * s->n + j]);
            for (int l = count; l < n; l++)
                left = fx_sum(left, 1, fx_times(FX_T(k, l), fx_conjugate(s->z[l * s->n + j])));
            for (int i = 0; i < n; i++)
                projector[i * stride + j] += fx_times(s->z[k * s->n + i], left).re;
        }
    return 1;
}
