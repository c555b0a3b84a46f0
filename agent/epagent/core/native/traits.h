/* A cycle's traits, and what is done with them: taught rules, the memory of passed cycles, and the sums that
   show slow change. Nothing here allocates. numpy_kernel.py has its twin, and traits.py the order of traits. */
#ifndef EP_TRAITS_H
#define EP_TRAITS_H

#include "align.h"

enum { PARTS = 16 };

typedef struct {
    int count;                     /* of traits */
    const double *centre, *weight; /* a trait counts from its centre, in spreads */
    double *values;

    int rule_count, rule;  /* `rule` is the one that scored highest */
    const double *rules;   /* rule_count x (count + 1): a weight for each trait, and a constant */

    long remembered, capacity;
    float *passed; /* a ring of `capacity` cycles' traits */

    int watched;                 /* this many of the last traits have sums */
    const float *allowance, *cap; /* for one cycle: what does not count, and the most that does */
    const float *lowest, *highest; /* a sum whose size is outside these is reported */
    float most, *sums, *ages;
} ep_traits;

/* Takes the traits of the cycle that was just aligned and checked. Returns its highest score by a rule. */
double ep_trace(ep_traits *self, const ep_aligner *aligned, const double *cycle, long length);

void ep_remember(ep_traits *self);

/* Adds the traits to their sums. Returns whether a sum has crossed one of its bounds. */
int ep_add_up(const ep_traits *self);

#endif
