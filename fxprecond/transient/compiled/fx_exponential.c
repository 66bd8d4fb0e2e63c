#include "fx_exponential.h"

/* The places in `kept`. */
enum { FX_SPAN, FX_RATE, FX_LEVELS_BUILT, FX_USUAL, FX_LATEST, FX_REPEATS };

/* Lengths that agree to this share, about nine digits, are the same. */
static const double fx_same_length = 2.4e-10;

/* sum = y (exp(h A) - I) for some rows y, or if NULL the identity, by Taylor's series. ‖h A‖ must
 * be about 1 or less. */
static void fx_series(const fx_exponential *e, int rows, const double *y, double h, double *sum) {
    const int n = e->order;
    const ptrdiff_t count = (ptrdiff_t)rows * n;
    double *term = e->room, *next = e->room + count, left = 1;
    for (int k = 1; left > 1e-17; k++) {
        if (k == 1 && !y) memcpy(next, e->generator, (size_t)count * sizeof(double));
        else
            fx_multiply(FX_SET, rows, n, n, fx_rows(k == 1 ? y : term, n), e->generator, n, next,
                        n);
        const double share = h / k;
        for (ptrdiff_t i = 0; i < count; i++) term[i] = share * next[i];
        for (ptrdiff_t i = 0; i < count; i++) sum[i] = (k > 1 ? sum[i] : 0) + term[i];
        /* The first two terms bring in the signals and their slopes, whatever their sizes. */
        if (k > 1) left *= h * e->kept[FX_RATE] / (k + 1);
    }
}

static void fx_double(const fx_exponential *e, int times, double *step) {
    const int n = e->order;
    for (int k = 0; k < times; k++) {
        fx_multiply(FX_SET, n, n, n, fx_rows(step, n), step, n, e->room, n);
        for (ptrdiff_t i = 0; i < (ptrdiff_t)n * n; i++) step[i] = 2 * step[i] + e->room[i];
    }
}

static void fx_step_matrix(const fx_exponential *e, double length, double *step) {
    int doublings;
    frexp(fmin(8 * length * e->kept[FX_RATE], 1e300), &doublings);
    if (doublings < 0) doublings = 0;
    fx_series(e, e->order, NULL, ldexp(length, -doublings), step);
    fx_double(e, doublings, step);
}

static double fx_level_length(const fx_exponential *e, int level) {
    return ldexp(e->kept[FX_SPAN], -4 * (level + 1));
}

/* Down to the first level under which the series is quick. */
static void fx_build_table(const fx_exponential *e) {
    const size_t size = (size_t)e->order * e->order;
    int last = 0;
    while (last + 1 < FX_LEVELS && fx_level_length(e, last) * e->kept[FX_RATE] > 1) last++;
    fx_step_matrix(e, fx_level_length(e, last), e->table + last * size);
    for (int level = last - 1; level >= 0; level--) {
        memcpy(e->table + level * size, e->table + (level + 1) * size, size * sizeof(double));
        fx_double(e, 4, e->table + level * size);
    }
    e->kept[FX_LEVELS_BUILT] = last + 1;
}

/* No mode grows faster than the norm, which ever higher powers bring down to its rate. */
static double fx_growth(const fx_exponential *e, const double *step, double length) {
    const int n = e->order, states = e->states;
    const double span = e->kept[FX_SPAN], horizon = 64, negligible = 0.5;
    double *power = e->room, *next = e->room + (ptrdiff_t)n * n, logarithm = 0;
    memset(power, 0, (size_t)n * n * sizeof(double));
    for (ptrdiff_t i = 0; i < states; i++)
        for (int j = 0; j < states; j++) power[i * n + j] = step[i * n + j] + (i == j);
    for (;; length *= 2, logarithm *= 2) {
        const double norm = sqrt(fx_squares(states * n, power));
        if (!isfinite(norm)) return INFINITY;
        if (norm == 0 || (logarithm += log(norm)) <= 0) return 0;
        const double bound = logarithm * span / length, scale = 1 / (norm * norm);
        if (length >= horizon * span || bound < negligible) return bound;
        fx_multiply(FX_SET, states, states, n, fx_rows(power, n), power, n, next, n);
        for (ptrdiff_t i = 0; i < (ptrdiff_t)states * n; i++) power[i] = scale * next[i];
    }
}

FX_API double fx_exponential_begin(const fx_exponential *e, double span, double usual) {
    double rate = 0;
    for (ptrdiff_t i = 0; i < e->states; i++) {
        double sum = 0;
        for (int j = 0; j < e->states; j++) sum += fabs(e->generator[i * e->order + j]);
        rate = fx_max(rate, sum);
    }
    if (!isfinite(rate * span)) return INFINITY;
    e->kept[FX_SPAN] = span;
    e->kept[FX_RATE] = rate;
    e->kept[FX_USUAL] = usual;
    e->kept[FX_LEVELS_BUILT] = e->kept[FX_LATEST] = e->kept[FX_REPEATS] = 0;
    if (usual > 0) {
        fx_step_matrix(e, usual, e->usual);
        return fx_growth(e, e->usual, usual);
    }
    fx_build_table(e);
    return fx_growth(e, e->table, fx_level_length(e, 0));
}

static void fx_add_change(const fx_exponential *e, const double *step, double h, double *y) {
    double *change = e->room + 2 * e->order;
    if (step) fx_apply(FX_SET, e->order, e->order, y, step, change);
    else fx_series(e, 1, y, h, change);
    for (int i = 0; i < e->order; i++) y[i] += change[i];
}

static void fx_by_table(const fx_exponential *e, double length, double *y) {
    if (!e->kept[FX_LEVELS_BUILT]) fx_build_table(e);
    for (int level = 0; level < e->kept[FX_LEVELS_BUILT]; level++)
        for (const double unit = fx_level_length(e, level); length >= unit; length -= unit)
            fx_add_change(e, e->table + (ptrdiff_t)level * e->order * e->order, unit, y);
    const double parts = length > 0 ? floor(length * e->kept[FX_RATE]) + 1 : 0;
    for (int part = 0; part < parts; part++) fx_add_change(e, NULL, length / parts, y);
}

FX_API void fx_exponential_advance(const fx_exponential *e, double length, double *y) {
    double *kept = e->kept;
    if (fabs(length - kept[FX_USUAL]) > fx_same_length * length) {
        const int is_repeated = fabs(length - kept[FX_LATEST]) <= fx_same_length * length;
        kept[FX_REPEATS] = is_repeated ? kept[FX_REPEATS] + 1 : 0;
        kept[FX_LATEST] = length;
        /* So many steps by the table cost about as much as one matrix. */
        if (kept[FX_REPEATS] < e->order / 4 && length <= kept[FX_SPAN]) {
            fx_by_table(e, length, y);
            return;
        }
        fx_step_matrix(e, kept[FX_USUAL] = length, e->usual);
    }
    fx_add_change(e, e->usual, length, y);
}
