/* Runs the C kernel alone, on what test_aarch64.py writes. */
#include <stdio.h>
#include <stdlib.h>

#include "checks.h"
#include "traits.h"
#include "window.h"

static double *take(size_t count) {
    double *values = malloc(count * sizeof *values);
    if (fread(values, sizeof *values, count, stdin) != count) exit(0);
    return values;
}

static void *room(size_t count) { return calloc(count, sizeof(double)); }

int main(void) {
    const double *head = take(4);
    const int sensors = head[0], samples = head[1], size = sensors * samples, count = PER_SENSOR * sensors + 1;
    int *bands = room(sensors);
    for (int s = 0; s < sensors; s++) bands[s] = *take(1);
    ep_aligner aligner = {sensors, samples, bands, .curves = room(3 * size), .measures = room(count),
                          .paths = room(size), .stretched = room(3 * samples),
                          .totals = room((samples + 2) * (DEPTH(samples) + 1) * 4)};
    aligner.guide = take(size);
    aligner.guide_weight = take(sensors);
    aligner.resolution = take(sensors);

    const int m = 2 * BLOCK;
    float *neighbours = room(size * m);
    ep_checks checks = {2, head[2], .neighbours = neighbours, .scores = room(count),
                        .residuals = room(4 * (samples + SPARE)), .rounded = room(size + SPARE)};
    for (int layer = 0; layer < 3; layer++) checks.expected[layer] = take(size);
    for (int layer = 0; layer < 3; layer++) checks.weight[layer] = take(size);
    checks.gain_direction = take(size);
    checks.nugget = take(sensors);
    for (int i = 0; i < size * m; i++) neighbours[i] = *take(1);
    checks.centre = take(count);
    checks.above = take(count);
    checks.below = take(count);
    ep_window *window = ep_new(take(size * m), m, size, 8, (int[]){1, 2, 3, 7}, 4);
    window->tolerance = head[3];

    const int trait_count = (2 * PARTS + PER_SENSOR - 1) * sensors + 1;
    ep_traits traits = {trait_count, .values = room(trait_count)};
    traits.centre = take(trait_count);
    traits.weight = take(trait_count);

    for (;;) {
        const long length = *take(1);
        const double *cycle = take(length * sensors);
        ep_align(&aligner, cycle, length, length);
        const double results[] = {ep_check(&checks, &aligner), ep_update(window, aligner.curves, 0)};
        ep_trace(&traits, &aligner, cycle, length);
        fwrite(results, sizeof results, 1, stdout);
        fwrite(traits.values, sizeof(double), trait_count, stdout);
    }
}
