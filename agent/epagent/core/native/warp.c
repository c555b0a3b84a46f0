#include "warp.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "vector.h"

#define HUBER 3.0 /* beyond this many spreads a misfit counts linearly, so no spike drags the path */
#define STEP_COST 4.0

/* A row of `totals` has a cost for each offset of the band. The offsets run down the first lane of the row's
   `depth` quads, then down the second, and so on. An offset's neighbours are thus in the same lane of the
   quads before and after its own, and only the two ends of a row need their lanes shifted. */

/* Lays a curve out so that the `depth` quads from t on hold its value at each offset from place t. */
INLINE void lay_out(const double *curve, long samples, long band, long depth, quad *readings) {
    double padded[samples + 4 * depth];
    for (long i = 0; i < band; i++) padded[i] = curve[0];
    memcpy(padded + band, curve, samples * sizeof *curve);
    for (long i = band + samples; i < samples + 4 * depth; i++) padded[i] = curve[samples - 1];
    const double *lanes[] = {padded, padded + depth, padded + 2 * depth, padded + 3 * depth};
    for (long i = 0; i < samples + depth; i++) readings[i] = GATHER(lanes, i);
}

/* From the first row, fills row t + 1 with the cost of the cheapest path to each offset at place t. */
INLINE void add_up_costs(const ep_aligner *self, long s, long depth, const quad *readings, const quad *walls) {
    const long samples = self->samples;
    const double *guide = self->guide + s * samples, weight = self->guide_weight[s], huber = unknown(HUBER);
    quad *row = (quad *)self->totals;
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

/* Walks back from the cheapest end. cells[b] is the place in a row of offset b - band. */
INLINE int trace_back(const ep_aligner *self, long s, long depth, const int *cells) {
    const long samples = self->samples, band = self->bands[s], width = 2 * band + 1;
    const double *row = self->totals + samples * 4 * depth;
    int *path = self->paths + s * samples;
    long best = 0, furthest = 0;
    double least = INFINITY;
    for (long b = 0; b < width; b++) {
        const double total = row[cells[b]] + STEP_COST * labs(b - band);
        if (total < least) least = total, best = b;
    }
    for (long t = samples - 1; t >= 0;) {
        const long level = cells[best], down = cells[within(best - 1, width)], up = cells[within(best + 1, width)];
        if (labs(best - band) > furthest) furthest = labs(best - band);
        do {
            path[t] = t + best - band;
            row -= 4 * depth;
        } while (--t >= 0 && smaller(row[up], row[down]) + STEP_COST >= row[level]);
        best = within(best + (row[up] + STEP_COST < row[down] + STEP_COST ? 1 : -1), width);
    }
    for (long t = 0; t < furthest; t++) {
        path[t] = within(path[t], samples);
        path[samples - 1 - t] = within(path[samples - 1 - t], samples);
    }
    return furthest;
}

/* The cheapest path whose offset changes by at most one from place to place. Returns the largest offset. */
INLINE int find_path(const ep_aligner *self, long s) {
    const long samples = self->samples, band = self->bands[s], depth = DEPTH(band);
    quad *readings = (quad *)self->totals + (samples + 1) * depth;
    double walls[4 * depth]; /* endless for the cells that are left over beyond the band */
    int cells[4 * depth];
    for (long l = 0, b = 0; l < 4; l++)
        for (long q = 0; q < depth; q++, b++) {
            cells[b] = 4 * q + l;
            walls[cells[b]] = b > 2 * band ? INFINITY : 0;
            self->totals[cells[b]] = STEP_COST * labs(b - band) + walls[cells[b]];
        }
    lay_out(self->curves + s * samples, samples, band, depth, readings);
    add_up_costs(self, s, depth, readings, (quad *)walls);
    return trace_back(self, s, depth, cells);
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
    for (long t = 0, i = 0; t <= samples; t++) {
        const long reached = t < samples ? path[t] : samples;
        for (; RARELY(i < reached); i++) {
            const long before = within(t - 1, samples), after = within(t, samples);
            const long to = fabs(mean[i] - to_mean[before]) <= fabs(mean[i] - to_mean[after]) ? before : after;
            if (high[i] > larger(to_high[before], to_high[after])) to_high[to] = high[i];
            if (low[i] < smaller(to_low[before], to_low[after])) to_low[to] = low[i];
        }
        i = reached + 1;
    }
}

DISPATCHED int ep_warp(const ep_aligner *self, long sensor) {
    const int furthest = find_path(self, sensor);
    if (furthest) follow_path(self, sensor);
    return furthest;
}
