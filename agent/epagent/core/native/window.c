#include "window.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "eigen.h"
#include "vector.h"

#define GOLDEN 0x9E3779B97F4A7C15u

/* SplitMix64. Each step starts a stream of its own, so a counter is all there is to store. */
INLINE uint64_t scramble(uint64_t z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9u;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBu;
    return z ^ (z >> 31);
}

INLINE uint64_t random_bits(uint64_t *stream) { return scramble(*stream += GOLDEN) >> 32; }

static double random_normal(uint64_t *stream) {
    double radius = (random_bits(stream) + 0.5) / 0x1p32;
    double turn = random_bits(stream) / 0x1p32;
    return sqrt(-2 * log(radius)) * cos(6.283185307179586 * turn);
}

/* Returns the squared length. Taking off the first value first keeps a huge offset exact. */
INLINE double centre(const double *in, double *out, int n) {
    const double first = in[0];
    for (int i = 0; i < n; i++) out[i] = in[i] - first;
    const double mean = sum_of(out, n) / n;
    for (int i = 0; i < n; i++) out[i] -= mean;
    return dot(out, out, n);
}

/* A constant profile becomes zeros, which correlate with nothing. Returns 0 for NaN or infinity. */
DISPATCHED static int make_unit(const double *in, double *out, int n) {
    double squares = centre(in, out, n);
    if (!(squares > 1e-200 && squares < 1e200)) {
        double largest = 0;
        for (int i = 0; i < n; i++) {
            if (!isfinite(in[i])) return 0;
            largest = fmax(largest, fabs(in[i]));
        }
        int exponent;
        frexp(largest, &exponent);
        for (int i = 0; i < n; i++) out[i] = ldexp(in[i], -exponent);
        squares = centre(out, out, n);
    }
    const double scale = squares > 0 ? 1 / sqrt(squares) : 0;
    for (int i = 0; i < n; i++) out[i] *= scale;
    return 1;
}

INLINE double *profile_at(const ep_window *self, int row) {
    return self->profiles + (size_t)row * self->stride;
}

/* Sets the correlations of a row with the first `count` rows. */
DISPATCHED static void correlate(ep_window *self, int row, int count) {
    const size_t size = self->m + self->w;
    for (int other = 0; other < count; other++) {
        double r = other == row ? 1 : dot(profile_at(self, row), profile_at(self, other), self->stride);
        self->corr[row * size + other] = self->corr[other * size + row] = r;
    }
}

/* Fills rows[0..k) with distinct baseline rows below `pool`, by Floyd's method. */
INLINE void draw(ep_window *self, int k, int pool, uint64_t *stream) {
    for (int i = 0; i < k; i++) {
        int top = pool - k + i, pick = (int)((random_bits(stream) * (uint64_t)(top + 1)) >> 32);
        self->rows[i] = self->taken[pick] ? top : pick;
        self->taken[self->rows[i]] = 1;
    }
    for (int i = 0; i < k; i++) self->taken[self->rows[i]] = 0;
}

static double statistic(ep_window *self) {
    const int m = self->m, w = self->w, old = w - self->live;
    uint64_t stream = scramble(self->seed + self->steps * GOLDEN);
    int slot = (int)(self->steps % w);
    for (int i = 0; i < w; i++) {
        self->order[i] = i < old ? m - old + i : m + slot;
        slot = slot + 1 == w ? 0 : slot + 1;
    }
    double largest = 0, distances[LANES];
    for (int first = 0; first < self->k_count; first += LANES) {
        const int used = self->k_count - first < LANES ? self->k_count - first : LANES;
        for (int l = 0; l < used; l++) {
            const int k = self->ks[first + l], *rows = self->rows;
            draw(self, k, old > k ? m - (old - k) : m, &stream);
            for (int i = k; i < w; i++) self->rows[i] = self->order[i];
            for (int i = 0; i < w; i++) {
                const double *from = self->corr + (size_t)rows[i] * (m + w);
                double *to = self->matrices + i * w * LANES + l;
                for (int j = 0; j < w; j++) to[j * LANES] = from[rows[j]];
            }
            if (self->tolerance > 0) {
                for (int i = 0; i < w; i++) self->scratch[i] = random_normal(&stream);
                distances[l] = eigen_printed(self->matrices + l, w, self->tolerance, self->scratch);
            }
        }
        /* Stale lanes could change when the iteration stops, and with that the last bits. */
        if (first == 0)
            for (int l = used; l < LANES; l++)
                for (int i = 0; i < w * w; i++) self->matrices[i * LANES + l] = 1;
        if (self->tolerance <= 0) eigen_converged(self->matrices, w, used, self->scratch, distances);
        for (int l = 0; l < used; l++) largest = distances[l] > largest ? distances[l] : largest;
    }
    return largest;
}

void ep_push_unit(ep_window *self, const double *unit) {
    const int row = self->m + (int)(self->steps++ % self->w);
    memcpy(profile_at(self, row), unit, self->n * sizeof(double));
    correlate(self, row, self->m + self->w);
    if (self->live < self->w) self->live++;
}

double ep_update(ep_window *self, const double *profile) {
    double *spare = profile_at(self, self->m + self->w);
    if (!make_unit(profile, spare, self->n)) return -1;
    ep_push_unit(self, spare);
    const double result = statistic(self);
    if (result > self->limit) self->live = 0;
    return result;
}

void ep_score_windows(ep_window *self, int count, const double *within, const double *cross,
                      const int *picks, double *statistics) {
    const size_t m = self->m, w = self->w, size = m + w;
    self->live = w;
    for (size_t t = 0; t < (size_t)count; t++) {
        self->steps = (t + 1) * w; /* a multiple of w puts the oldest profile first in the ring */
        for (size_t i = 0; i < w; i++) {
            const double *with_baseline = cross + picks[t * w + i] * m;
            double *row = self->corr + (m + i) * size;
            for (size_t j = 0; j < m; j++) row[j] = self->corr[j * size + m + i] = with_baseline[j];
            memcpy(row + m, within + (t * w + i) * w, w * sizeof(double));
        }
        statistics[t] = statistic(self);
    }
    self->steps = self->live = 0;
}

DISPATCHED static void add_gram(const double *pool, size_t n, const int *picks, int w, double *gram) {
    for (int i = 0; i < w; i++)
        for (int j = 0; j <= i; j++)
            gram[j * w + i] = gram[i * w + j] += dot(pool + picks[i] * n, pool + picks[j] * n, n);
}

void ep_add_grams(const double *pool, int n, const int *picks, int count, int w, double *grams) {
    for (size_t t = 0; t < (size_t)count; t++) add_gram(pool, n, picks + t * w, w, grams + t * w * w);
}

ep_window *ep_new(const double *baseline, int m, int n, int w, const int *ks, int k_count) {
    const size_t size = m + w, stride = (n + 7) / 8 * 8, cache_line = 64;
    const size_t doubles = (size + 1) * stride + size * size + (size_t)w * w * LANES + eigen_scratch_size(w);
    ep_window *self = calloc(
        1, sizeof *self + cache_line + doubles * sizeof(double) + (k_count + 2 * w + m) * sizeof(int));
    if (!self) return NULL;
    *self = (ep_window){.n = n, .m = m, .w = w, .k_count = k_count, .stride = stride, .limit = INFINITY};
    self->profiles = (double *)(((uintptr_t)(self + 1) + cache_line - 1) / cache_line * cache_line);
    self->matrices = self->profiles + (size + 1) * stride;
    self->scratch = self->matrices + (size_t)w * w * LANES;
    self->corr = self->scratch + eigen_scratch_size(w);
    self->ks = (int *)(self->corr + size * size);
    self->order = self->ks + k_count;
    self->rows = self->order + w;
    self->taken = self->rows + w;
    memcpy(self->ks, ks, k_count * sizeof(int));
    for (int row = 0; row < m; row++) {
        make_unit(baseline + (size_t)row * n, profile_at(self, row), n);
        correlate(self, row, row + 1);
    }
    return self;
}

void ep_free(ep_window *self) { free(self); }
