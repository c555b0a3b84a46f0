/* Measures each sensor of an aligned cycle against the baseline. Nothing here allocates: every array
   belongs to the caller. numpy_kernel.py has its twin. */
#ifndef EP_CHECKS_H
#define EP_CHECKS_H

#include "align.h"

#define LARGEST_RESIDUAL 1e12

enum { BLOCK = 8 };
enum { SPARE = 4 }; /* values are written four at a time, so an array needs this much room past its end */

typedef struct {
    int blocks, bump_width;
    const double *expected[3], *weight[3]; /* for each layer of `curves` */
    const double *gain_direction, *nugget;
    const float *neighbours;         /* sensors x blocks x samples x BLOCK */
    const double *centre, *above, *below;
    double *scores;
    double *residuals; /* 4 x (samples + SPARE), for the sensors at hand */
    float *rounded;    /* sensors x samples + SPARE: all the residuals */
} ep_checks;

/* Measures what ep_align left, and returns the highest score. A CURVE score that is neither the highest
   nor above 1 may be left too high, though never so high as to become either. */
double ep_check(const ep_checks *self, const ep_aligner *aligned);

#endif
