#include "traits.h"

#include <math.h>
#include <string.h>

#include "vector.h"

#define FURTHEST 1e12

/* The mean step and the mean reading in each part. */
INLINE void measure_parts(const double *cycle, long length, long sensors, double *steps, long first, int lanes) {
    const double *x = cycle + first;
    double *means = steps + PARTS * sensors;
    for (long part = 0; part < PARTS; part++) {
        const long from = part * length / PARTS, next = (part + 1) * length / PARTS;
        const long to = next > from ? next : from + 1;
        quad before = SOME(x + (from ? from - 1 : 0) * sensors, lanes), travel = {0}, sum = {0};
        for (long t = from; t < to; t++) {
            const quad now = SOME(x + t * sensors, lanes);
            travel += SIZES(now - before);
            sum += now;
            before = now;
        }
        const double share = 1.0 / (to - from);
        for (int l = 0; l < lanes; l++) {
            steps[part * sensors + first + l] = travel[l] * share;
            means[part * sensors + first + l] = sum[l] * share;
        }
    }
}

DISPATCHED double ep_trace(ep_traits *self, const ep_aligner *aligned, const double *cycle, long length) {
    const long sensors = aligned->sensors, count = self->count, by_part = 2 * PARTS * sensors;
    const double furthest = unknown(FURTHEST);
    double *restrict values = self->values;
    BY_FOURS(sensors, measure_parts, cycle, length, sensors, values);
    memcpy(values + by_part, aligned->measures + sensors, (count - by_part) * sizeof *values);
    for (long i = 0; i < count; i++)
        values[i] = larger(smaller((values[i] - self->centre[i]) * self->weight[i], furthest), -furthest);
    double highest = 0;
    for (int r = 0; r < self->rule_count; r++) {
        const double *rule = self->rules + r * (count + 1);
        double score;
        dots_with(values, &rule, 1, count, &score);
        if (score + rule[count] > highest) highest = score + rule[count], self->rule = r;
    }
    return highest;
}

DISPATCHED void ep_remember(ep_traits *self) {
    if (!self->capacity) return;
    float *row = self->passed + self->remembered++ % self->capacity * self->count;
    for (long i = 0, count = self->count; i < count; i++) row[i] = self->values[i];
}

INLINE float between(float value, float most) { return value > most ? most : value < -most ? -most : value; }

DISPATCHED int ep_add_up(const ep_traits *self) {
    const double *values = self->values + self->count - self->watched;
    float *restrict sums = self->sums, *restrict ages = self->ages;
    const float most = self->most;
    int news = 0;
    for (long i = 0, watched = self->watched; i < watched; i++) {
        const float grown = sums[i] + between(values[i], self->cap[i]);
        const float left = between(grown - between(grown, self->allowance[i]), most);
        const float sum = left * sums[i] < 0 ? 0 : left;
        ages[i] = sum == 0 ? 0 : ages[i] + 1;
        sums[i] = sum;
        news |= (fabsf(sum) > self->highest[i]) | (fabsf(sum) < self->lowest[i]);
    }
    return news;
}
