/* Σ_d M_d x^(d) = Σ_d f_d w^(d), for signals w that are linear in each step.

   It becomes z' = F z + G w and x = X z + D_0 w + D_1 w', as in transient/model/motion.py and
   first_order.py. But the finite and the instant part are split by a projector, in place, so X is
   always diagonal. */
#ifndef FX_MOTION_H
#define FX_MOTION_H

#include "fx_exponential.h"
#include "fx_factors.h"

/* The equations on all vectors. A motion takes the leading ones. */
typedef struct {
    int order, channels, vectors, is_algebraic;
    const double *matrices, *loads; /* each M_d by columns; f_d for each channel, for d ≤ 2 */
    ptrdiff_t matrix_length, load_length;
    double quickest; /* modes over this rate are instant */
    double zero;
} fx_equations;

typedef struct {
    int size;
    fx_exponential exponential; /* of the row [z, w, w'] */
    /* Kept between steps. */
    double *row, *units, *rest;
    double *direct; /* on w, on w' and on a jump of w: (3, channels, size) */
    /* Room: four tables (padded states, width), 4 states² numbers, and twice the padded states. */
    int width; /* the states and three times the channels, padded */
    double *tables, *schur, *scales;
    fx_factors factors;
} fx_motion;

/* From x = 0, or from the steady state of `origin` unless that is NULL. `span` and `usual` are
   as for fx_exponential_begin, and so is the result, which is infinite for a singular system. */
FX_API double fx_motion_begin(const fx_motion *m, const fx_equations *e, const double *origin,
                              double span, double usual);

/* One step, from these signals, less the origin, and with these slopes. */
FX_API void fx_motion_advance(const fx_motion *m, int channels, double length,
                              const double *signals, const double *slopes);

/* Add x less its rest, for the signals, their slopes and their latest jump: (3, channels). */
FX_API void fx_motion_add_position(const fx_motion *m, int channels, const double *given,
                                   double *x);

#endif
