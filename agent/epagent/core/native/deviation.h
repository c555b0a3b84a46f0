/* The figures behind an alarm's reason, for one sensor. Nothing here allocates. numpy_deviation.py has its
   twin, and says what they mean. */
#ifndef EP_DEVIATION_H
#define EP_DEVIATION_H

typedef struct {
    long samples;
    const double *curve, *expected, *weight, *gain_direction;
} ep_sensor;

typedef struct {
    long start, end;
    double energy;
} ep_stretch;

typedef struct {
    ep_stretch worst;
    double gain_energy, energy, in_stretch, throughout, gain;
} ep_deviation;

double ep_energy(ep_sensor sensor);

ep_stretch ep_worst_stretch(const double *residuals, long samples);

ep_deviation ep_describe(ep_sensor sensor);

#endif
