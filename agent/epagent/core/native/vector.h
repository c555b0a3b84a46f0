/* Vector helpers. Sums run in a fixed order, so every instruction set gives the same bits. */
#ifndef EP_VECTOR_H
#define EP_VECTOR_H

#include <stdint.h> /* also defines __GLIBC__ */

/* The loader picks the best version for the processor. NEON is always there on aarch64. AVX-512 gains
   nothing on four lanes, and slows some processors. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define DISPATCHED __attribute__((target_clones("avx2", "default")))
#endif
#endif
#ifndef DISPATCHED
#define DISPATCHED
#endif

#define KEEP_LOOP _Pragma("GCC unroll 1") /* unrolled first, a short loop is never vectorised */
#define RARELY(condition) __builtin_expect(condition, 0)
#define INLINE static inline __attribute__((always_inline))

/* Two and four doubles, which may be read from any double's address. */
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef int64_t quad_bits __attribute__((vector_size(32)));
#define PAIR(pointer) (*(pair *)(pointer))
#define QUAD(pointer) (*(quad *)(pointer))
#define TOTAL(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))
#define GATHER(rows, at) ((quad){(rows)[0][at], (rows)[1][at], (rows)[2][at], (rows)[3][at]})

#define ALL(value) ((quad){value, value, value, value})

/* Up to four values, and zeros for the rest. */
#define SOME(pointer, count)      \
    ((count) == 4 ? QUAD(pointer) \
                  : (quad){(pointer)[0], (count) > 1 ? (pointer)[1] : 0, (count) > 2 ? (pointer)[2] : 0})

/* Calls function(..., first, lanes) for four sensors at a time, and then for the rest. `lanes` is a constant. */
#define BY_FOURS(sensors, function, ...)                                     \
    do {                                                                     \
        long s_ = 0;                                                         \
        for (; s_ + 4 <= (sensors); s_ += 4) function(__VA_ARGS__, s_, 4);   \
        if ((sensors) - s_ == 3) function(__VA_ARGS__, s_, 3);               \
        if ((sensors) - s_ == 2) function(__VA_ARGS__, s_, 2);               \
        if ((sensors) - s_ == 1) function(__VA_ARGS__, s_, 1);               \
    } while (0)

/* Hides a constant. Against one that it knows, GCC compares and blends where one instruction would do. */
INLINE double unknown(double value) {
    const volatile double hidden = value;
    return hidden;
}

INLINE long within(long at, long size) { return at < 0 ? 0 : at < size ? at : size - 1; }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
#define BY_LANE(function, a, b)                                                                   \
    ({                                                                                            \
        const quad first_ = (a), second_ = (b);                                                   \
        quad result_;                                                                             \
        KEEP_LOOP for (int l_ = 0; l_ < 4; l_++) result_[l_] = function(first_[l_], second_[l_]); \
        result_;                                                                                  \
    })
#define LARGER(a, b) BY_LANE(larger, a, b)
#define SMALLER(a, b) BY_LANE(smaller, a, b)
#define SIZES(a) ((quad)((quad_bits)(quad)(a) & INT64_MAX))

/* The dot products of `a` with up to GROUP rows, which reads `a` once. `count` is to be a constant. */
#define GROUP 7
INLINE void dots_with(const double *a, const double *const *rows, int count, long n, double *dots) {
    double sums[GROUP][4] = {{0}}; /* as quads, they would not stay in the narrower registers of ARM */
    long i = 0;
    for (; i + 4 <= n; i += 4)
        for (int r = 0; r < count; r++)
            KEEP_LOOP for (int l = 0; l < 4; l++) sums[r][l] += a[i + l] * rows[r][i + l];
    for (int r = 0; r < count; r++) dots[r] = TOTAL(sums[r]);
    for (; i < n; i++)
        for (int r = 0; r < count; r++) dots[r] += a[i] * rows[r][i];
}

#endif
