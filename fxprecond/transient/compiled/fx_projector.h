/* The spectral projector of a real matrix, from an ordered complex Schur form. */
#ifndef FX_PROJECTOR_H
#define FX_PROJECTOR_H

#include "fx_base.h"

/* Onto the eigenvalues whose size is over `least`, along the others. Both matrices have this
   stride, and `room` holds 4 n² numbers. Returns whether the QR iteration converged. */
FX_API int fx_projector(int n, const double *matrix, double least, double *projector,
                        ptrdiff_t stride, double *room);

#endif
