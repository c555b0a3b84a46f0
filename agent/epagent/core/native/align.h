/* Stretches a cycle to the baseline's length, and aligns it. Nothing here allocates: every array belongs to the caller.
   numpy_kernel.py has its twin, and model.py says what each measure means. */
#ifndef EP_ALIGN_H
#define EP_ALIGN_H

enum { CURVE, OFFSET, GAIN, SPIKE, BUMP, ROUGHNESS, FLAT, TIMING, PER_SENSOR };

/* Curves are stored sensor after sensor. */
typedef struct {
    int sensors, samples;
    const int *bands;
    const double *guide, *guide_weight, *resolution;
    double *curves;    /* 3 x sensors x samples: the mean, highest and lowest value in each place */
    long layer;        /* from one of those to the next; 0 if only the first is written, as all are alike */
    double *measures;  /* PER_SENSOR x sensors, then the duration */
    int *paths;        /* where in the stretched cycle each place of each curve was found */
    double *stretched; /* 3 x samples, for the sensor at hand */
    double *totals;    /* (samples + 2) x (DEPTH of the widest band + 1) x 4, for warping */
} ep_aligner;

#define DEPTH(band) ((band) / 2 + 1) /* quads that hold a value for each offset from -band to band */

/* Takes rows of samples. Returns 0 if a value is NaN, infinite or beyond 1e100. */
int ep_align(ep_aligner *self, const double *cycle, long length, double duration);

#endif
