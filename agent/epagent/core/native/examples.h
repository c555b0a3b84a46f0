/* Compares a cycle that failed a check with unusual cycles that are known to be good. Nothing here
   allocates. numpy_kernel.py has its twin, and says what the arrays hold. */
#ifndef EP_EXAMPLES_H
#define EP_EXAMPLES_H

#include "align.h"
#include "window.h"

typedef struct {
    int count, bump_width;
    int nearest; /* the example that gave the score, or -1 */
    const double *normal, *noise, *weight, *gain_direction;
    const double *const *curves, *const *scales, *const *shrink; /* for each example; `shrink` may be NULL */
    double *scratch;                                             /* sensors x samples + SPARE */
} ep_examples;

typedef struct {
    ep_window *window; /* or NULL */
    double centre, scale, score;
} ep_shape;

/* The lowest score against any example, if that is below `score`. Only what has failed, by `scores` and
   `shape`, is compared. Restarts the window. */
double ep_compare(ep_examples *self, const ep_aligner *aligned, const double *scores, ep_shape shape,
                  double score);

/* Each measure's score against example k, but no more than its sensor's highest in `scores`. One that is not
   above 1 may be given too low. */
void ep_scores_left(const ep_examples *self, const ep_aligner *aligned, long k, const double *scores,
                    double *left);

#endif
