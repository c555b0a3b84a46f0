#include "align.h"

#include <math.h>
#include <string.h>

#include "vector.h"

#define HUBER 3.0 /* beyond this many spreads a misfit counts linearly, so no spike drags the path */
#define STEP_COST 4.0

INLINE long within(long at, long size) { return at < 0 ? 0 : at < size ? at : size - 1; }

/* Averages where the cycle is longer than the design, and interpolates where it is shorter. */
static void stretch(const double *x, long stride, long length, long samples, double *mean, double *high,
                    double *low) {
    for (long t = 0; t < samples; t++) {
        const int64_t from = (int64_t)t * length, to = from + length; /* in units of 1 / samples of a reading */
        const double first = x[from / samples * stride];
        double sum = 0;
        high[t] = low[t] = first;
        for (int64_t i = from / samples; i * samples < to; i++) {
            const int64_t start = i * samples > from ? i * samples : from;
            const int64_t end = (i + 1) * samples < to ? (i + 1) * samples : to;
            sum += (x[i * stride] - first) * (end - start);
            high[t] = larger(high[t], x[i * stride]);
            low[t] = smaller(low[t], x[i * stride]);
        }
        mean[t] = first + sum / length;
        if (length < samples) {
            const double at = smaller(larger((t + 0.5) * length / samples - 0.5, 0), length - 1);
            const double before = x[(long)at * stride];
            mean[t] = before + (at - (long)at) * (x[within((long)at + 1, length) * stride] - before);
        }
    }
}

INLINE double misfit(double difference) {
    const double size = fabs(difference), inner = smaller(size, HUBER);
    return inner * (2 * size - inner);
}

/* Dynamic time warping: the cheapest path whose offset changes by at most one from place to place.
   Returns the largest offset. */
DISPATCHED static int find_path(const ep_aligner *self, long s) {
    const long samples = self->samples;
    const int band = self->bands[s], width = 2 * band + 1;
    const double *x = self->stretched, *guide = self->guide + s * samples, weight = self->guide_weight[s];
    double total[width + 2], next[width], padded[samples + 2 * band];
    for (long t = 0; t < samples + 2 * band; t++) padded[t] = x[within(t - band, samples)];
    total[0] = total[width + 1] = INFINITY;
    for (int b = 0; b < width; b++) total[b + 1] = STEP_COST * fabs(b - band);
    for (long t = 0; t < samples; t++) {
        signed char *restrict moves = self->moves + t * width;
        for (int b = 0; b < width; b++) {
            const double down = total[b] + STEP_COST, up = total[b + 2] + STEP_COST;
            const double level = smaller(down, total[b + 1]);
            moves[b] = up < level ? 1 : -(down < total[b + 1]);
            next[b] = smaller(up, level) + misfit((padded[t + b] - guide[t]) * weight);
        }
        for (int b = 0; b < width; b++) total[b + 1] = next[b];
    }
    int best = 0, furthest = 0;
    for (int b = 0; b < width; b++) {
        next[b] = total[b + 1] + STEP_COST * fabs(b - band);
        if (next[b] < next[best]) best = b;
    }
    for (long t = samples - 1; t >= 0; t--) {
        self->paths[s * samples + t] = within(t + best - band, samples);
        furthest = larger(furthest, fabs(best - band));
        best += self->moves[t * width + best];
    }
    return furthest;
}

static void follow_path(const ep_aligner *self, long s) {
    const long samples = self->samples, size = self->sensors * samples;
    const int *path = self->paths + s * samples;
    const double *mean = self->stretched, *high = mean + samples, *low = high + samples;
    double *to_mean = self->curves + s * samples, *to_high = to_mean + size, *to_low = to_high + size;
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

/* Measures the steps between readings, for four sensors side by side. Returns 0 for a value out of range.
   A cycle of the design's length is copied to `curves` meanwhile, as the sums leave time for that. */
DISPATCHED static int measure_steps(const ep_aligner *self, const double *cycle, long length, long first) {
    const long sensors = self->sensors, samples = self->samples;
    const double *columns[4];
    double *curves[4];
    for (int l = 0; l < 4; l++) {
        columns[l] = cycle + within(first + l, sensors);
        curves[l] = self->curves + within(first + l, sensors) * samples;
    }
    double before[4], travel[4] = {0}, run[4] = {0}, longest[4] = {0}; /* runs of steps that have no size */
    for (int l = 0; l < 4; l++) before[l] = curves[l][0] = columns[l][0];
    for (long t = 1, at = sensors; t < length; t++, at += sensors) {
        const quad now = GATHER(columns, at);
        KEEP_LOOP for (int l = 0; l < 4; l++) {
            const double step = fabs(now[l] - before[l]), longer = run[l] + 1;
            travel[l] += step;
            run[l] = step == 0 ? longer : 0;
            longest[l] = larger(run[l], longest[l]);
            before[l] = now[l];
        }
        if (length == samples)
            for (int l = 0; l < 4; l++) curves[l][t] = columns[l][at];
    }
    for (long l = 0, s = first; l < 4 && s < sensors; l++, s++) {
        if (!(fabs(cycle[s]) + travel[l] <= 1e100))
            for (long i = 0; i < length; i++)
                if (!(fabs(columns[l][i * sensors]) <= 1e100)) return 0;
        self->measures[ROUGHNESS * sensors + s] = log(travel[l] / larger(length - 1, 1) + self->resolution[s]);
        self->measures[FLAT * sensors + s] = (longest[l] + 1) / length;
    }
    return 1;
}

int ep_align(ep_aligner *self, const double *cycle, long length, double duration) {
    const long sensors = self->sensors, samples = self->samples;
    for (long s = 0; s < sensors; s += 4)
        if (!measure_steps(self, cycle, length, s)) return 0;
    int moves = length != samples;
    for (long s = 0; s < sensors; s++) moves |= self->bands[s];
    self->layer = moves ? sensors * samples : 0;
    for (long s = 0; s < sensors; s++) {
        const long layer = self->bands[s] ? samples : self->layer;
        double *curve = self->curves + s * samples, *mean = self->bands[s] ? self->stretched : curve;
        if (length == samples)
            for (long l = mean == curve; layer && l < 3; l++)
                memcpy(mean + l * layer, curve, samples * sizeof *mean);
        else
            stretch(cycle + s, sensors, length, samples, mean, mean + layer, mean + 2 * layer);
        if (self->bands[s]) {
            self->measures[TIMING * sensors + s] = find_path(self, s);
            follow_path(self, s);
        }
    }
    self->measures[PER_SENSOR * sensors] = log(duration);
    return 1;
}
