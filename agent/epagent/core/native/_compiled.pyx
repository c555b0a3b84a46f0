# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False, binding=False
"""Python's view of the C kernel in native/."""

cimport cython
cimport numpy as cnp
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

import math

import numpy as np

from epagent.core.arrays import as_cycle, as_profile

cnp.import_array()

cdef enum:
    CACHE_LINE = 64
    LARGE_BYTES = 2048


cdef extern from "window.h" nogil:
    ctypedef struct ep_window:
        int n, m, w, stride, live
        uint64_t steps, seed
        double tolerance, limit
        double *profiles

    ep_window *ep_new(const double *baseline, int m, int n, int w, const int *ks, int k_count)
    void ep_free(ep_window *self)
    double ep_update(ep_window *self, const double *profile, double enough)
    void ep_push_unit(ep_window *self, const double *unit)
    void ep_score_windows(ep_window *self, int count, const double *within, const double *cross,
                          const int *picks, double *statistics)
    void ep_add_grams(const double *pool, int n, const int *picks, int count, int w, double *grams)


cdef extern from "checks.h" nogil:
    enum: FLAT, PER_SENSOR, BLOCK, SPARE
    int DEPTH(int band)

    ctypedef struct ep_aligner:
        int sensors, samples
        const int *bands
        const double *guide
        const double *guide_weight
        const double *resolution
        double *curves
        long layer
        double *measures
        int *paths
        double *stretched
        double *totals

    ctypedef struct ep_checks:
        int blocks, bump_width
        const double *expected[3]
        const double *weight[3]
        const double *gain_direction
        const double *nugget
        const float *neighbours
        const double *centre
        const double *above
        const double *below
        double *scores
        double *residuals
        float *rounded

    int ep_align(ep_aligner *self, const double *cycle, long length, double duration)
    double ep_check(const ep_checks *self, const ep_aligner *aligned)


cdef extern from "examples.h" nogil:
    ctypedef struct ep_examples:
        int count, bump_width, nearest
        const double *noise
        const double *normal
        const double *weight
        const double *gain_direction
        const double **curves
        const double **scales
        const double **shrink
        double *scratch

    ctypedef struct ep_shape:
        ep_window *window
        double centre, scale, score

    double ep_compare(ep_examples *self, const ep_aligner *aligned, const double *scores, ep_shape shape,
                      double score)
    void ep_scores_left(const ep_examples *self, const ep_aligner *aligned, long k, const double *scores,
                        double *left)


cdef extern from "traits.h" nogil:
    enum: PARTS

    ctypedef struct ep_traits:
        int count, rule_count, rule, watched
        const double *centre
        const double *weight
        double *values
        const double *rules
        long remembered, capacity
        float *passed
        const float *allowance
        const float *cap
        const float *lowest
        const float *highest
        float most
        float *sums
        float *ages

    double ep_trace(ep_traits *self, const ep_aligner *aligned, const double *cycle, long length)
    void ep_remember(ep_traits *self)
    int ep_add_up(const ep_traits *self)


cdef extern from "deviation.h" nogil:
    ctypedef struct ep_sensor:
        long samples, curve_layer, layer
        const double *curve
        const double *expected
        const double *weight
        const double *gain_direction

    ctypedef struct ep_stretch:
        long start, end
        double energy

    ctypedef struct ep_deviation:
        ep_stretch worst
        double offset_energy, gain_energy, energy, in_stretch, throughout, gain, spike
        long spike_layer, spike_place

    double ep_energy(ep_sensor sensor)
    ep_stretch ep_worst_stretch(const double *residuals, long samples)
    ep_deviation ep_describe(ep_sensor sensor)


cdef inline bint is_plain(object array, int dimensions):
    """Whether C can read the array as it is. A typed memoryview would allocate to find out."""
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_NDIM(array) == dimensions
        and cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(array)
    )


cdef as_doubles(array, long least):
    array = cnp.PyArray_FROM_OTF(array, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    if cnp.PyArray_SIZE(array) < least:
        raise ValueError(f"an array of shape {array.shape} is too small for the design")
    return array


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
        cdef double statistic = ep_update(self.c, <double *>cnp.PyArray_DATA(profile), 0)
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
                statistics[i] = ep_update(self.c, &profiles[i, 0], 0)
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
        rows = np.empty((self.c.live, self.c.n))
        cdef long row, slot
        for row in range(self.c.live):
            slot = (self.c.steps - self.c.live + row) % self.c.w
            memcpy(cnp.PyArray_GETPTR1(rows, row), self.c.profiles + (self.c.m + slot) * self.c.stride,
                   self.c.n * sizeof(double))
        return rows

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


cdef zeros(tuple shape, dtype):
    """A large array starts on a cache line, so that no vector read from it straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LARGE_BYTES:
        return np.zeros(shape, dtype)
    room = np.zeros(size + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -<Py_ssize_t>cnp.PyArray_DATA(room) % CACHE_LINE)


cdef class Buffers:
    """Keeps alive the arrays that C points into."""

    cdef list arrays

    def __cinit__(self):
        self.arrays = []

    cdef void *make(self, tuple shape, dtype=np.float64) except NULL:
        array = zeros(shape, dtype)
        self.arrays.append(array)
        return cnp.PyArray_DATA(array)

    cdef void *hold(self, array, tuple shape, dtype=np.float64) except NULL:
        """For an array that C only reads."""
        array = np.ascontiguousarray(array, dtype)
        if array.shape != shape:
            raise ValueError(f"the model has an array of shape {array.shape} where {shape} belongs")
        if array.nbytes >= LARGE_BYTES:
            return memcpy(self.make(shape, dtype), cnp.PyArray_DATA(array), array.nbytes)
        self.arrays.append(array)
        return cnp.PyArray_DATA(array)

    cdef void *share(self, array, tuple shape, dtype=np.float64) except NULL:
        """For an array that is not copied."""
        if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
            raise ValueError(f"the model has an array of shape {array.shape} where {shape} belongs")
        self.arrays.append(array)
        return cnp.PyArray_DATA(array)

    cdef hold_layers(self, const double **pointers, array, long sensors, long samples):
        """Layers that are alike share their memory, which leaves more of the cache to the rest."""
        if np.shape(array) != (3, sensors, samples):
            raise ValueError(f"the model has layers of shape {np.shape(array)}")
        for at in range(3):
            alike = at and np.array_equal(array[at], array[at - 1])
            pointers[at] = pointers[at - 1] if alike else <double *>self.hold(array[at], (sensors, samples))


@cython.final
cdef class Aligner(Buffers):
    cdef ep_aligner c
    cdef object layers
    cdef readonly object paths, measures

    def __init__(self, alignment):
        sensors, samples = alignment.guide.shape
        if not 0 <= min(alignment.bands) <= max(alignment.bands) < samples:
            raise ValueError("the model has a band wider than its design")
        self.layers = zeros((3, sensors, samples), np.float64)
        self.paths = np.tile(np.arange(samples, dtype=np.intc), (sensors, 1))
        self.measures = np.zeros(PER_SENSOR * sensors + 1)
        self.c.sensors, self.c.samples = sensors, samples
        self.c.bands = <int *>self.hold(alignment.bands, (sensors,), np.intc)
        self.c.guide = <double *>self.hold(alignment.guide, (sensors, samples))
        self.c.guide_weight = <double *>self.hold(alignment.weight, (sensors,))
        self.c.resolution = <double *>self.hold(alignment.resolution, (sensors,))
        self.c.curves, self.c.layer = <double *>cnp.PyArray_DATA(self.layers), sensors * samples
        self.c.measures = <double *>cnp.PyArray_DATA(self.measures)
        self.c.paths = <int *>cnp.PyArray_DATA(self.paths)
        self.c.stretched = <double *>self.make((3, samples))
        if max(alignment.bands):
            self.c.totals = <double *>self.make((samples + 2, DEPTH(max(alignment.bands)) + 1, 4))

    @property
    def curves(self):
        return self.layers if self.c.layer else self.layers[:1].repeat(3, 0)

    cpdef align(self, cycle, double duration):
        """Returns the cycle as an array that C can read."""
        if not (is_plain(cycle, 2) and cnp.PyArray_DIM(cycle, 1) == self.c.sensors and cnp.PyArray_SIZE(cycle)):
            cycle = as_cycle(cycle, "the cycle", self.c.sensors)
        cdef long length = cnp.PyArray_DIM(cycle, 0)
        if not ep_align(&self.c, <double *>cnp.PyArray_DATA(cycle), length, duration or length):
            as_cycle(cycle, "the cycle", self.c.sensors)  # raises, and names the value
        return cycle


cdef class Checks(Buffers):
    cdef ep_checks c
    cdef Aligner aligner
    cdef readonly object scores

    def __init__(self, Aligner aligner not None, reference, neighbours, scales):
        sensors, samples = aligner.c.sensors, aligner.c.samples
        if not 0 < reference.bump_width <= samples:
            raise ValueError("the model's bump width does not fit its design")
        if not len(neighbours):
            raise ValueError("the model has no baseline")
        # The most typical curves come first, as they are the likeliest to end a search.
        order = np.abs(neighbours).sum(axis=2, keepdims=True).argsort(axis=0, kind="stable")
        blocks = -(-len(neighbours) // BLOCK)
        blocked = np.resize(np.take_along_axis(neighbours, order, 0), (blocks, BLOCK, sensors, samples))
        blocked = blocked.transpose(2, 0, 3, 1)  # the last block repeats some
        self.aligner, self.scores = aligner, np.zeros(len(aligner.measures))
        self.c.blocks, self.c.bump_width = blocks, reference.bump_width
        self.hold_layers(self.c.expected, reference.expected, sensors, samples)
        self.hold_layers(self.c.weight, reference.weight, sensors, samples)
        self.c.gain_direction = <double *>self.hold(reference.gain_direction, (sensors, samples))
        self.c.nugget = <double *>self.hold(reference.nugget, (sensors,))
        self.c.neighbours = <float *>self.hold(blocked, blocked.shape, np.float32)
        self.c.centre = <double *>self.hold(scales, (3, len(self.scores)))
        self.c.above = self.c.centre + len(self.scores)
        self.c.below = self.c.above + len(self.scores)
        self.c.scores = <double *>cnp.PyArray_DATA(self.scores)
        self.c.residuals = <double *>self.make((4, samples + SPARE))
        self.c.rounded = <float *>self.make((sensors * samples + SPARE,), np.float32)


@cython.final
cdef class Comparer(Buffers):
    cdef ep_examples c
    cdef Aligner aligner

    def __init__(self, Aligner aligner not None, reference, noise, examples):
        sensors, samples, count = aligner.c.sensors, aligner.c.samples, len(examples)
        self.aligner = aligner
        self.c.count, self.c.bump_width = count, reference.bump_width
        self.c.noise = <double *>self.hold(noise, (sensors,))
        self.c.normal = <double *>self.share(reference.expected, (3, sensors, samples))
        self.c.weight = <double *>self.share(reference.weight, (3, sensors, samples))
        self.c.gain_direction = <double *>self.share(reference.gain_direction, (sensors, samples))
        self.c.scratch = <double *>self.make((sensors * samples + SPARE,))
        cdef const double **pointers = <const double **>self.make((3, count), np.uintp)
        cdef long at, total = count
        self.c.curves, self.c.scales, self.c.shrink = pointers, pointers + total, pointers + 2 * total
        for at in range(total):
            example = examples[at]
            pointers[at] = <double *>self.share(example.curves, (3, sensors, samples))
            pointers[total + at] = <double *>self.share(example.scales, (3, len(aligner.measures)))
            if example.shrink is not None:
                pointers[2 * total + at] = <double *>self.share(example.shrink, (sensors,))

    def scores_left(self, long example, scores):
        if not 0 <= example < self.c.count:
            raise IndexError(f"there is no example {example}")
        scores = as_doubles(scores, len(self.aligner.measures))
        left = np.empty(len(self.aligner.measures))
        ep_scores_left(&self.c, &self.aligner.c, example, <double *>cnp.PyArray_DATA(scores),
                       <double *>cnp.PyArray_DATA(left))
        return left


@cython.final
cdef class Tracer(Buffers):
    cdef ep_traits c
    cdef readonly object values, passed
    cdef object rules

    def __init__(self, Aligner aligner not None, centre, weight, capacity, sums):
        count = (2 * PARTS + PER_SENSOR - 1) * aligner.c.sensors + 1
        self.values, self.passed = np.zeros(count), np.empty((capacity, count), np.float32)
        self.c.count, self.c.capacity = count, capacity
        self.c.centre = <double *>self.hold(centre, (count,))
        self.c.weight = <double *>self.hold(weight, (count,))
        self.c.values = <double *>cnp.PyArray_DATA(self.values)
        self.c.passed = <float *>cnp.PyArray_DATA(self.passed)
        if sums is not None:
            shape = (min(len(sums.totals), count),)
            self.c.watched, self.c.most = shape[0], sums.most
            self.c.allowance = <float *>self.share(sums.allowance, shape, np.float32)
            self.c.cap = <float *>self.share(sums.cap, shape, np.float32)
            self.c.lowest = <float *>self.share(sums.lowest, shape, np.float32)
            self.c.highest = <float *>self.share(sums.highest, shape, np.float32)
            self.c.sums = <float *>self.share(sums.totals, shape, np.float32)
            self.c.ages = <float *>self.share(sums.ages, shape, np.float32)

    @property
    def rule(self):
        return self.c.rule

    @property
    def remembered(self):
        return self.c.remembered

    @remembered.setter
    def remembered(self, unsigned long count):
        self.c.remembered = count

    def set_rules(self, rules):
        self.rules = np.ascontiguousarray(rules, np.float64).reshape(-1, self.c.count + 1)
        self.c.rules, self.c.rule_count = <double *>cnp.PyArray_DATA(self.rules), len(self.rules)


@cython.final
cdef class Scorer:
    cdef Aligner aligner
    cdef Checks checks
    cdef Window window
    cdef Tracer tracer
    cdef double centre, scale
    cdef public Comparer comparer
    cdef readonly int example
    cdef readonly bint by_rule, has_news

    def __init__(self, Aligner aligner not None, Checks checks not None, Window window, double centre,
                 double scale, Tracer tracer=None):
        if window and window.c.n != aligner.c.sensors * aligner.c.samples:
            raise ValueError("the model's curves do not fit its design")
        self.aligner, self.checks, self.window, self.tracer = aligner, checks, window, tracer
        self.centre, self.scale = centre, scale

    def score(self, cycle, double duration):
        cycle = self.aligner.align(cycle, duration)
        cdef double score = ep_check(&self.checks.c, &self.aligner.c), enough, taught
        cdef ep_shape shape = ep_shape(NULL, self.centre, self.scale, 0)
        if self.window is not None:
            # Up to `enough`, the checks give the score. Examples need to know whether the shape has failed.
            enough = self.centre + (score if self.comparer is None else min(score, 1)) / self.scale
            shape.window = self.window.c
            shape.score = (ep_update(shape.window, self.aligner.c.curves, enough) - self.centre) * self.scale
            score = max(score, shape.score)
        cdef bint is_usual = score <= 1
        self.example, self.by_rule, self.has_news = -1, False, False
        if not is_usual and self.comparer is not None:
            self.comparer.c.nearest = -1
            score = ep_compare(&self.comparer.c, &self.aligner.c, self.checks.c.scores, shape, score)
            self.example = self.comparer.c.nearest
        if self.tracer is None:
            return score
        taught = ep_trace(&self.tracer.c, &self.aligner.c, <double *>cnp.PyArray_DATA(cycle),
                          cnp.PyArray_DIM(cycle, 0))
        self.by_rule = score <= 1 < taught
        score = max(score, taught)
        if score <= 1:
            ep_remember(&self.tracer.c)
            self.has_news = is_usual and ep_add_up(&self.tracer.c)
        return score


def worst_stretch(residual):
    residual = as_doubles(residual, 1)
    cdef ep_stretch worst = ep_worst_stretch(<double *>cnp.PyArray_DATA(residual), cnp.PyArray_SIZE(residual))
    return worst.start, worst.end, worst.energy


@cython.final
cdef class Deviations:
    cdef Aligner aligner
    cdef object expected, weight, gain_direction

    def __init__(self, Aligner aligner not None, reference):
        cdef long size = aligner.c.sensors * aligner.c.samples
        self.aligner = aligner
        self.expected = as_doubles(reference.expected, 3 * size)
        self.weight = as_doubles(reference.weight, 3 * size)
        self.gain_direction = as_doubles(reference.gain_direction, size)

    cdef ep_sensor sensor(self, long sensor) noexcept:
        cdef const ep_aligner *aligned = &self.aligner.c
        cdef long start = sensor * aligned.samples
        return ep_sensor(aligned.samples, aligned.layer, aligned.sensors * aligned.samples, aligned.curves + start,
                         <double *>cnp.PyArray_DATA(self.expected) + start,
                         <double *>cnp.PyArray_DATA(self.weight) + start,
                         <double *>cnp.PyArray_DATA(self.gain_direction) + start)

    def suspects(self, scores):
        cdef long sensors = self.aligner.c.sensors, sensor, measure
        scores, ranks = as_doubles(scores, PER_SENSOR * sensors), []
        cdef const double *values = <double *>cnp.PyArray_DATA(scores)
        for sensor in range(sensors):
            for measure in range(PER_SENSOR):
                if values[measure * sensors + sensor] > 1:
                    ranks.append((values[FLAT * sensors + sensor] <= 1, -ep_energy(self.sensor(sensor)), sensor))
                    break
        ranks.sort()
        return [rank[2] for rank in ranks]

    def describe(self, long sensor):
        if not 0 <= sensor < self.aligner.c.sensors:
            raise IndexError(f"there is no sensor {sensor}")
        cdef ep_deviation found = ep_describe(self.sensor(sensor))
        return (found.worst.start, found.worst.end, found.worst.energy, found.offset_energy, found.gain_energy,
                found.energy, found.in_stretch, found.throughout, found.gain, found.spike, found.spike_layer,
                found.spike_place)
