/* A learned spot, smeared along a slightly bent line.
 *
 * A square table T gives the share of a star's light in a pixel at each offset from the star. It is
 * read between its cells by Catmull–Rom cubics. A star of WIDTH w has the table shrunk by
 * k = (the table's own width) / w. Smeared over a length L in the direction e, it gives at p
 *     m = (1 / L) ∫ k² T(k (p − t e)) dt,   for t from −L/2 to L/2.
 *
 * A short smear takes the two-point Gauss rule, t = ±L / √12. For a longer one, T is turned to the
 * path's axes u and v, and summed along it into C = ∫ T du and D = ∫ u T du. With Δ for the
 * difference between u + L/2 and u − L/2,
 *     m = (k / L) ΔC(k u, k v),   ∂m/∂angle = (k / L) Δ ∂D/∂v − u ∂m/∂v. */
#pragma once
#include "binding.h"
#include "star.h"

#define MAX_SIDE 65          /* cells; mirrors model/spot.py */
#define SHORT_SMEAR_PX 1     /* under this, the Gauss rule is right to 0.1% for the sharpest spot */
#define STALE_TURN_RAD 0.02f /* chosen: a spot turned by less is the same within 1% */

typedef struct {
    int side;
    float step, width, radius; /* in pixels: between cells; σ; of the pixels that a fit reads */
    const float *table;
    float cos, sin; /* of the path for which the sums were made */
    float sums[MAX_SIDE * MAX_SIDE], moments[MAX_SIDE * MAX_SIDE]; /* C and D */
} Stamp;

/* Declares a kernel's next four arguments: a table for each of N stars, then the three lengths. */
#define STAMPS(tables, stamp)                                                                     \
    BULK_INPUT(float, tables, N, M, M);                                                           \
    REQUIRE(SIZE(M) >= 5 && SIZE(M) <= MAX_SIDE, tables, "has the wrong shape");                  \
    NUMBER(float, step, 0.01, 100);                                                               \
    NUMBER(float, width, 0.01, 1000);                                                             \
    NUMBER(float, radius, 0.01, 1000);                                                            \
    Stamp stamp;                                                                                  \
    stamp.side = SIZE(M), stamp.step = step, stamp.width = width, stamp.radius = radius

INLINE void choose_table(Stamp *stamp, const float *tables, int star) {
    stamp->table = tables + (size_t)star * stamp->side * stamp->side;
    stamp->cos = stamp->sin = 0;
}

typedef float Floats4 __attribute__((vector_size(16), aligned(4)));
typedef struct { float value, by_x, by_y; } Lookup;
typedef struct { int first; Floats4 weights, slopes; } Taps;

/* The four cells around an offset along one axis. Past the table's edge, the edge goes on. */
INLINE Taps taps_at(const Stamp *stamp, float offset_px) {
    float cell = offset_px * (1 / stamp->step) + 0.5f * (stamp->side - 1);
    cell = CLAMP(cell, 1, stamp->side - 2.001f);
    int whole = (int)cell;
    float t = cell - whole;
    Floats4 cubic = {-0.5f, 1.5f, -1.5f, 0.5f}, square = {1, -2.5f, 2, -0.5f};
    Floats4 linear = {-0.5f, 0, 0.5f, 0}, constant = {0, 1, 0, 0};
    return (Taps){whole - 1, ((cubic * t + square) * t + linear) * t + constant,
                  ((3 * cubic * t + 2 * square) * t + linear) * (1 / stamp->step)};
}

INLINE float total(Floats4 parts) { return (parts[0] + parts[2]) + (parts[1] + parts[3]); }

INLINE Lookup look_up(const Stamp *stamp, const float *table, Taps x, Taps y) {
    Floats4 level = {0}, rise = {0};
    for (int row = 0; row < 4; row++) {
        Floats4 cells = *(const Floats4 *)(table + (y.first + row) * stamp->side + x.first);
        level += y.weights[row] * cells, rise += y.slopes[row] * cells;
    }
    return (Lookup){total(level * x.weights), total(level * x.slopes), total(rise * x.weights)};
}

/* A running integral: the trapezoid rule, with Euler and Maclaurin's correction for the slope. */
INLINE void integrate(const float *values, int count, float step, float *integrals) {
    float before = 0;
    for (int i = 0; i < count; i++) {
        float rise = values[MIN(i + 1, count - 1)] - values[MAX(i - 1, 0)];
        integrals[i] = step * (before + values[i] / 2 - rise / 24);
        before += values[i];
    }
}

INLINE void sum_along(Stamp *stamp, float cos, float sin) {
    int side = stamp->side;
    float middle = 0.5f * (side - 1), edge = middle * stamp->step;
    for (int row = 0; row < side; row++) {
        float light[MAX_SIDE], levered[MAX_SIDE], v = (row - middle) * stamp->step;
        for (int column = 0; column < side; column++) {
            float u = (column - middle) * stamp->step, x = u * cos - v * sin, y = u * sin + v * cos;
            light[column] = u * u + v * v > edge * edge
                ? 0 : look_up(stamp, stamp->table, taps_at(stamp, x), taps_at(stamp, y)).value;
            levered[column] = u * light[column];
        }
        integrate(light, side, stamp->step, stamp->sums + row * side);
        integrate(levered, side, stamp->step, stamp->moments + row * side);
    }
    stamp->cos = cos, stamp->sin = sin;
}

/* A pixel's share of the light, and its derivatives. Those by x and y move the pixel. */
typedef struct { float light, by_x, by_y, by_width, by_length2, by_angle, by_bend; } Share;

INLINE Share short_share(Shape s, const Stamp *stamp, float dx, float dy) {
    float k = stamp->width / s.width, t = s.length * (float)(1 / sqrt(12));
    int nodes = t > 0 ? 2 : 1;
    Share share = {0};
    for (int node = 0; node < nodes; node++, t = -t) {
        float x = k * (dx + t * s.cos), y = k * (dy + t * s.sin), scale = k * k / nodes;
        Lookup at = look_up(stamp, stamp->table, taps_at(stamp, x), taps_at(stamp, y));
        share.light += scale * at.value;
        share.by_x += scale * k * at.by_x, share.by_y += scale * k * at.by_y;
        share.by_width -= scale * (2 * at.value + x * at.by_x + y * at.by_y) / s.width;
        if (nodes == 1) break;
        share.by_length2 += scale * k * (at.by_x * s.cos + at.by_y * s.sin) / (24 * t);
        share.by_angle += scale * k * t * (at.by_y * s.cos - at.by_x * s.sin);
    }
    return share;
}

INLINE Share long_share(Shape s, const Stamp *stamp, float dx, float dy) {
    float k = stamp->width / s.width, scale = k / s.length;
    float u = dx * s.cos + dy * s.sin, v = dy * s.cos - dx * s.sin - s.curve * u * u;
    float from_tail = k * (u + s.length / 2), from_head = k * (u - s.length / 2);
    Taps across = taps_at(stamp, k * v);
    Taps at_tail = taps_at(stamp, from_tail), at_head = taps_at(stamp, from_head);
    Lookup tail = look_up(stamp, stamp->sums, at_tail, across);
    Lookup head = look_up(stamp, stamp->sums, at_head, across);
    float lever = look_up(stamp, stamp->moments, at_tail, across).by_y -
                  look_up(stamp, stamp->moments, at_head, across).by_y;
    float light = scale * (tail.value - head.value), by_v = scale * k * (tail.by_y - head.by_y);
    float by_u = scale * k * (tail.by_x - head.by_x) - by_v * 2 * s.curve * u;
    return (Share){
        .light = light,
        .by_x = by_u * s.cos - by_v * s.sin,
        .by_y = by_u * s.sin + by_v * s.cos,
        .by_width = -(light + scale * (from_tail * tail.by_x - from_head * head.by_x) + v * by_v) / s.width,
        .by_length2 = (scale * k * (tail.by_x + head.by_x) / 2 - light / s.length) / (2 * s.length),
        .by_angle = scale * lever - u * by_v,
        .by_bend = -by_v * u * u / (s.length * s.length),
    };
}

/* Before `share_at`, whenever the shape has changed. */
INLINE void follow_path(Stamp *stamp, Shape s) {
    float turn = fabsf(s.cos - stamp->cos) + fabsf(s.sin - stamp->sin);
    if (s.length >= SHORT_SMEAR_PX && turn > STALE_TURN_RAD) sum_along(stamp, s.cos, s.sin);
}

INLINE Share share_at(Shape s, const Stamp *stamp, float x, float y) {
    if (s.length >= SHORT_SMEAR_PX) return long_share(s, stamp, x - s.x, y - s.y);
    return short_share(s, stamp, x - s.x, y - s.y);
}

/* The model's derivatives at `size` samples from `first`. That by FLUX is the star's profile. */
INLINE void stamp_slopes(Shape s, Stamp *stamp, const Samples *samples, int first, int size,
                         float slopes[PARAMETERS][BATCH]) {
    follow_path(stamp, s);
    for (int n = 0; n < size; n++) {
        Share share = share_at(s, stamp, samples->x[first + n], samples->y[first + n]);
        slopes[X][n] = -s.flux * share.by_x;
        slopes[Y][n] = -s.flux * share.by_y;
        slopes[FLUX][n] = share.light;
        slopes[SKY][n] = 1;
        slopes[WIDTH][n] = s.flux * share.by_width;
        slopes[LENGTH2][n] = s.flux * share.by_length2;
        slopes[ANGLE][n] = s.flux * share.by_angle;
        slopes[BEND][n] = s.flux * share.by_bend;
    }
}
