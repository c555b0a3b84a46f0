#include "normal.h"

#include <math.h>

#define LAYERS 256
#define TAIL 3.6541528853610088 /* the one start of the tail that gives all layers the same area */

/* Rectangles that cover the right half of the bell. Layer 1 is its top, and the base, with the tail, is 0.
   Left of `inner`, a layer is wholly under the curve. */
static struct {
    double width, inner, floor, height;
} layers[LAYERS];

static double bell(double x) { return exp(-x * x / 2); }

void ep_build_ziggurat(void) {
    const double area = TAIL * bell(TAIL) + sqrt(M_PI / 2) * erfc(TAIL / M_SQRT2);
    layers[0].width = area / bell(TAIL);
    double edge = layers[0].inner = TAIL;
    for (int at = LAYERS - 1; at > 0; at--) {
        layers[at].width = edge;
        layers[at].floor = bell(edge);
        layers[at].height = area / edge;
        edge = layers[at].inner = at > 1 ? sqrt(-2 * log(layers[at].floor + layers[at].height)) : 0;
    }
}

static double fraction(uint64_t bits) { return (int64_t)(bits >> 11) * 0x1p-53; }

static double from_tail(uint64_t (*next)(void *), void *state) {
    double beyond;
    do beyond = -log1p(-fraction(next(state))) / TAIL;
    while (log1p(-fraction(next(state))) >= -beyond * beyond / 2);
    return TAIL + beyond;
}

void ep_fill_normal(uint64_t (*next)(void *), void *state, double *out, long count) {
    static const double signs[] = {1, -1};
    for (const double *end = out + count; out < end;) {
        const uint64_t bits = next(state); /* from the lowest: 8 for the layer, 1 the sign, 52 the place */
        const int at = bits % LAYERS;
        const double x = (int64_t)(bits << 3 >> 12) * 0x1p-52 * layers[at].width;
        if (x < layers[at].inner ||
            (at > 0 && layers[at].floor + fraction(next(state)) * layers[at].height < bell(x)))
            *out++ = signs[bits >> 8 & 1] * x;
        else if (at == 0)
            *out++ = signs[bits >> 17 & 1] * from_tail(next, state);
    }
}
