/* What all parts of the library share. It is C99, allocates nothing and has no global state. */
#ifndef FX_BASE_H
#define FX_BASE_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__FAST_MATH__)
#error "Build without -ffast-math: a failure is found by its NaN."
#endif

#if defined(__GNUC__)
#define FX_MAYBE_UNUSED __attribute__((unused))
#define FX_ALIGNED __attribute__((aligned(64)))
#else
#define FX_MAYBE_UNUSED
#define FX_ALIGNED
#endif

#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define FX_INLINE static inline __attribute__((always_inline, unused))
#else
#define FX_INLINE static inline FX_MAYBE_UNUSED
#endif

/* An exported model is one file, which shows none of the library to the linker. */
#if defined(FX_ONE_FILE)
#define FX_API static FX_MAYBE_UNUSED
#else
#define FX_API
#endif

/* A query returns these bits. A coefficient that is not finite gives FX_UNDEFINED and FX_FAILED. */
enum { FX_OUTSIDE = 1, FX_FAILED = 2, FX_UNDEFINED = 4 };

/* An answer is a row of these numbers, then the outputs, their errors and their corrections. */
enum { FX_ERROR, FX_RELATIVE_ERROR, FX_FLAGS, FX_OUTPUTS };

/* Generated for each model: its coefficient functions at one point. */
typedef void fx_function(const double *given, double *results);

typedef struct {
    int count;
    const double *low, *high;
} fx_ranges;

/* As in NumPy, and unlike fmin and fmax, a NaN passes through. */
FX_INLINE double fx_min(double a, double b) { return a < b || a != a ? a : b; }
FX_INLINE double fx_max(double a, double b) { return a > b || a != a ? a : b; }
FX_INLINE double fx_sign(double a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

FX_INLINE int fx_all_finite(int count, const double *numbers) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += 0 * numbers[i];
    return sum == 0;
}

FX_INLINE int fx_range_flags(const fx_ranges *ranges, const double *values) {
    int flags = fx_all_finite(ranges->count, values) ? 0 : FX_UNDEFINED | FX_FAILED;
    for (int i = 0; i < ranges->count; i++)
        if (values[i] < ranges->low[i] || values[i] > ranges->high[i]) flags |= FX_OUTSIDE;
    return flags;
}

/* error / norm, where no error is 0 even if the solution vanishes. */
FX_INLINE double fx_relative(double error, double norm) {
    return norm > 0 ? error / norm : error == 0 ? 0 : INFINITY;
}

FX_INLINE int fx_answer_length(int outputs) { return FX_OUTPUTS + 3 * outputs; }

/* Fill an answer with NaN and infinite errors. Returns its flags. */
FX_INLINE int fx_fail(double *answer, int outputs, int flags) {
    answer[FX_ERROR] = answer[FX_RELATIVE_ERROR] = INFINITY;
    answer[FX_FLAGS] = flags | FX_FAILED;
    for (int i = 0; i < 3 * outputs; i++)
        answer[FX_OUTPUTS + i] = i / outputs == 1 ? INFINITY : NAN;
    return flags | FX_FAILED;
}

#endif
