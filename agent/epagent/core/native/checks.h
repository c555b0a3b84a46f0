/* Lays a cycle on the design and measures each sensor against the baseline. Nothing here allocates:
   every array belongs to the caller. numpy_checks.py is its twin, and says what each measure means. */
#ifndef EP_CHECKS_H
#define EP_CHECKS_H

enum { CURVE, OFFSET, GAIN, SPIKE, BUMP, ROUGHNESS, FLAT, TIMING, PER_SENSOR };
enum { BLOCK = 16 };

/* Curves are stored sensor after sensor. */
typedef struct {
    int sensors, samples;
    const int *bands;
    const double *guide, *guide_weight, *resolution;
    double *curves;    /* 3 x sensors x samples: the mean, highest and lowest value in each place */
    double *measures;  /* PER_SENSOR x sensors, then the duration */
    int *paths;        /* where in the stretched cycle each place of each curve was found */
    double *stretched; /* 3 x samples, for the sensor at hand */
    signed char *moves; /* samples x (2 x the widest band + 1) */
} ep_aligner;

typedef struct {
    int blocks, bump_width;
    const double *expected, *weight; /* each shaped as `curves` */
    const double *gain_direction, *nugget;
    const float *neighbours;         /* sensors x blocks x samples x BLOCK */
    const double *centre, *above, *below;
    double *scores, *residual;
} ep_checks;

/* Takes rows of samples. Returns 0 if a value is NaN, infinite or beyond 1e100. */
int ep_align(const ep_aligner *self, const double *cycle, long length, double duration);

/* Measures what ep_align left, and returns the highest score. */
double ep_check(const ep_checks *self, const ep_aligner *aligned);

#endif
