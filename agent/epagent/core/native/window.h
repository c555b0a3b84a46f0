/* The EP chart's moving window. Only ep_new allocates. numpy_window.py is its twin. */
#ifndef EP_WINDOW_H
#define EP_WINDOW_H

#include <stdint.h>

typedef struct {
    int n, m, w, k_count;
    int stride;       /* doubles from one profile to the next */
    int live;         /* profiles taken in since the last restart, at most w */
    uint64_t steps;   /* profiles taken in since the last reset; with the seed, all the random state */
    uint64_t seed;
    double tolerance; /* above 0 selects the printed detector */
    double limit;     /* a statistic above it restarts the window */
    double *profiles; /* m baseline rows and a ring of w rows; centred, of unit length */
    double *corr;     /* (m + w) x (m + w) dot products of those rows */
    double *matrices, *scratch;
    int *partners;    /* the rows that a new one is correlated with: the baseline's, then recent ones */
    int *ks, *order, *rows, *taken;
} ep_window;

ep_window *ep_new(const double *baseline, int m, int n, int w, const int *ks, int k_count);
void ep_free(ep_window *self);

/* The statistic, or -1, with nothing changed, if a value is not finite. A statistic that is no more than
   `enough` may be given too low. */
double ep_update(ep_window *self, const double *profile, double enough);

/* Takes in a profile that is already centred and of unit length, without judging it. */
void ep_push_unit(ep_window *self, const double *unit);

/* Gives the statistic of each of `count` simulated windows, and resets this one. Window t has the
   correlations within[t] among its profiles, and cross[picks[t][i]] between its i-th and the baseline. */
void ep_score_windows(ep_window *self, int count, const double *within, const double *cross,
                      const int *picks, double *statistics);

/* Adds to grams[t] the dot products among the rows picks[t] of a pool with n columns. */
void ep_add_grams(const double *pool, int n, const int *picks, int count, int w, double *grams);

#endif
