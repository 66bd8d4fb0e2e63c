/* A *table* holds a square matrix, and beside it a drive for each derivative and channel. */
#include "fx_motion.h"
#include "fx_projector.h"

static double *fx_table(const fx_motion *m, int which) {
    return m->tables + (ptrdiff_t)which * fx_padded(m->exponential.states) * m->width;
}

static double *fx_cleared_table(const fx_motion *m, int which) {
    return memset(fx_table(m, which), 0, (size_t)(fx_table(m, 1) - m->tables) * sizeof(double));
}

/* Add a multiple of M_d to a square within a table. */
static void fx_add_matrix(const fx_motion *m, const fx_equations *e, int d, double weight,
                          double *at) {
    for (ptrdiff_t i = 0; i < m->size; i++)
        for (ptrdiff_t j = 0; j < m->size; j++)
            at[i * m->width + j] += weight * e->matrices[d * e->matrix_length + j * e->vectors + i];
}

static void fx_set_loads(const fx_motion *m, const fx_equations *e, double *rows) {
    for (ptrdiff_t i = 0; i < m->size; i++)
        for (int c = 0; c < 3 * e->channels; c++)
            rows[i * m->width + m->exponential.states + c] = e->loads[c * e->load_length + i];
}

static double fx_power_of_two_under(double number) {
    int exponent;
    frexp(fmin(1 / fmax(number, 1e-150), 1e150), &exponent);
    return ldexp(1, exponent);
}

/* The first n rows of `loads` become matrix⁻¹ loads. Pivoting compares entries, so rows and columns
   are first brought to one size. Returns whether the result is finite. */
static int fx_solve_scaled(const fx_motion *m, int n, const double *matrix, double *loads) {
    const ptrdiff_t width = m->width, square = fx_padded(n);
    double *rows = m->scales, *columns = m->scales + n;
    fx_factors factors = m->factors;
    for (int j = 0; j < n; j++) columns[j] = 1;
    for (int pass = 0; pass < 6; pass++)
        for (int i = 0; i < n; i++) {
            double sum = 0;
            for (int k = 0; k < n; k++)
                sum += pass % 2 ? rows[k] * fabs(matrix[k * width + i])
                                : columns[k] * fabs(matrix[i * width + k]);
            (pass % 2 ? columns : rows)[i] = fx_power_of_two_under(sum);
        }
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++)
            factors.entries[j * square + i] = rows[i] * matrix[i * width + j] * columns[j];
        for (int j = 0; j < width; j++) loads[i * width + j] *= rows[i];
    }
    factors.order = factors.leading = n;
    fx_factorize(&factors);
    fx_forward(&factors, loads, m->width);
    fx_backward(&factors, loads, m->width);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < width; j++) loads[i * width + j] *= columns[i];
    return fx_all_finite(n * m->width, loads);
}

/* In the units, powers of two, that make each row of the square as large as its column. Both
   count as `least` at least. */
static void fx_balance(const fx_motion *m, double least, double *table) {
    const ptrdiff_t n = m->exponential.states, width = m->width;
    for (int i = 0; i < n; i++) m->units[i] = 1;
    for (int sweep = 0, is_changed = 1; is_changed && sweep < 100; sweep++) {
        is_changed = 0;
        for (int i = 0; i < n; i++) {
            double column = least * least;
            const double row = sqrt(column + fx_squares((int)n, table + i * width));
            for (int k = 0; k < n; k++) column += table[k * width + i] * table[k * width + i];
            if (!((column = sqrt(column)) > 0 && row > 0 && isfinite(column + row))) continue;
            const double unit = ldexp(1, (int)lround((log2(row) - log2(column)) / 2));
            if (!(column * unit + row / unit < 0.95 * (column + row))) continue;
            for (int k = 0; k < n; k++) table[k * width + i] *= unit;
            for (int k = 0; k < width; k++) table[i * width + k] /= unit;
            m->units[i] *= unit;
            is_changed = 1;
        }
    }
}

/* Table 0 becomes [F | g], with no instant part. Returns 0 if the mass is singular or F too stiff.
 */
static int fx_by_mass(const fx_motion *m, const fx_equations *e) {
    const ptrdiff_t n = m->exponential.states, size = m->size, width = m->width;
    double *form = fx_cleared_table(m, 0), *mass = fx_cleared_table(m, 1),
           *rows = fx_cleared_table(m, 2);
    fx_add_matrix(m, e, e->order, 1, mass);
    for (int d = 0; d < e->order; d++) fx_add_matrix(m, e, d, -1, rows + d * size);
    fx_set_loads(m, e, rows);
    if (!fx_solve_scaled(m, m->size, mass, rows)) return 0;
    for (int i = 0; i < n - size; i++) form[i * width + size + i] = 1;
    memcpy(form + (n - size) * width, rows, (size_t)(size * width) * sizeof(double));
    fx_balance(m, 0, form);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            if (fabs(form[i * width + j]) > e->quickest) return 0;
    return 1;
}

/* Table 0 becomes [T | c], for T y'/σ + (I − T) y = c and y = [x, x'/σ]. */
static int fx_shifted_form(const fx_motion *m, const fx_equations *e, double shift) {
    const ptrdiff_t size = m->size;
    double *form = fx_cleared_table(m, 0), *sum = fx_cleared_table(m, 1);
    for (int d = 0; d <= e->order; d++) fx_add_matrix(m, e, d, pow(shift, d), sum);
    for (int half = 0; half < e->order; half++) {
        double *rows = fx_cleared_table(m, 2);
        if (half) fx_add_matrix(m, e, 0, -1, rows);
        for (int d = 1; d <= e->order && !half; d++) fx_add_matrix(m, e, d, pow(shift, d), rows);
        if (e->order == 2) fx_add_matrix(m, e, 2, shift * shift, rows + size);
        fx_set_loads(m, e, rows);
        if (!fx_solve_scaled(m, m->size, sum, rows)) return 0;
        memcpy(form + half * size * m->width, rows, (size_t)(size * m->width) * sizeof(double));
    }
    fx_balance(m, 1, form); /* or the column of a tiny mass would shrink its unknown away */
    return 1;
}

/* As fx_by_mass, and `direct` gets the instant part. In F, that part decays at the rate σ. */
static int fx_by_splitting(const fx_motion *m, const fx_equations *e) {
    const ptrdiff_t n = m->exponential.states, width = m->width, channels = e->channels;
    const double shift = e->zero * e->quickest;
    if (!fx_shifted_form(m, e, shift)) return 0;
    double *form = fx_table(m, 0), *square = fx_cleared_table(m, 1);
    double *finite = fx_cleared_table(m, 2), *instant = fx_cleared_table(m, 3);
    if (!fx_projector((int)n, form, e->zero, square, width, m->schur)) return 0;
    fx_multiply(FX_SET, (int)n, (int)n, m->width, fx_rows(square, width), form, width, finite,
                width);
    for (int i = 0; i < n; i++)
        for (ptrdiff_t j = 0, at = i * width; j < width; j++, at++) {
            instant[at] = form[at] - finite[at];
            form[at] = shift * (j < n ? -(i == j) : finite[at]);
            if (j < n) square[at] = finite[at] + ((i == j) - square[at]) / 2;
        }
    if (!fx_solve_scaled(m, (int)n, square, form)) return 0;
    for (int i = 0; i < n; i++) {
        form[i * width + i] += shift;
        for (int j = 0; j < n; j++) square[i * width + j] = (i == j) - instant[i * width + j];
    }
    /* (I − N + s N/σ)⁻¹, to first order in s. */
    if (!fx_solve_scaled(m, (int)n, square, instant)) return 0;
    for (int c = 0; c < channels; c++)
        for (int i = 0; i < m->size; i++) {
            const double *row = instant + i * width;
            double lagging = row[n + channels + c];
            for (int k = 0; k < n; k++) lagging -= row[k] * instant[k * width + n + c] / shift;
            m->direct[c * m->size + i] = m->units[i] * row[n + c];
            m->direct[(channels + c) * m->size + i] = m->units[i] * lagging;
        }
    return 1;
}

/* With y = z + shift w + g_2 w', no derivative of w is left in the equation. */
static void fx_set_generator(const fx_motion *m, int channels) {
    const ptrdiff_t n = m->exponential.states, width = m->width, order = m->exponential.order;
    double *form = fx_table(m, 0), *generator = m->exponential.generator;
    for (int d = 1; d >= 0; d--)
        fx_multiply(FX_ADD, (int)n, (int)n, channels, fx_rows(form, width),
                    form + n + (d + 1) * channels, width, form + n + d * channels, width);
    memset(generator, 0, (size_t)(order * order) * sizeof(double));
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n + channels; j++) generator[j * order + i] = form[i * width + j];
    for (int c = 0; c < channels; c++) generator[(n + channels + c) * order + n + c] = 1;
    for (int c = 0; c < 2 * channels; c++)
        for (int i = 0; i < m->size; i++)
            m->direct[c * m->size + i] += m->units[i] * form[i * width + n + channels + c];
}

/* The drives of table 2 become M_d⁻¹ f, with a ridge that is this share of M_d's largest entry. */
static int fx_solve_term(const fx_motion *m, const fx_equations *e, int d, double ridge) {
    double *matrix = fx_cleared_table(m, 1), *rows = fx_cleared_table(m, 2), largest = 0;
    fx_add_matrix(m, e, d, 1, matrix);
    for (int i = 0; i < m->size * m->width; i++) largest = fmax(largest, fabs(matrix[i]));
    for (int i = 0; i < m->size; i++) matrix[i * m->width + i] += ridge * largest;
    fx_set_loads(m, e, rows);
    return fx_solve_scaled(m, m->size, matrix, rows);
}

FX_API double fx_motion_begin(const fx_motion *m, const fx_equations *e, const double *origin,
                              double span, double usual) {
    const int channels = e->channels, size = m->size;
    const double *drives = fx_table(m, 2) + m->exponential.states;
    memset(m->direct, 0, (size_t)(3 * channels * size) * sizeof(double));
    memset(m->row, 0, (size_t)m->exponential.order * sizeof(double));
    const int is_split = e->is_algebraic || !fx_by_mass(m, e);
    if (is_split && !fx_by_splitting(m, e)) return INFINITY;
    fx_set_generator(m, channels);
    /* At a jump itself, the quick modes have yet to move. */
    if (is_split && !e->is_algebraic && fx_solve_term(m, e, e->order, 1e-10))
        for (int c = 0; c < channels; c++)
            for (int i = 0; i < size; i++)
                m->direct[(2 * channels + c) * size + i] =
                    drives[i * m->width + e->order * channels + c] - m->direct[c * size + i];
    if (origin && !fx_solve_term(m, e, 0, 0)) return INFINITY;
    for (int i = 0; i < size; i++)
        m->rest[i] = origin ? fx_dot(channels, drives + i * m->width, origin) : 0;
    return fx_exponential_begin(&m->exponential, span, usual);
}

FX_API void fx_motion_advance(const fx_motion *m, int channels, double length,
                              const double *signals, const double *slopes) {
    memcpy(m->row + m->exponential.states, signals, (size_t)channels * sizeof(double));
    memcpy(m->row + m->exponential.states + channels, slopes, (size_t)channels * sizeof(double));
    fx_exponential_advance(&m->exponential, length, m->row);
}

FX_API void fx_motion_add_position(const fx_motion *m, int channels, const double *given,
                                   double *x) {
    for (int i = 0; i < m->size; i++) x[i] += m->units[i] * m->row[i];
    fx_apply(FX_ADD, 3 * channels, m->size, given, m->direct, x);
}
