/* Distance between a correlation matrix's leading eigenvector and the uniform unit vector. */
#ifndef EP_EIGEN_H
#define EP_EIGEN_H

#include <stddef.h>

/* Matrices are solved LANES at a time. Entry (i, j) of lane l is at [(i * w + j) * LANES + l]. */
#define LANES 4
#define USUAL_WINDOW 10 /* the default, for which loops are compiled a second time, unrolled */

static inline size_t eigen_scratch_size(int w) { return 2 * (size_t)w * w + 2 * (size_t)w * LANES; }

/* The converged distance of the first `used` lanes. It may give zeros if none is above `enough`. */
void eigen_converged(const double *matrices, int w, int used, double enough, double *scratch,
                     double *distances);

/* The paper's early-stopping detector on one lane, from the start vector in scratch[0..w). */
double eigen_printed(const double *lane, int w, double tolerance, double *scratch);

#endif
