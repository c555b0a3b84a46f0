/* The figures behind an alarm's reason, for one sensor. Nothing here allocates. numpy_kernel.py has its
   twin, and says what they mean. */
#ifndef EP_DEVIATION_H
#define EP_DEVIATION_H

typedef struct {
    long samples;
    long curve_layer, layer; /* from one layer to the next, in `curve` and in the other arrays */
    const double *curve, *expected, *weight, *gain_direction;
} ep_sensor;

typedef struct {
    long start, end;
    double energy;
} ep_stretch;

typedef struct {
    ep_stretch worst;
    double offset_energy, gain_energy, energy, in_stretch, throughout, gain, spike;
    long spike_layer, spike_place;
} ep_deviation;

double ep_energy(ep_sensor sensor);

ep_stretch ep_worst_stretch(const double *residuals, long samples);

ep_deviation ep_describe(ep_sensor sensor);

#endif
