#include "checks.h"

#include <math.h>
#include <string.h>

#include "vector.h"

#define HUBER 3.0 /* beyond this many spreads a misfit counts linearly, so no spike drags the path */
#define STEP_COST 4.0
#define LARGEST_RESIDUAL 1e12

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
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

int ep_align(const ep_aligner *self, const double *cycle, long length, double duration) {
    const long sensors = self->sensors, samples = self->samples, size = sensors * samples;
    for (long s = 0; s < sensors; s++) {
        const double *x = cycle + s;
        double travel = 0;
        long run = 1, longest = 1;
        for (long i = 1; i < length; i++) {
            const double step = fabs(x[i * sensors] - x[(i - 1) * sensors]);
            travel += step;
            run = step == 0 ? run + 1 : 1;
            longest = run > longest ? run : longest;
        }
        if (!(fabs(x[0]) + travel <= 1e100))
            for (long i = 0; i < length; i++)
                if (!(fabs(x[i * sensors]) <= 1e100)) return 0;
        self->measures[ROUGHNESS * sensors + s] = log(travel / larger(length - 1, 1) + self->resolution[s]);
        self->measures[FLAT * sensors + s] = (double)longest / length;

        const long layer = self->bands[s] ? samples : size;
        double *mean = self->bands[s] ? self->stretched : self->curves + s * samples;
        if (length == samples)
            for (long t = 0; t < samples; t++) mean[t] = mean[layer + t] = mean[2 * layer + t] = x[t * sensors];
        else
            stretch(x, sensors, length, samples, mean, mean + layer, mean + 2 * layer);
        if (self->bands[s]) {
            self->measures[TIMING * sensors + s] = find_path(self, s);
            follow_path(self, s);
        }
    }
    self->measures[PER_SENSOR * sensors] = log(duration);
    return 1;
}

/* Works on BLOCK neighbours side by side, so that the sums stay in registers and in one order. */
INLINE float nearest_distance(const double *residual, const float *others, long blocks, long samples) {
    float nearest[BLOCK], least = INFINITY;
    for (int l = 0; l < BLOCK; l++) nearest[l] = INFINITY;
    for (long block = 0; block < blocks; block++) {
        float even[BLOCK] = {0}, odd[BLOCK] = {0};
        long t = 0;
        for (; t + 1 < samples; t += 2, others += 2 * BLOCK) {
            const float first = residual[t], second = residual[t + 1];
            KEEP_LOOP for (int l = 0; l < BLOCK; l++) {
                even[l] += fabsf(first - others[l]);
                odd[l] += fabsf(second - others[BLOCK + l]);
            }
        }
        for (; t < samples; t++, others += BLOCK)
            KEEP_LOOP for (int l = 0; l < BLOCK; l++) even[l] += fabsf((float)residual[t] - others[l]);
        KEEP_LOOP for (int l = 0; l < BLOCK; l++)
            nearest[l] = even[l] + odd[l] < nearest[l] ? even[l] + odd[l] : nearest[l];
    }
    for (int l = 0; l < BLOCK; l++) least = nearest[l] < least ? nearest[l] : least;
    return least;
}

INLINE double largest_of(const double *values, int count) {
    double lanes[8] = {0}, largest = 0;
    int i = 0;
    for (; i + 8 <= count; i += 8)
        KEEP_LOOP for (int l = 0; l < 8; l++) lanes[l] = larger(values[i + l], lanes[l]);
    for (int l = 0; l < 8; l++) largest = larger(lanes[l], largest);
    for (; i < count; i++) largest = larger(values[i], largest);
    return largest;
}

DISPATCHED static void measure(const ep_checks *self, const ep_aligner *aligned, long s) {
    const long sensors = aligned->sensors, samples = aligned->samples, size = sensors * samples;
    const double *x = aligned->curves + s * samples, *expected = self->expected + s * samples;
    const double *weight = self->weight + s * samples;
    double *restrict residual = self->residual, *measures = aligned->measures + s;

    for (long t = 0; t < samples; t++)
        residual[t] = larger((x[size + t] - expected[size + t]) * weight[size + t],
                             (expected[2 * size + t] - x[2 * size + t]) * weight[2 * size + t]);
    measures[SPIKE * sensors] = smaller(largest_of(residual, samples), LARGEST_RESIDUAL);

    for (long t = 0; t < samples; t++)
        residual[t] = larger(smaller((x[t] - expected[t]) * weight[t], LARGEST_RESIDUAL), -LARGEST_RESIDUAL);
    measures[OFFSET * sensors] = sum_of(residual, samples) / samples;
    measures[GAIN * sensors] = dot(residual, self->gain_direction + s * samples, samples) / samples;

    double window = sum_of(residual, self->bump_width), bump = fabs(window);
    for (long t = self->bump_width; t < samples; t++) {
        window += residual[t] - residual[t - self->bump_width];
        bump = larger(fabs(window), bump);
    }
    measures[BUMP * sensors] = bump / self->bump_width;

    const float *neighbours = self->neighbours + s * self->blocks * samples * BLOCK;
    const double distance = nearest_distance(residual, neighbours, self->blocks, samples);
    measures[CURVE * sensors] = log(distance * distance / (samples * samples) + self->nugget[s]) / 2;
}

double ep_check(const ep_checks *self, const ep_aligner *aligned) {
    for (int s = 0; s < aligned->sensors; s++) measure(self, aligned, s);
    const int count = PER_SENSOR * aligned->sensors + 1;
    for (int i = 0; i < count; i++) {
        const double excess = aligned->measures[i] - self->centre[i];
        self->scores[i] = larger(excess * self->above[i], -excess * self->below[i]);
    }
    const int sensors = aligned->sensors, roughness = ROUGHNESS * sensors, flat = FLAT * sensors;
    int calm = 0;
    for (int s = 0; s < sensors; s++)
        calm += aligned->measures[roughness + s] < self->centre[roughness + s] - 1 &&
                aligned->measures[flat + s] < 0.9;
    if (calm >= 2 && 2 * calm >= sensors)
        for (int s = 0; s < sensors; s++) {
            self->scores[flat + s] = 0;
            if (aligned->measures[roughness + s] < self->centre[roughness + s]) self->scores[roughness + s] = 0;
        }
    return largest_of(self->scores, count);
}
