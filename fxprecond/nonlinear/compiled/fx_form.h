/* A form on a reduced basis, as nonlinear/model/reduced_form.py has it.

   States follow each other, `state` numbers apart: slot 0 is the unknown, and the others are given.
   A vector of rows is padded, and a matrix is stored by columns. */
#ifndef FX_FORM_H
#define FX_FORM_H

#include "fx_products.h"

/* Generated for each rule. Fields, data and results have a row of `points` numbers for each. */
typedef void fx_pointwise(const double *variables, const double *fields, const double *data,
                          double *results);

/* The fields that one state gives. */
typedef struct {
    int slot, first, count;
    const double *table; /* (state, count, points) */
} fx_fields;

/* A sum over a few points, whose number is padded. */
typedef struct {
    int points, fluxes, row, rows, groups;
    fx_pointwise *of_fluxes, *of_tangents; /* the second gives the fluxes, and then the tangents */
    const fx_fields *fields;
    const double *data;
    const double *test;  /* (fluxes, points, rows) */
    const double *trial; /* (points, fields of the unknown, padded unknowns) */
    int own_fields;
    const int *ends, *fields_of; /* where each flux's tangents end, and the field of each */
    /* Room. The images are the fluxes' derivatives: (fluxes, points, padded unknowns). */
    double *values, *results, *images;
} fx_rule;

/* A term in given states: a matrix, (state, rows), or a tensor, (second, first, rows). */
typedef struct {
    int is_tensor, first, second;
    const double *entries;
} fx_given_term;

typedef struct {
    int rows, state, unknowns, tensor_count, given_count, rule_count;
    fx_function *coefficients; /* of the loads, the matrices, the tensors and the given terms */
    fx_terms loads, matrices;
    const double *tensors; /* (terms, pairs a <= b, rows): the factors of z[a] z[b] */
    const fx_given_term *given;
    const fx_rule *rules;
    /* Room. */
    double *theta, *weighted, *load, *matrix, *half, *jacobian;
} fx_form;

/* Take these variables and the given states, for the calls below. */
FX_API void fx_form_at(const fx_form *f, const double *variables, const double *states);

/* The form at the unknown state z. With `linearize`, it prepares for fx_form_jacobian too. */
FX_API void fx_form_evaluate(const fx_form *f, const double *variables, const double *z,
                             int linearize, double *residual);

/* Complete these rows of `jacobian`, (unknowns, padded rows), once after each linearization. */
FX_API void fx_form_jacobian(const fx_form *f, int first, int end);

/* From the Jacobian: a row's change for a unit error in a random direction. It is taken to change
   by `least` at least when a solution of this squared norm doubles. */
FX_API double fx_sensitivity(const fx_form *f, int row, double least, double squared_norm);

/* From the Jacobian: the squared length that the further rows see in a unit vector beyond `size`.
 */
FX_API double fx_squared_gain(const fx_form *f, int size);

#endif
