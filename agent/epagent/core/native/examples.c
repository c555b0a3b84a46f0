#include "examples.h"

#include <math.h>

#include "vector.h"

INLINE double score_of(const double *scales, long count, long i, double measure) {
    const double excess = measure - scales[i];
    return larger(excess * scales[count + i], -excess * scales[2 * count + i]);
}

DISPATCHED static double compare_sensor(const ep_examples *self, const ep_aligner *aligned, long k, long s) {
    const long sensors = aligned->sensors, samples = aligned->samples, size = sensors * samples;
    const long start = s * samples, layer = aligned->layer, width = self->bump_width;
    const double *ours = aligned->curves + start, *theirs = self->curves[k] + start;
    const double *weight = self->weight + start, *direction = self->gain_direction + start;
    double measures[PER_SENSOR] = {0}, *residuals = self->scratch, window = 0;
    for (long t = 0; t < samples; t++) {
        const double residual = residuals[t] = (ours[t] - theirs[t]) * weight[t];
        const double high = (ours[layer + t] - theirs[size + t]) * weight[size + t];
        const double low = (ours[2 * layer + t] - theirs[2 * size + t]) * weight[2 * size + t];
        measures[CURVE] += fabs(residual);
        measures[OFFSET] += residual;
        measures[GAIN] += residual * direction[t];
        measures[SPIKE] = larger(measures[SPIKE], larger(high, -low));
        window += t < width ? residual : residual - residuals[t - width];
        if (t >= width - 1) measures[BUMP] = larger(measures[BUMP], fabs(window));
    }
    for (int m = CURVE; m <= GAIN; m++) measures[m] /= samples;
    measures[BUMP] /= width;
    double highest = 0;
    for (long m = 0; m < PER_SENSOR; m++) {
        const double measure = m <= BUMP ? measures[m] : aligned->measures[m * sensors + s];
        highest = larger(highest, score_of(self->scales[k], PER_SENSOR * sensors + 1, m * sensors + s, measure));
    }
    return highest;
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
    const long sensors = aligned->sensors, last = PER_SENSOR * sensors;
    double failed[sensors];
    for (long s = 0; s < sensors; s++) {
        failed[s] = 0;
        for (long i = s; i < last; i += sensors) failed[s] = larger(failed[s], scores[i]);
    }
    if (shape.window) shape.window->live = 0;
    for (long k = self->count - 1; k >= 0; k--) { /* the latest is the likeliest to end the others' turns early */
        double own = 0;
        if (scores[last] > 1)
            own = smaller(scores[last], score_of(self->scales[k], last + 1, last, aligned->measures[last]));
        for (long s = 0; s < sensors && own < score; s++)
            if (failed[s] > 1) own = larger(own, smaller(failed[s], compare_sensor(self, aligned, k, s)));
        if (shape.score > 1 && own < score) own = larger(own, compare_shape(self, aligned, shape, k));
        if (own < score) score = own, self->nearest = k;
    }
    return score;
}
