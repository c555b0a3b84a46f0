#include "align.h"

#include <math.h>
#include <string.h>

#include "vector.h"
#include "warp.h"

/* Averages where the cycle is longer than the baseline, and interpolates where it is shorter. */
INLINE void stretch(const ep_aligner *self, const double *cycle, long length, long first, int lanes) {
    const long sensors = self->sensors, samples = self->samples, size = sensors * samples;
    const double *x = cycle + first;
    double *curves = self->curves + first * samples;
    /* A reading has `samples` shares, and a place takes `length`. Reading i has `left` still to give. */
    for (long t = 0, i = 0, left = samples; t < samples; t++) {
        if (!left) i++, left = samples;
        const quad start = SOME(x + i * sensors, lanes);
        quad sum = {0}, high = start, low = start;
        for (left -= length; left < 0; left += samples) {
            i++;
            const quad reading = SOME(x + i * sensors, lanes);
            sum += (reading - start) * (double)(-left < samples ? -left : samples);
            high = LARGER(high, reading);
            low = SMALLER(low, reading);
        }
        quad mean;
        if (length < samples) {
            const double at = smaller(larger((t + 0.5) * length / samples - 0.5, 0), length - 1);
            const quad before = SOME(x + (long)at * sensors, lanes);
            mean = before + (at - (long)at) * (SOME(x + within((long)at + 1, length) * sensors, lanes) - before);
        } else
            mean = start + sum / (double)length;
        for (int l = 0; l < lanes; l++) {
            double *place = curves + l * samples + t;
            place[0] = mean[l], place[size] = high[l], place[2 * size] = low[l];
        }
    }
}

INLINE double kept_if_zero(double value, double step) { return step == 0 ? value : 0; }

/* Measures the steps between readings. Returns 0 for a value out of range. A cycle of the baseline's length
   is copied to `curves` meanwhile, as the sums leave time for that. */
INLINE int measure_steps(const ep_aligner *self, const double *cycle, long length, long first, int lanes) {
    const long sensors = self->sensors, samples = self->samples;
    const double *x = cycle + first;
    double *curves = self->curves + first * samples;
    quad before = SOME(x, lanes), travel = {0}, run = {0}, longest = {0}; /* runs of equal readings */
    for (long t = 0; t < length; t++) {
        const quad now = SOME(x + t * sensors, lanes), step = SIZES(now - before);
        travel += step;
        run = BY_LANE(kept_if_zero, run, step) + 1;
        longest = LARGER(run, longest);
        before = now;
        if (length == samples)
            for (int l = 0; l < lanes; l++) curves[l * samples + t] = x[t * sensors + l];
    }
    for (long l = 0, s = first; l < lanes; l++, s++) {
        if (!(fabs(x[l]) + travel[l] <= 1e100))
            for (long t = 0; t < length; t++)
                if (!(fabs(x[t * sensors + l]) <= 1e100)) return 0;
        self->measures[ROUGHNESS * sensors + s] = log(travel[l] / larger(length - 1, 1) + self->resolution[s]);
        self->measures[FLAT * sensors + s] = longest[l] / length;
    }
    return 1;
}

INLINE void take_in(const ep_aligner *self, const double *cycle, long length, int *valid, long first, int lanes) {
    *valid = *valid && measure_steps(self, cycle, length, first, lanes);
    if (*valid && length != self->samples) stretch(self, cycle, length, first, lanes);
}

DISPATCHED int ep_align(ep_aligner *self, const double *cycle, long length, double duration) {
    const long sensors = self->sensors, samples = self->samples;
    int valid = 1, moves = length != samples;
    BY_FOURS(sensors, take_in, self, cycle, length, &valid);
    if (!valid) return 0;
    for (long s = 0; s < sensors; s++) moves |= self->bands[s];
    self->layer = moves ? sensors * samples : 0;
    if (moves && length == samples)
        for (long l = 1; l < 3; l++)
            memcpy(self->curves + l * self->layer, self->curves, self->layer * sizeof(double));
    for (long s = 0; s < sensors; s++)
        if (self->bands[s]) self->measures[TIMING * sensors + s] = ep_warp(self, s);
    self->measures[PER_SENSOR * sensors] = log(duration);
    return 1;
}
