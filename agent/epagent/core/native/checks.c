#include "checks.h"

#include <math.h>
#include <string.h>

#include "vector.h"

#define HUBER 3.0 /* beyond this many spreads a misfit counts linearly, so no spike drags the path */
#define LARGEST_RESIDUAL 1e12

typedef float octet __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t octet_bits __attribute__((vector_size(32)));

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

/* Dynamic time warping: the cheapest path whose offset changes by at most one from place to place. */
DISPATCHED static int find_path(const ep_aligner *self) {
    const int samples = self->samples, band = self->band, width = 2 * band + 1;
    memset(self->costs, 0, sizeof(double) * width * samples);
    for (int s = 0; s < self->sensors; s++) {
        const double *x = self->stretched + (long)s * samples, *guide = self->guide + (long)s * samples;
        const double weight = self->guide_weight[s];
        for (int offset = -band; offset <= band; offset++) {
            double *restrict cost = self->costs + (long)(offset + band) * samples;
            const int begin = offset < 0 ? -offset : 0, end = offset > 0 ? samples - offset : samples;
            for (int t = 0; t < begin; t++) cost[t] += misfit((x[0] - guide[t]) * weight);
            for (int t = begin; t < end; t++) cost[t] += misfit((x[t + offset] - guide[t]) * weight);
            for (int t = end; t < samples; t++) cost[t] += misfit((x[samples - 1] - guide[t]) * weight);
        }
    }
    double total[width + 2], next[width];
    total[0] = total[width + 1] = INFINITY;
    for (int b = 0; b < width; b++) total[b + 1] = self->step_cost * fabs(b - band);
    for (int t = 0; t < samples; t++) {
        for (int b = 0; b < width; b++) {
            const double down = total[b] + self->step_cost, up = total[b + 2] + self->step_cost;
            const double level = smaller(down, total[b + 1]);
            self->moves[(long)t * width + b] = up < level ? 1 : -(down < total[b + 1]);
            next[b] = smaller(up, level) + self->costs[(long)b * samples + t];
        }
        for (int b = 0; b < width; b++) total[b + 1] = next[b];
    }
    int best = 0, furthest = 0;
    for (int b = 0; b < width; b++) {
        next[b] = total[b + 1] + self->step_cost * fabs(b - band);
        if (next[b] < next[best]) best = b;
    }
    for (int t = samples - 1; t >= 0; t--) {
        self->path[t] = within(t + best - band, samples);
        furthest = larger(furthest, fabs(best - band));
        best += self->moves[(long)t * width + best];
    }
    return furthest;
}

int ep_align(const ep_aligner *self, const double *cycle, long length, double duration) {
    const long sensors = self->sensors, samples = self->samples, size = sensors * samples;
    double *mean = self->stretched, *high = mean + size, *low = high + size;
    int usable = 1;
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
            for (long i = 0; i < length; i++) usable &= fabs(x[i * sensors]) <= 1e100;
        self->measures[ROUGHNESS * sensors + s] = log(travel / larger(length - 1, 1) + self->resolution[s]);
        self->measures[FLAT * sensors + s] = (double)longest / length;
        if (length == samples)
            for (long t = 0; t < samples; t++) mean[s * samples + t] = x[t * sensors];
        else
            stretch(x, sensors, length, samples, mean + s * samples, high + s * samples, low + s * samples);
    }
    if (!usable) return 0;
    if (length == samples) high = low = mean;

    const int furthest = self->band ? find_path(self) : 0;
    self->measures[PER_SENSOR * sensors] = furthest;
    self->measures[PER_SENSOR * sensors + 1] = log(duration);
    if (!furthest) {
        memcpy(self->curves, mean, size * sizeof(double));
        memcpy(self->curves + size, high, size * sizeof(double));
        memcpy(self->curves + 2 * size, low, size * sizeof(double));
        return 1;
    }
    for (long t = 0; t < samples; t++) {
        /* Whatever the path steps over still counts as highest and lowest. */
        const long at = self->path[t], last = t + 1 < samples ? at : samples - 1;
        const long first = t == 0 ? 0 : self->path[t - 1] < at ? self->path[t - 1] + 1 : at;
        for (long row = 0; row < size; row += samples) {
            double highest = high[row + at], lowest = low[row + at];
            for (long i = first; i <= last; i++) {
                highest = larger(highest, high[row + i]);
                lowest = smaller(lowest, low[row + i]);
            }
            self->curves[row + t] = mean[row + at];
            self->curves[size + row + t] = highest;
            self->curves[2 * size + row + t] = lowest;
        }
    }
    return 1;
}

INLINE float nearest_distance(const float *x, const float *others, int count, int padded) {
    float nearest = INFINITY;
    for (int other = 0; other < count; other++, others += padded) {
        octet even = {0}, odd = {0};
        for (int t = 0; t < padded; t += 16) {
            even += (octet)((octet_bits)(*(octet *)(x + t) - *(octet *)(others + t)) & INT32_MAX);
            odd += (octet)((octet_bits)(*(octet *)(x + t + 8) - *(octet *)(others + t + 8)) & INT32_MAX);
        }
        even += odd;
        const float distance = TOTAL(even) + ((even[4] + even[6]) + (even[5] + even[7]));
        nearest = distance < nearest ? distance : nearest;
    }
    return nearest;
}

INLINE double largest_of(const double *values, int count) {
    double lanes[8] = {0}, largest = 0;
    int i = 0;
    for (; i + 8 <= count; i += 8)
        for (int l = 0; l < 8; l++) lanes[l] = larger(values[i + l], lanes[l]);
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

    for (long t = 0; t < samples; t++) {
        residual[t] = larger(smaller((x[t] - expected[t]) * weight[t], LARGEST_RESIDUAL), -LARGEST_RESIDUAL);
        self->narrow[t] = residual[t];
    }
    measures[OFFSET * sensors] = sum_of(residual, samples) / samples;
    measures[GAIN * sensors] = dot(residual, self->gain_direction + s * samples, samples) / samples;

    double window = sum_of(residual, self->bump_width), bump = fabs(window);
    for (long t = self->bump_width; t < samples; t++) {
        window += residual[t] - residual[t - self->bump_width];
        bump = larger(fabs(window), bump);
    }
    measures[BUMP * sensors] = bump / self->bump_width;

    const float *neighbours = self->neighbours + s * self->cycles * self->padded;
    const double distance = nearest_distance(self->narrow, neighbours, self->cycles, self->padded);
    measures[CURVE * sensors] = log(distance * distance / (samples * samples) + self->nugget[s]) / 2;
}

double ep_check(const ep_checks *self, const ep_aligner *aligned) {
    for (int s = 0; s < aligned->sensors; s++) measure(self, aligned, s);
    const int count = PER_SENSOR * aligned->sensors + 2;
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
