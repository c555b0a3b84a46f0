#include "warp.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "vector.h"

#define HUBER 3.0 /* beyond this many spreads a misfit counts linearly, so no spike drags the path */
#define STEP_COST 4.0

/* A row has a total cost for each offset of the band. The offsets run down the first lane of the row's
   `depth` quads, then down the second, and so on. An offset's neighbours are thus in the same lane of the
   quads before and after its own, and only the two ends of a row need their lanes shifted. */
INLINE long cell_of(long offset, long depth) { return offset % depth * 4 + offset / depth; }

/* Fills row t + 1 of `totals` with the cost of the cheapest path to each offset at place t. */
INLINE void add_up_costs(const ep_aligner *self, long s, long band, long depth) {
    const long samples = self->samples;
    const double *x = self->curves + s * samples, *guide = self->guide + s * samples;
    const double weight = self->guide_weight[s], huber = unknown(HUBER);
    quad *row = (quad *)self->totals, *readings = row + (samples + 1) * depth;
    quad walls[depth]; /* endless for the cells that are left over beyond the band */
    for (long q = 0; q < depth; q++)
        for (long l = 0; l < 4; l++) {
            const long offset = l * depth + q - band;
            walls[q][l] = offset > band ? INFINITY : 0;
            row[q][l] = STEP_COST * labs(offset) + walls[q][l];
        }
    for (long i = 0; i < samples + depth; i++)
        for (long l = 0; l < 4; l++) readings[i][l] = x[within(i + l * depth - band, samples)];

    for (long t = 0; t < samples; t++, row += depth) {
        const double wanted = guide[t];
        const quad first = row[0], last = row[depth - 1], beyond = {first[1], first[2], first[3], INFINITY};
        quad below = {INFINITY, last[0], last[1], last[2]}, level = first;
        for (long q = 0; q < depth; q++) {
            const quad above = q + 1 < depth ? row[q + 1] : beyond;
            const quad size = SIZES((readings[t + q] - wanted) * weight), inner = SMALLER(size, ALL(huber));
            const quad misfit = LARGER(inner * (2 * size - inner), walls[q]);
            row[depth + q] = SMALLER(SMALLER(below, above) + STEP_COST, level) + misfit;
            below = level, level = above;
        }
    }
}

/* The cheapest path whose offset changes by at most one from place to place. Returns the largest offset. */
INLINE int find_path(const ep_aligner *self, long s) {
    const long samples = self->samples, band = self->bands[s], width = 2 * band + 1, depth = DEPTH(band);
    add_up_costs(self, s, band, depth);
    const double *row = self->totals + samples * 4 * depth;
    int cells[width], *path = self->paths + s * samples;
    long best = 0, furthest = 0;
    double least = INFINITY;
    for (int b = 0; b < width; b++) {
        cells[b] = cell_of(b, depth);
        const double total = row[cells[b]] + STEP_COST * labs(b - band);
        if (total < least) least = total, best = b;
    }
    for (long t = samples - 1; t >= 0; t--) {
        path[t] = within(t + best - band, samples);
        if (labs(best - band) > furthest) furthest = labs(best - band);
        row -= 4 * depth;
        const double level = row[cells[best]];
        const double down = best > 0 ? row[cells[best - 1]] + STEP_COST : INFINITY;
        const double up = best + 1 < width ? row[cells[best + 1]] + STEP_COST : INFINITY;
        if (RARELY(smaller(up, down) < level)) best += up < down ? 1 : -1;
    }
    return furthest;
}

INLINE void follow_path(const ep_aligner *self, long s) {
    const long samples = self->samples, size = self->sensors * samples;
    const int *path = self->paths + s * samples;
    const double *mean = self->stretched, *high = mean + samples, *low = high + samples;
    double *to_mean = self->curves + s * samples, *to_high = to_mean + size, *to_low = to_high + size;
    for (long l = 0; l < 3; l++) memcpy(self->stretched + l * samples, to_mean + l * size, samples * sizeof *mean);
    for (long t = 0; t < samples; t++) {
        to_mean[t] = mean[path[t]];
        to_high[t] = high[path[t]];
        to_low[t] = low[path[t]];
    }
    /* A peak that the path steps over still counts, for the neighbour most like it. */
    for (long t = 0; t <= samples; t++)
        for (long i = t ? path[t - 1] + 1 : 0; i < (t < samples ? path[t] : samples); i++) {
            const long before = within(t - 1, samples), after = within(t, samples);
            const long to = fabs(mean[i] - to_mean[before]) <= fabs(mean[i] - to_mean[after]) ? before : after;
            if (high[i] > larger(to_high[before], to_high[after])) to_high[to] = high[i];
            if (low[i] < smaller(to_low[before], to_low[after])) to_low[to] = low[i];
        }
}

DISPATCHED int ep_warp(const ep_aligner *self, long sensor) {
    const int furthest = find_path(self, sensor);
    if (furthest) follow_path(self, sensor);
    return furthest;
}
