/* Dynamic time warping of one sensor's curve. Nothing here allocates. numpy_kernel.py has its twin. */
#ifndef EP_WARP_H
#define EP_WARP_H

#include "align.h"

/* Warps the stretched curves of a sensor in place, and fills in its path. Returns the largest offset. */
int ep_warp(const ep_aligner *self, long sensor);

#endif
