/* Vector helpers. Sums run in a fixed order, so every instruction set gives the same bits. */
#ifndef EP_VECTOR_H
#define EP_VECTOR_H

#include <stdint.h> /* also defines __GLIBC__ */

/* The loader picks the best version for the processor. NEON is always there on aarch64. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define DISPATCHED __attribute__((target_clones("avx512f", "avx2", "default")))
#endif
#endif
#ifndef DISPATCHED
#define DISPATCHED
#endif

#define KEEP_LOOP _Pragma("GCC unroll 1") /* unrolled first, a short loop is never vectorised */
#define INLINE static inline __attribute__((always_inline))

/* Four doubles, which may be read from any double's address. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(quad *)(pointer))
#define TOTAL(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))

INLINE double dot(const double *a, const double *b, int n) {
    quad s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    int i = 0;
    for (; i + 16 <= n; i += 16) {
        s0 += QUAD(a + i) * QUAD(b + i);
        s1 += QUAD(a + i + 4) * QUAD(b + i + 4);
        s2 += QUAD(a + i + 8) * QUAD(b + i + 8);
        s3 += QUAD(a + i + 12) * QUAD(b + i + 12);
    }
    for (; i + 4 <= n; i += 4) s0 += QUAD(a + i) * QUAD(b + i);
    s0 = (s0 + s1) + (s2 + s3);
    double sum = TOTAL(s0);
    for (; i < n; i++) sum += a[i] * b[i];
    return sum;
}

INLINE double sum_of(const double *a, int n) {
    quad s0 = {0}, s1 = {0};
    int i = 0;
    for (; i + 8 <= n; i += 8) {
        s0 += QUAD(a + i);
        s1 += QUAD(a + i + 4);
    }
    s0 += s1;
    double sum = TOTAL(s0);
    for (; i < n; i++) sum += a[i];
    return sum;
}

#endif
