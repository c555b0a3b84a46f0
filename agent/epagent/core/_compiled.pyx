# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""Python's view of the C kernel in native/."""

cimport numpy as cnp
from libc.stdint cimport uint64_t

import numpy as np

from epagent.core.arrays import as_profile

cnp.import_array()


cdef extern from "window.h" nogil:
    ctypedef struct ep_window:
        int n, m, w, stride, live
        uint64_t steps, seed
        double tolerance, limit
        double *profiles

    ep_window *ep_new(const double *baseline, int m, int n, int w, const int *ks, int k_count)
    void ep_free(ep_window *self)
    double ep_update(ep_window *self, const double *profile)
    void ep_push_unit(ep_window *self, const double *unit)
    void ep_score_windows(ep_window *self, int count, const double *within, const double *cross,
                          const int *picks, double *statistics)
    void ep_add_grams(const double *pool, int n, const int *picks, int count, int w, double *grams)


cdef inline bint is_plain(object array, int dimensions):
    """Whether C can read the array as it is. A typed memoryview would allocate to find out."""
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_NDIM(array) == dimensions
        and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(array)
    )


cdef class Window:
    cdef ep_window *c
    cdef bint busy

    def __cinit__(self, const double[:, ::1] baseline, int size, ks, double tolerance, uint64_t seed):
        cdef const int[::1] counts = np.array(ks, np.intc)
        self.c = ep_new(&baseline[0, 0], baseline.shape[0], baseline.shape[1], size, &counts[0], len(ks))
        if self.c == NULL:
            raise MemoryError
        self.c.tolerance = tolerance
        self.c.seed = seed

    def __dealloc__(self):
        ep_free(self.c)

    cdef int require_idle(self) except -1:
        if self.busy:
            raise RuntimeError("the chart is in use by another thread")
        return 0

    @property
    def limit(self):
        return self.c.limit

    @limit.setter
    def limit(self, double limit):
        self.c.limit = limit

    @property
    def steps(self):
        return self.c.steps

    def update(self, profile):
        self.require_idle()
        if not (is_plain(profile, 1) and cnp.PyArray_DIM(profile, 0) == self.c.n):
            profile = as_profile(profile, self.c.n)
        cdef double statistic = ep_update(self.c, <double *>cnp.PyArray_DATA(profile))
        if statistic < 0:
            as_profile(profile, self.c.n)  # raises, and names the value
        return statistic

    def update_many(self, const double[:, ::1] profiles):
        self.require_idle()
        cdef double[::1] statistics = np.empty(profiles.shape[0])
        cdef Py_ssize_t i
        self.busy = True
        with nogil:
            for i in range(profiles.shape[0]):
                statistics[i] = ep_update(self.c, &profiles[i, 0])
        self.busy = False
        return np.asarray(statistics)

    def score_windows(self, const double[:, :, ::1] within, const double[:, ::1] cross,
                      const int[:, ::1] picks):
        cdef double[::1] statistics = np.empty(picks.shape[0])
        with nogil:
            ep_score_windows(self.c, picks.shape[0], &within[0, 0, 0], &cross[0, 0], &picks[0, 0],
                             &statistics[0])
        return np.asarray(statistics)

    def restart(self):
        self.require_idle()
        self.c.live = 0

    def recent(self):
        cdef double[:, ::1] rows = <double[:self.c.m + self.c.w, :self.c.stride]>self.c.profiles
        steps = self.steps
        ring = [self.c.m + step % self.c.w for step in range(steps - self.c.live, steps)]
        return np.asarray(rows)[ring, :self.c.n]

    def resume(self, steps, const double[:, ::1] recent):
        self.require_idle()
        self.c.steps = steps - recent.shape[0]
        self.c.live = 0
        for i in range(recent.shape[0]):
            ep_push_unit(self.c, &recent[i, 0])


def add_grams(const double[:, ::1] pool, const int[:, ::1] picks, double[:, :, ::1] grams):
    with nogil:
        ep_add_grams(&pool[0, 0], pool.shape[1], &picks[0, 0], picks.shape[0], picks.shape[1],
                     &grams[0, 0, 0])
