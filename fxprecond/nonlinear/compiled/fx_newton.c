#include "fx_newton.h"

/* The step that the factors take from the latest residual. Returns its squared length. */
static double fx_newton_step(const fx_newton *n, const fx_factors *factors, double *step) {
    memcpy(step, n->residual, (size_t)factors->order * sizeof(double));
    fx_solve(factors, step);
    return fx_squares(factors->order, step);
}

/* Go by this share of the step, and return the squared length of the correction there. */
static double fx_newton_try(const fx_newton *n, const fx_factors *factors, const double *variables,
                            const double *z, double share) {
    for (int i = 0; i < n->form.state; i++)
        n->ahead[i] = i < factors->order ? z[i] - share * n->step[i] : z[i];
    fx_form_evaluate(&n->form, variables, n->ahead, 0, n->residual);
    return fx_newton_step(n, factors, n->correction);
}

FX_API int fx_newton_solve(const fx_newton *n, const double *variables, double *z,
                           fx_allowed *allowed, const void *context) {
    const fx_form *f = &n->form;
    const int order = f->unknowns, square = fx_padded(order), rows = fx_padded(f->rows);
    fx_factors factors = n->factors;
    for (int iteration = 0; iteration < n->iterations; iteration++) {
        fx_form_evaluate(f, variables, z, 1, n->residual);
        fx_form_jacobian(f, 0, square);
        for (ptrdiff_t j = 0; j < order; j++)
            memcpy(factors.entries + j * square, f->jacobian + j * rows,
                   (size_t)square * sizeof(double));
        fx_factorize(&factors);
        const double length = fx_newton_step(n, &factors, n->step);
        if (!(length < INFINITY)) return 0;
        double rest = fx_newton_try(n, &factors, variables, z, 1), share = 1;
        for (int i = 0; i < f->state; i++) n->corrected[i] = n->ahead[i];
        for (int i = 0; i < order; i++) n->corrected[i] -= n->correction[i];
        const double goal = allowed(context, n->corrected);
        const int contracts = rest <= n->contraction * n->contraction * length;
        const int is_done =
            (contracts && 4 * rest * rest <= goal * length) || length + rest <= goal;
        const int is_bold = iteration < n->bold_steps && rest < INFINITY &&
                            length <= n->short_step * n->short_step * fx_squares(f->state, z);
        for (int halving = 0; !is_done && !is_bold && !(rest < length); halving++) {
            if (halving == n->halvings) return 0;
            rest = fx_newton_try(n, &factors, variables, z, share /= 2);
        }
        for (int i = 0; i < order; i++)
            z[i] = n->ahead[i] - (contracts || is_done ? n->correction[i] : 0);
        if (is_done) {
            fx_form_jacobian(f, square, rows);
            fx_apply(FX_SUBTRACT, order, rows, n->correction, f->jacobian, n->residual);
            return 1;
        }
    }
    return 0;
}
