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

/* The sum of in - first - mean, or of its squares. Taking off the first value keeps a huge offset exact. */
INLINE double sum_about(const double *in, double mean, long n, int squared) {
    const double first = in[0];
    quad sums[4] = {{0}};
    long i = 0;
    for (; i + 16 <= n; i += 16)
        for (int q = 0; q < 4; q++) {
            quad rest = QUAD(in + i + 4 * q) - first - mean;
            if (squared) rest *= rest;
            sums[q] += rest;
        }
    const quad all = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    double sum = 0;
    for (; i < n; i++) sum += (in[i] - first - mean) * (squared ? in[i] - first - mean : 1);
    return sum + TOTAL(all);
}

/* A constant profile becomes zeros, which correlate with nothing. For NaN or infinity it returns 0,
   and writes nothing. */
DISPATCHED static int make_unit(const double *in, double *out, long n) {
    double mean = sum_about(in, 0, n, 0) / n, squares = sum_about(in, mean, n, 1);
    if (!(squares > 1e-200 && squares < 1e200)) {
        double largest = 0;
        for (long i = 0; i < n; i++) {
            if (!isfinite(in[i])) return 0;
            largest = fmax(largest, fabs(in[i]));
        }
        int exponent;
        frexp(largest, &exponent);
        for (long i = 0; i < n; i++) out[i] = ldexp(in[i], -exponent);
        in = out;
        mean = sum_about(in, 0, n, 0) / n, squares = sum_about(in, mean, n, 1);
    }
    const double first = in[0], scale = squares > 0 ? 1 / sqrt(squares) : 0;
    for (long i = 0; i < n; i++) out[i] = (in[i] - first - mean) * scale;
    return 1;
}

INLINE double *profile_at(const ep_window *self, int row) {
    return self->profiles + (size_t)row * self->stride;
}

/* Sets the correlations of a row with the first `count` of `partners`. */
DISPATCHED static void correlate(ep_window *self, int row, int count) {
    const size_t size = self->m + self->w;
    const int groups = (count + GROUP - 1) / GROUP;
    for (int done = 0; done < groups; done++) {
        /* Back and forth, so that what was read last, and is still cached, is read first. */
        const int first = GROUP * (self->steps % 2 ? groups - 1 - done : done);
        int others[GROUP];
        const double *profiles[GROUP];
        double dots[GROUP];
        for (int r = 0; r < GROUP; r++) {
            others[r] = self->partners[first + r < count ? first + r : first];
            profiles[r] = profile_at(self, others[r]);
        }
        dots_with(profile_at(self, row), profiles, GROUP, self->stride, dots);
        for (int r = 0; r < GROUP; r++)
            self->corr[row * size + others[r]] = self->corr[others[r] * size + row] = dots[r];
    }
    self->corr[row * size + row] = 1;
}

/* Fills rows[0..k) with distinct baseline rows below `pool`, by Floyd's method. */
INLINE void draw(int *restrict rows, int *restrict taken, int k, int pool, uint64_t *stream) {
    for (int i = 0; i < k; i++) {
        const int top = pool - k + i, pick = (int)((random_bits(stream) * (uint64_t)(top + 1)) >> 32);
        rows[i] = pick + taken[pick] * (top - pick); /* a branch here could not be predicted */
        taken[rows[i]] = 1;
    }
    for (int i = 0; i < k; i++) taken[rows[i]] = 0;
}

/* Lays out the correlations among the rows a, b, c and d, each in its lane. */
INLINE void gather_matrices(const ep_window *self, long w, const int *a, const int *b, const int *c,
                            const int *d) {
    const long size = self->m + w;
    const double *corr = self->corr;
    quad *matrices = (quad *)self->matrices;
    for (long i = 0; i < w; i++) {
        const double *from[] = {corr + a[i] * size, corr + b[i] * size, corr + c[i] * size,
                                corr + d[i] * size};
        for (long j = 0; j < i; j++)
            matrices[i * w + j] = matrices[j * w + i] =
                (quad){from[0][a[j]], from[1][b[j]], from[2][c[j]], from[3][d[j]]};
        matrices[i * w + i] = (quad){1, 1, 1, 1};
    }
}

INLINE double largest_distance(ep_window *self, int w, double enough) {
    const int m = self->m, old = w - self->live;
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
            const int k = self->ks[first + l];
            int *rows = self->rows + l * w;
            draw(rows, self->taken, k, old > k ? m - (old - k) : m, &stream);
            for (int i = k; i < w; i++) rows[i] = self->order[i];
            if (self->tolerance > 0)
                for (int i = 0; i < w; i++) self->scratch[2 * l * w + i] = random_normal(&stream);
        }
        const int *rows = self->rows;
        if (used == 1) /* as for the fifth of the usual five, which then takes a quarter of the reading */
            gather_matrices(self, w, rows, rows, rows, rows);
        else
            gather_matrices(self, w, rows, rows + w, rows + (used > 2) * 2 * w, rows + (used > 3) * 3 * w);
        if (self->tolerance > 0)
            for (int l = 0; l < used; l++)
                distances[l] =
                    eigen_printed(self->matrices + l, w, self->tolerance, self->scratch + 2 * l * w);
        else
            eigen_converged(self->matrices, w, used, larger(largest, enough), self->scratch, distances);
        for (int l = 0; l < used; l++) largest = distances[l] > largest ? distances[l] : largest;
    }
    return largest;
}

DISPATCHED static double statistic(ep_window *self, double enough) {
    if (self->w == USUAL_WINDOW) return largest_distance(self, USUAL_WINDOW, enough);
    return largest_distance(self, self->w, enough);
}

/* Takes in the profile that has been written at this slot of the ring. */
static void take_in(ep_window *self, int slot) {
    const int m = self->m, w = self->w;
    /* Every replacement takes out the oldest profile, so that one needs no correlations. */
    const int earlier = self->live < w - 2 ? self->live : w - 2;
    for (int i = 1; i <= earlier; i++) self->partners[m + i - 1] = m + (slot < i ? slot - i + w : slot - i);
    correlate(self, m + slot, m + earlier);
    self->steps++;
    if (self->live < w) self->live++;
}

void ep_push_unit(ep_window *self, const double *unit) {
    const int slot = (int)(self->steps % self->w);
    memcpy(profile_at(self, self->m + slot), unit, self->n * sizeof(double));
    take_in(self, slot);
}

double ep_update(ep_window *self, const double *profile, double enough) {
    const int slot = (int)(self->steps % self->w);
    if (!make_unit(profile, profile_at(self, self->m + slot), self->n)) return -1;
    take_in(self, slot);
    const double result = statistic(self, enough);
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
        statistics[t] = statistic(self, 0);
    }
    self->steps = self->live = 0;
}

/* Adds the dot products of row i with the `count` rows from `first` on. */
INLINE void add_dots(const double *const *rows, long n, long w, long i, long first, int count, double *gram) {
    double dots[GROUP];
    dots_with(rows[i], rows + first, count, n, dots);
    for (long j = first; j < first + count; j++) gram[j * w + i] = gram[i * w + j] += dots[j - first];
}

/* Fetches the `next` rows meanwhile, as no processor can guess them. */
DISPATCHED static void add_gram(const double *pool, long n, const int *picks, const int *next, long w,
                                double *gram) {
    const double *rows[w];
    for (long i = 0; i < w; i++) rows[i] = pool + picks[i] * n;
    for (long i = 0; i < w; i++) {
        for (long at = 0; at < n; at += 8) __builtin_prefetch(pool + next[i] * n + at);
        long j = 0;
        for (; j + 4 <= i + 1; j += 4) add_dots(rows, n, w, i, j, 4, gram);
        if (i - j == 2) add_dots(rows, n, w, i, j, 3, gram);
        if (i - j == 1) add_dots(rows, n, w, i, j, 2, gram);
        if (i - j == 0) add_dots(rows, n, w, i, j, 1, gram);
    }
}

void ep_add_grams(const double *pool, int n, const int *picks, int count, int w, double *grams) {
    for (long t = 0; t < count; t++)
        add_gram(pool, n, picks + t * w, picks + (t + 1) % count * w, w, grams + t * w * w);
}

ep_window *ep_new(const double *baseline, int m, int n, int w, const int *ks, int k_count) {
    const size_t size = m + w, stride = (n + 7) / 8 * 8, cache_line = 64;
    const size_t doubles = size * stride + size * size + (size_t)w * w * LANES + eigen_scratch_size(w);
    const size_t ints = k_count + w + LANES * w + size + m;
    ep_window *self = calloc(1, sizeof *self + cache_line + doubles * sizeof(double) + ints * sizeof(int));
    if (!self) return NULL;
    *self = (ep_window){.n = n, .m = m, .w = w, .k_count = k_count, .stride = stride, .limit = INFINITY};
    self->profiles = (double *)(((uintptr_t)(self + 1) + cache_line - 1) / cache_line * cache_line);
    self->matrices = self->profiles + size * stride;
    self->scratch = self->matrices + (size_t)w * w * LANES;
    self->corr = self->scratch + eigen_scratch_size(w);
    self->ks = (int *)(self->corr + size * size);
    self->order = self->ks + k_count;
    self->rows = self->order + w;
    self->partners = self->rows + LANES * w;
    self->taken = self->partners + size;
    memcpy(self->ks, ks, k_count * sizeof(int));
    for (int row = 0; row < m; row++) {
        make_unit(baseline + (size_t)row * n, profile_at(self, row), n);
        correlate(self, row, row);
        self->partners[row] = row;
    }
    return self;
}

void ep_free(ep_window *self) { free(self); }
