#include "checks.h"

#include <math.h>

#include "vector.h"

INLINE double largest_of(const double *values, long count) {
    double lanes[8] = {0}, largest = 0;
    long i = 0;
    for (; i + 8 <= count; i += 8)
        KEEP_LOOP for (int l = 0; l < 8; l++) lanes[l] = larger(values[i + l], lanes[l]);
    for (; i < count; i++) largest = larger(values[i], largest);
    for (int l = 0; l < 4; l++) lanes[l] = larger(lanes[l], lanes[l + 4]);
    return larger(larger(larger(lanes[0], lanes[2]), larger(lanes[1], lanes[3])), largest);
}

typedef struct {
    quad spike, offset, gain;
} totals;

/* Adds `count` places of a sensor, from `at` on. */
INLINE void add_places(const ep_checks *self, const ep_aligner *aligned, long at, int count, double cap,
                       double *residuals, totals *sums) {
    const quad most = ALL(cap);
    quad layers[3];
    for (long l = 0; l < 3; l++)
        layers[l] =
            (SOME(aligned->curves + l * aligned->layer + at, count) - SOME(self->expected[l] + at, count)) *
            SOME(self->weight[l] + at, count);
    const quad capped = SMALLER(layers[0], most), residual = LARGER(capped, -most);
    const quad excursion = LARGER(layers[1], -layers[2]);
    QUAD(residuals) = residual;
    KEEP_LOOP for (int l = 0; l < 4; l++) self->rounded[at + l] = residual[l];
    sums->spike = LARGER(excursion, sums->spike);
    sums->offset += residual;
    sums->gain += residual * SOME(self->gain_direction + at, count);
}

/* Takes every measure but CURVE, for up to four sensors. It is given copies, which the compiler knows that
   no store can change. */
INLINE void measure_four(const ep_checks self, const ep_aligner aligned, long first) {
    const double cap = unknown(LARGEST_RESIDUAL);
    const long sensors = aligned.sensors, samples = aligned.samples, width = self.bump_width;
    const long count = sensors - first < 4 ? sensors - first : 4;
    double *measures = aligned.measures + first, *rows[4];
    for (long l = 0; l < 4; l++) rows[l] = self.residuals + l * (samples + SPARE);
    for (long l = 0; l < count; l++) {
        const long start = (first + l) * samples;
        totals sums = {{0}};
        long t = 0;
        for (; t + 4 <= samples; t += 4) add_places(&self, &aligned, start + t, 4, cap, rows[l] + t, &sums);
        for (int left = 1; left < 4; left++) /* unrolled, so that each count is a constant */
            if (t + left == samples) add_places(&self, &aligned, start + t, left, cap, rows[l] + t, &sums);
        const double spike =
            larger(larger(sums.spike[0], sums.spike[2]), larger(sums.spike[1], sums.spike[3]));
        measures[SPIKE * sensors + l] = smaller(spike, cap);
        measures[OFFSET * sensors + l] = TOTAL(sums.offset) / samples;
        measures[GAIN * sensors + l] = TOTAL(sums.gain) / samples;
    }
    /* A moving sum cannot be split, so the four run side by side, two places at a time. */
    double window[4] = {0}, bump[4];
    for (long t = 0; t < width; t++)
        for (int l = 0; l < 4; l++) window[l] += rows[l][t];
    for (int l = 0; l < 4; l++) bump[l] = fabs(window[l]);
    long t = width;
    for (; t + 2 <= samples; t += 2) {
        pair changes[4];
        for (int l = 0; l < 4; l++) changes[l] = PAIR(rows[l] + t) - PAIR(rows[l] + t - width);
        const quad one = GATHER(changes, 0), two = GATHER(changes, 1);
        KEEP_LOOP for (int l = 0; l < 4; l++) {
            const double between = window[l] + one[l];
            window[l] = between + two[l];
            bump[l] = larger(larger(fabs(between), fabs(window[l])), bump[l]);
        }
    }
    for (; t < samples; t++) {
        const quad change = GATHER(rows, t) - GATHER(rows, t - width);
        KEEP_LOOP for (int l = 0; l < 4; l++) bump[l] = larger(fabs(window[l] += change[l]), bump[l]);
    }
    for (long l = 0; l < count; l++) measures[BUMP * sensors + l] = bump[l] / width;
}

DISPATCHED static void measure(const ep_checks *checks, const ep_aligner *aligner) {
    ep_checks self = *checks;
    const ep_aligner aligned = *aligner;
    if (!aligned.layer && self.expected[2] == self.expected[0] && self.weight[2] == self.weight[1]) {
        /* Nothing was stretched. Told that the layers are one, the compiler reads them once. */
        self.expected[2] = self.expected[1] = self.expected[0];
        self.weight[2] = self.weight[1];
        for (long s = 0; s < aligned.sensors; s += 4) measure_four(self, aligned, s);
    } else
        for (long s = 0; s < aligned.sensors; s += 4) measure_four(self, aligned, s);
}

INLINE double score(const ep_checks *self, const double *measures, long i) {
    const double excess = measures[i] - self->centre[i];
    return larger(excess * self->above[i], -excess * self->below[i]);
}

/* Works on BLOCK neighbours side by side, so that the sums stay in registers and in one order. */
INLINE float nearest_distance(const float *curve, const float *others, long blocks, long samples) {
    float nearest[BLOCK], least = INFINITY;
    for (int l = 0; l < BLOCK; l++) nearest[l] = INFINITY;
    for (long block = 0; block < blocks; block++) {
        float even[BLOCK] = {0}, odd[BLOCK] = {0};
        long t = 0;
        for (; t + 1 < samples; t += 2, others += 2 * BLOCK)
            KEEP_LOOP for (int l = 0; l < BLOCK; l++) {
                even[l] += fabsf(curve[t] - others[l]);
                odd[l] += fabsf(curve[t + 1] - others[BLOCK + l]);
            }
        for (; t < samples; t++, others += BLOCK)
            KEEP_LOOP for (int l = 0; l < BLOCK; l++) even[l] += fabsf(curve[t] - others[l]);
        KEEP_LOOP for (int l = 0; l < BLOCK; l++)
            nearest[l] = even[l] + odd[l] < nearest[l] ? even[l] + odd[l] : nearest[l];
    }
    for (int l = 0; l < BLOCK; l++) least = nearest[l] < least ? nearest[l] : least;
    return least;
}

_Static_assert(CURVE == 0, "the curves' measures and scores are indexed by sensor alone");

/* From a sensor's curve to the nearest in its first `blocks` blocks. More blocks can only lower that. */
INLINE double search(const ep_checks *self, long samples, long s, long blocks) {
    const float *others = self->neighbours + s * self->blocks * samples * BLOCK;
    return nearest_distance(self->rounded + s * samples, others, blocks, samples);
}

INLINE double score_curve(const ep_checks *self, const ep_aligner *aligned, long s, double distance) {
    const long samples = aligned->samples;
    aligned->measures[s] = log(distance * distance / (samples * samples) + self->nugget[s]) / 2;
    return self->scores[s] = score(self, aligned->measures, s);
}

/* Reads all of a sensor's baseline only if it may then still score above 1, or above the highest. */
DISPATCHED static double score_curves(const ep_checks *self, const ep_aligner *aligned, double highest) {
    const long sensors = aligned->sensors, samples = aligned->samples;
    long worst = 0;
    /* In two loops, so that no search waits for a logarithm. */
    for (long s = 0; s < sensors; s++) aligned->measures[s] = search(self, samples, s, 1);
    for (long s = 0; s < sensors; s++) score_curve(self, aligned, s, aligned->measures[s]);
    for (long s = 1; s < sensors; s++) worst = self->scores[s] > self->scores[worst] ? s : worst;
    for (long left = sensors, s = worst; left > 0; left--, s = s + 1 == sensors ? 0 : s + 1)
        if (self->scores[s] > smaller(highest, 1))
            highest = larger(score_curve(self, aligned, s, search(self, samples, s, self->blocks)), highest);
    return highest;
}

DISPATCHED static double score_all_but_curves(const ep_checks *self, const double *measures, long sensors) {
    const long count = PER_SENSOR * sensors + 1, roughness = ROUGHNESS * sensors, flat = FLAT * sensors;
    double *restrict scores = self->scores;
    for (long i = sensors; i < count; i++) scores[i] = score(self, measures, i);
    long calm = 0;
    for (long s = 0; s < sensors; s++)
        calm += measures[roughness + s] < self->centre[roughness + s] - 1 && measures[flat + s] < 0.9;
    if (calm >= 2 && 2 * calm >= sensors)
        for (long s = 0; s < sensors; s++) {
            scores[flat + s] = 0;
            if (measures[roughness + s] < self->centre[roughness + s]) scores[roughness + s] = 0;
        }
    return largest_of(scores + sensors, count - sensors);
}

double ep_check(const ep_checks *self, const ep_aligner *aligned) {
    measure(self, aligned);
    return score_curves(self, aligned, score_all_but_curves(self, aligned->measures, aligned->sensors));
}
