#include "eigen.h"

#include <math.h>

#include "vector.h"

#define POWER_STEPS 60    /* beyond this, Jacobi's method is cheaper */
#define CONVERGED 1e-20   /* squared change of the vector in one step */
#define TIED 1e-9         /* eigenvalues this close, relatively, count as one */
#define PRINTED_STEPS 200 /* the printed loop has no bound, and need not end */

static double dot(const double *a, const double *b, int w) {
    double sum = 0;
    for (int i = 0; i < w; i++) sum += a[i] * b[i];
    return sum;
}

static double sum_of(const double *a, int w) {
    double sum = 0;
    for (int i = 0; i < w; i++) sum += a[i];
    return sum;
}

static double distance_to_uniform(const double *v, int w) {
    double length = sqrt(dot(v, v, w)), uniform = 1 / sqrt(w), squares = 0;
    if (length < 1e-12) return sqrt(2);
    if (sum_of(v, w) < 0) length = -length; /* v and -v are the same eigenvector */
    for (int i = 0; i < w; i++) squares += (v[i] / length - uniform) * (v[i] / length - uniform);
    return sqrt(squares);
}

static void rotate(double *p, double *q, int count, int stride, double c, double s) {
    for (int i = 0; i < count * stride; i += stride) {
        double first = p[i], second = q[i];
        p[i] = c * first - s * second;
        q[i] = s * first + c * second;
    }
}

/* Cyclic Jacobi: slow, but right for any matrix. */
static double jacobi_distance(const double *lane, int w, double *scratch) {
    double *a = scratch, *vectors = a + w * w, *nearest = vectors + w * w;
    for (int i = 0; i < w * w; i++) {
        a[i] = lane[i * LANES];
        vectors[i] = i % (w + 1) == 0;
    }
    for (int sweep = 0, moved = 1; moved && sweep < 50; sweep++) {
        moved = 0;
        for (int p = 0; p < w; p++)
            for (int q = p + 1; q < w; q++) {
                if (fabs(a[p * w + q]) < 1e-15) continue;
                double theta = (a[q * w + q] - a[p * w + p]) / (2 * a[p * w + q]);
                double t = copysign(1, theta) / (fabs(theta) + sqrt(theta * theta + 1));
                double c = 1 / sqrt(t * t + 1), s = t * c;
                rotate(a + p * w, a + q * w, w, 1, c, s);
                rotate(a + p, a + q, w, w, c, s);
                rotate(vectors + p * w, vectors + q * w, w, 1, c, s);
                a[p * w + q] = a[q * w + p] = 0;
                moved = 1;
            }
    }
    double largest = 0;
    for (int i = 0; i < w; i++) {
        largest = fmax(largest, a[i * w + i]);
        nearest[i] = 0;
    }
    /* Where the leading eigenvalue is repeated, take its eigenvector nearest to the uniform one. */
    for (int i = 0; i < w; i++) {
        if (a[i * w + i] < largest * (1 - TIED)) continue;
        double weight = sum_of(vectors + i * w, w);
        for (int j = 0; j < w; j++) nearest[j] += weight * vectors[i * w + j];
    }
    return distance_to_uniform(nearest, w);
}

/* Whether no lane's distance can be above `enough`. By Davis and Kahan, the tangent of the angle is at most
   the rows' scatter over the gap below the leading eigenvalue. As the trace is w, that gap is at least
   twice the mean row less w. */
INLINE int all_within(const quad *rows, long w, double enough) {
    quad mean = {0}, scatter = {0};
    for (long i = 0; i < w; i++) mean += rows[i];
    mean *= 1.0 / w;
    for (long i = 0; i < w; i++) scatter += (rows[i] - mean) * (rows[i] - mean);
    const quad room = (2 * mean - (double)w) * enough;
    int within = enough > 0;
    for (int l = 0; l < LANES; l++) within &= (room[l] > 0) & (scatter[l] < w * room[l] * room[l]);
    return within;
}

INLINE void iterate(const quad *restrict a, long w, double enough, quad *restrict v, quad *restrict next,
                    double *distances) {
    const quad zero = {0};
    for (long i = 0; i < w; i++) {
        quad row = zero;
        for (long j = 0; j < w; j++) row += a[i * w + j];
        next[i] = row;
    }
    if (all_within(next, w, enough)) {
        QUAD(distances) = zero;
        return;
    }
    const double uniform = 1 / sqrt(w);
    quad squares = zero, value = zero, change = zero + 1, scale;
    for (long i = 0; i < w; i++) {
        quad row_squares = zero;
        for (long j = 0; j < i; j++) row_squares += a[i * w + j] * a[i * w + j];
        squares += 2 * row_squares + 1;
        value += next[i];
        next[i] *= uniform;
        v[i] = zero + uniform;
    }
    /* Subtracting the mean of the lesser eigenvalues speeds convergence. The trace is w. */
    const quad shift = ((double)w - value / (double)w) / (w - 1.0);
    for (int step = 0; step < POWER_STEPS; step++) {
        quad length = zero;
        value = change = zero;
        for (long i = 0; i < w; i++) {
            value += v[i] * next[i];
            next[i] -= shift * v[i];
            length += next[i] * next[i];
        }
        for (int l = 0; l < LANES; l++) scale[l] = 1 / sqrt(length[l] + 1e-300);
        for (long i = 0; i < w; i++) {
            quad moved = next[i] * scale;
            change += (moved - v[i]) * (moved - v[i]);
            v[i] = moved;
        }
        if (TOTAL(change) < CONVERGED) break;
        for (long i = 0; i < w; i++) {
            quad row = zero;
            for (long j = 0; j < w; j++) row += a[i * w + j] * v[j];
            next[i] = row;
        }
    }
    quad plus = zero, minus = zero;
    for (int i = 0; i < w; i++) {
        plus += (v[i] + uniform) * (v[i] + uniform);
        minus += (v[i] - uniform) * (v[i] - uniform);
    }
    /* The start can be a lesser eigenvector, as when half the window is inverted. The squared
       eigenvalues add up to `squares`, so one that holds over half of that sum is the leading one. */
    for (int l = 0; l < LANES; l++) {
        int proven = change[l] < CONVERGED && value[l] * value[l] > 0.51 * squares[l];
        distances[l] = proven ? sqrt(plus[l] < minus[l] ? plus[l] : minus[l]) : -1;
    }
}

DISPATCHED static void power_iteration(const quad *a, int w, double enough, quad *scratch, double *distances) {
    if (w == USUAL_WINDOW)
        iterate(a, USUAL_WINDOW, enough, scratch, scratch + w, distances);
    else
        iterate(a, w, enough, scratch, scratch + w, distances);
}

void eigen_converged(const double *matrices, int w, int used, double enough, double *scratch,
                     double *distances) {
    power_iteration((const quad *)matrices, w, enough, (quad *)scratch, distances);
    for (int l = 0; l < used; l++)
        if (distances[l] < 0) distances[l] = jacobi_distance(matrices + l, w, scratch);
}

double eigen_printed(const double *lane, int w, double tolerance, double *scratch) {
    double *q = scratch, *next = scratch + w, uniform_value = 0;
    for (int i = 0; i < w * w; i++) uniform_value += lane[i * LANES] / w;
    for (int step = 0; step < PRINTED_STEPS; step++) {
        double length = sqrt(dot(q, q, w));
        if (length == 0) break;
        for (int i = 0; i < w; i++) q[i] /= length;
        for (int i = 0; i < w; i++) {
            double row = 0;
            for (int j = 0; j < w; j++) row += lane[(i * w + j) * LANES] * q[j];
            next[i] = row;
        }
        double along = sum_of(q, w);
        if (fabs(dot(q, next, w)) > fabs(uniform_value) || along * along / w >= 1 - tolerance) break;
        for (int i = 0; i < w; i++) q[i] = next[i];
    }
    return distance_to_uniform(q, w);
}
