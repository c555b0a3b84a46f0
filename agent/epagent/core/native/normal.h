/* Normal draws by Marsaglia and Tsang's ziggurat, which are over half the work of a calibration.
   The random bits are spent as NumPy spends them, so both kernels make the same draws, to rounding.
   This is the faster because it does not branch on the sign. */
#ifndef EP_NORMAL_H
#define EP_NORMAL_H

#include <stdint.h>

/* To be called once, before any draw. */
void ep_build_ziggurat(void);

/* `next(state)` gives 64 random bits. */
void ep_fill_normal(uint64_t (*next)(void *), void *state, double *out, long count);

#endif
