#include "examples.h"

#include <math.h>

#include "vector.h"

INLINE double score_of(const double *scales, long count, long i, double measure) {
    const double excess = measure - scales[i];
    return larger(excess * scales[count + i], -excess * scales[2 * count + i]);
}

typedef struct {
    quad size, offset, gain, spike;
} totals;

/* Adds `count` places, from `at` on, and leaves their residuals in `scratch`. */
INLINE void add_places(const ep_examples *self, const ep_aligner *aligned, const double *theirs, long at, int count,
                       totals *sums) {
    const long size = aligned->sensors * aligned->samples;
    quad layers[3];
    for (long l = 0; l < 3; l++)
        layers[l] = (SOME(aligned->curves + l * aligned->layer + at, count) - SOME(theirs + l * size + at, count)) *
                    SOME(self->weight + l * size + at, count);
    const quad excursion = LARGER(layers[1], -layers[2]);
    QUAD(self->scratch + at) = layers[0];
    sums->size += SIZES(layers[0]);
    sums->offset += layers[0];
    sums->gain += layers[0] * SOME(self->gain_direction + at, count);
    sums->spike = LARGER(excursion, sums->spike);
}

INLINE double largest_bump(const double *residuals, long samples, long width) {
    double window = 0;
    for (long t = 0; t < width; t++) window += residuals[t];
    double bump = fabs(window);
    for (long t = width; t < samples; t++) bump = larger(fabs(window += residuals[t] - residuals[t - width]), bump);
    return bump / width;
}

/* Scores a sensor's measures against example k, the cheapest first, until one reaches `enough`. Returns the
   highest. */
DISPATCHED static double compare_sensor(const ep_examples *examples, const ep_aligner *aligner, long k, long s,
                                        double enough, double scores[PER_SENSOR]) {
    const ep_examples self = *examples; /* copies, which the compiler knows that no store can change */
    const ep_aligner aligned = *aligner;
    const long sensors = aligned.sensors, samples = aligned.samples, start = s * samples;
    const long count = PER_SENSOR * sensors + 1;
    const double *scales = self.scales[k] + s, *theirs = self.curves[k];
    double highest = 0;
    for (long m = ROUGHNESS; m < PER_SENSOR; m++) {
        scores[m] = score_of(scales, count, m * sensors, aligned.measures[m * sensors + s]);
        highest = larger(highest, scores[m]);
    }
    if (highest >= enough) return highest;

    totals sums = {{0}};
    long t = 0;
    for (; t + 4 <= samples; t += 4) add_places(&self, &aligned, theirs, start + t, 4, &sums);
    if (t < samples) add_places(&self, &aligned, theirs, start + t, samples - t, &sums);
    const double measures[] = {
        [CURVE] = TOTAL(sums.size) / samples,
        [OFFSET] = TOTAL(sums.offset) / samples,
        [GAIN] = TOTAL(sums.gain) / samples,
        [SPIKE] = larger(larger(sums.spike[0], sums.spike[2]), larger(sums.spike[1], sums.spike[3])),
    };
    for (long m = CURVE; m <= SPIKE; m++) {
        scores[m] = score_of(scales, count, m * sensors, measures[m]);
        highest = larger(highest, scores[m]);
    }
    if (highest >= enough) return highest;

    const double bump = largest_bump(self.scratch + start, samples, self.bump_width);
    scores[BUMP] = score_of(scales, count, BUMP * sensors, bump);
    return larger(highest, scores[BUMP]);
}

INLINE double highest_of(const double *scores, long sensors, long s) {
    double highest = 0;
    for (long m = 0; m < PER_SENSOR; m++) highest = larger(highest, scores[m * sensors + s]);
    return highest;
}

INLINE double compare_duration(const ep_examples *self, const ep_aligner *aligned, long k, const double *scores) {
    const long last = PER_SENSOR * aligned->sensors;
    if (scores[last] <= 1) return 0;
    return smaller(scores[last], score_of(self->scales[k], last + 1, last, aligned->measures[last]));
}

/* Puts the cycle's difference from the example on the normal curves, in the place of the cycle itself. */
static double compare_shape(const ep_examples *self, const ep_aligner *aligned, ep_shape shape, long k) {
    if (!self->shrink[k]) return shape.score;
    double nearer = 0;
    for (long s = 0; s < aligned->sensors; s++) nearer += self->noise[s] / (self->shrink[k][s] * self->shrink[k][s]);
    for (long s = 0, at = 0; s < aligned->sensors; s++)
        for (long t = 0; t < aligned->samples; t++, at++) {
            const double own = aligned->curves[at] - self->normal[at], gap = aligned->curves[at] - self->curves[k][at];
            nearer += own * own - gap * gap;
            self->scratch[at] = self->normal[at] + gap * self->shrink[k][s];
        }
    if (nearer <= 0) return shape.score;
    shape.window->steps--;
    const double statistic = ep_update(shape.window, self->scratch, 0);
    shape.window->live = 0;
    return smaller((statistic - shape.centre) * shape.scale, shape.score);
}

double ep_compare(ep_examples *self, const ep_aligner *aligned, const double *scores, ep_shape shape,
                  double score) {
    const long sensors = aligned->sensors;
    double failed[sensors], unused[PER_SENSOR];
    for (long s = 0; s < sensors; s++) failed[s] = highest_of(scores, sensors, s);
    if (shape.window) shape.window->live = 0;
    for (long k = self->count - 1; k >= 0; k--) { /* the latest is most often the best, which cuts the others short */
        double own = compare_duration(self, aligned, k, scores);
        for (long s = 0; s < sensors && own < score; s++)
            if (failed[s] > 1) {
                const double against = compare_sensor(self, aligned, k, s, smaller(failed[s], score), unused);
                own = larger(own, smaller(failed[s], against));
            }
        if (shape.score > 1 && own < score) own = larger(own, compare_shape(self, aligned, shape, k));
        if (own < score) score = own, self->nearest = k;
    }
    return score;
}

void ep_scores_left(const ep_examples *self, const ep_aligner *aligned, long k, const double *scores,
                    double *left) {
    const long sensors = aligned->sensors;
    for (long s = 0; s < sensors; s++) {
        double against[PER_SENSOR] = {0};
        const double failed = highest_of(scores, sensors, s);
        if (failed > 1) compare_sensor(self, aligned, k, s, INFINITY, against);
        for (long m = 0; m < PER_SENSOR; m++) left[m * sensors + s] = smaller(against[m], failed);
    }
    left[PER_SENSOR * sensors] = compare_duration(self, aligned, k, scores);
}
