#include "deviation.h"

#include <math.h>

#include "checks.h"
#include "vector.h"

#define WORTHWHILE 0.4 /* of the peak: a place that is off by less counts against a stretch */

INLINE double square(double value) { return value * value; }

INLINE double residual_at(ep_sensor sensor, long t) {
    const double residual = (sensor.curve[t] - sensor.expected[t]) * sensor.weight[t];
    return larger(smaller(residual, LARGEST_RESIDUAL), -LARGEST_RESIDUAL);
}

static double sum_of(const double *values, long start, long end) {
    double sum = 0;
    for (long t = start; t < end; t++) sum += values[t];
    return sum;
}

DISPATCHED double ep_energy(ep_sensor sensor) {
    double sums[4] = {0};
    long t = 0;
    for (; t + 4 <= sensor.samples; t += 4)
        KEEP_LOOP for (int l = 0; l < 4; l++) sums[l] += square(residual_at(sensor, t + l));
    for (; t < sensor.samples; t++) sums[0] += square(residual_at(sensor, t));
    return TOTAL(sums);
}

ep_stretch ep_worst_stretch(const double *residuals, long samples) {
    ep_stretch best = {0, 1, 0};
    for (int sign = 1; sign >= -1; sign -= 2) {
        double peak = 0, most = 0, total = 0;
        for (long t = 0; t < samples; t++) peak = larger(sign * residuals[t], peak);
        if (peak == 0) continue;
        long start = 0, end = 0, since = 0;
        for (long t = 0; t < samples; t++) {
            if (total < 0) since = t, total = 0;
            total += sign * residuals[t] - WORTHWHILE * peak;
            if (total > most) start = since, end = t + 1, most = total;
        }
        const double sum = sum_of(residuals, start, end), energy = sum * sum / (end - start);
        if (energy > best.energy) best = (ep_stretch){start, end, energy};
    }
    return best;
}

static void fit_gain(ep_sensor sensor, const double *residuals, const double *differences, ep_deviation *found) {
    const long samples = sensor.samples;
    const double *curve = sensor.expected, mean = sum_of(curve, 0, samples) / samples;
    double highest = curve[0], lowest = curve[0];
    struct { double along, squares; } about_mean = {0}, about_zero = {0}, swing = {0};
    for (long t = 0; t < samples; t++) {
        const double direction = sensor.gain_direction[t], weighted = curve[t] * sensor.weight[t];
        about_mean.along += residuals[t] * direction, about_mean.squares += direction * direction;
        about_zero.along += residuals[t] * weighted, about_zero.squares += weighted * weighted;
        swing.along += differences[t] * (curve[t] - mean), swing.squares += square(curve[t] - mean);
        highest = larger(curve[t], highest), lowest = smaller(curve[t], lowest);
    }
    if (about_mean.squares < 0.99 * samples || highest - lowest < 1e-150) return;
    found->gain_energy =
        larger(square(about_zero.along) / about_zero.squares, square(about_mean.along) / about_mean.squares);
    found->gain = swing.along / swing.squares;
}

static void find_spike(ep_sensor sensor, ep_deviation *found) {
    double most = -INFINITY;
    for (long layer = 1, sign = 1; layer < 3; layer++, sign = -1)
        for (long t = 0, at = layer * sensor.layer; t < sensor.samples; t++, at++) {
            const double difference = sensor.curve[layer * sensor.curve_layer + t] - sensor.expected[at];
            const double beyond = sign * difference * sensor.weight[at];
            if (beyond > most) most = beyond, found->spike_layer = layer, found->spike_place = t;
        }
    found->spike = smaller(larger(most, 0), LARGEST_RESIDUAL);
}

ep_deviation ep_describe(ep_sensor sensor) {
    const long samples = sensor.samples;
    if (samples < 1) __builtin_unreachable();
    double residuals[samples], differences[samples];
    for (long t = 0; t < samples; t++) {
        residuals[t] = residual_at(sensor, t);
        differences[t] = residuals[t] / sensor.weight[t];
    }
    const ep_stretch worst = ep_worst_stretch(residuals, samples);
    ep_deviation found = {
        .worst = worst,
        .offset_energy = square(sum_of(residuals, 0, samples)) / samples,
        .energy = ep_energy(sensor),
        .in_stretch = sum_of(differences, worst.start, worst.end) / (worst.end - worst.start),
        .throughout = sum_of(differences, 0, samples) / samples,
    };
    fit_gain(sensor, residuals, differences, &found);
    find_spike(sensor, &found);
    return found;
}
