/* A star as the kernels fit it, and the pixels around its path. */
#pragma once
#include <math.h>

#include "pixels.h"

/* WIDTH is the spot's σ with the pixel's own blur. Length is fitted as its square, whose
 * derivative does not vanish for a round spot. The path lies BEND × (along / length)² off its
 * tangent. */
enum { X, Y, FLUX, SKY, WIDTH, LENGTH2, ANGLE, BEND, PARAMETERS };

#define MAX_SAMPLES 40000 /* bounds memory: a streak of 2,000 by 20 pixels */
#define BATCH 128 /* samples whose slopes are held at once */
#define VECTOR 8 /* floats in an AVX register */
#define LARGEST_VALUE 1e18 /* whose square a float still holds */
#define MIN_SLANT 0.01f /* chosen: the sine below which a streak lies along the rows */

/* Mirrors STAR in imaging/fitting.py. */
typedef struct {
    double value[PARAMETERS];  /* in: the start and the prior's mean; out: the fit */
    double spread[PARAMETERS]; /* the prior's σ; 0 holds a parameter fixed */
    double min_radius;         /* of the window, so that it reaches past a saturated core */
    double noise;              /* of one background pixel */
    double covariance[PARAMETERS][PARAMETERS];
    double snr, misfit, core_pixels; /* misfit: mean χ² of the pixels that the star lights */
    double gain, gain_weight;        /* variance per count of signal, as the residuals show it */
    double saturated;                /* pixels */
    double lopsidedness;             /* mean χ² of the residuals' four third moments */
    double sky_share, odd_sky_share; /* of the position's variance, and of theirs, that is not shot noise */
} Star;

/* A star's pixels, padded to whole vectors with some that weigh nothing. */
typedef struct {
    float x[MAX_SAMPLES], y[MAX_SAMPLES], value[MAX_SAMPLES], saturated[MAX_SAMPLES];
    int count, padded;
} Samples;
typedef struct { const float *residual; const void *raw; int depth, width, height; float ceiling; } Image;
typedef struct { float x, y, flux, sky, width, length, cos, sin, curve; } Shape;

INLINE Shape shape_of(const double *value) {
    return (Shape){value[X], value[Y], value[FLUX], value[SKY], value[WIDTH], sqrt(value[LENGTH2]),
                   cos(value[ANGLE]), sin(value[ANGLE]), value[BEND] / MAX(value[LENGTH2], 1)};
}

/* A star that an earlier fit lost may hold anything. */
INLINE int can_be_fitted(const Star *star) {
    int usable = star->value[WIDTH] > 0 && star->value[LENGTH2] >= 0 && star->noise > 0;
    for (int i = 0; i < PARAMETERS; i++) usable &= fabs(star->value[i]) < LARGEST_VALUE;
    return usable && fabs(star->min_radius) < LARGEST_VALUE && star->noise < LARGEST_VALUE;
}

/* The pixels within `radius` of the star's path, extended by `slack` at each end. */
INLINE void gather(const Image *image, const Shape *s, float radius, float slack, Samples *samples) {
    float half = s->length / 2 + slack, reach = radius + fabsf(s->curve) * half * half;
    float reach_x = half * fabsf(s->cos) + reach, reach_y = half * fabsf(s->sin) + reach;
    int count = 0;
    int top = CLAMP(ceilf(s->y - reach_y), 0, image->height);
    int bottom = MIN((int)CLAMP(floorf(s->y + reach_y), -1, image->height), image->height - 1);
    for (int y = top; y <= bottom; y++) {
        float dy = y - s->y, left = -reach_x, right = reach_x;
        if (fabsf(s->sin) > MIN_SLANT) { /* a slanting streak crosses only part of each row */
            float crossing = dy * s->cos / s->sin, spread = reach / fabsf(s->sin);
            left = MAX(left, crossing - spread), right = MIN(right, crossing + spread);
        }
        int last = MIN((int)CLAMP(floorf(s->x + right), -1, image->width), image->width - 1);
        for (int x = CLAMP(ceilf(s->x + left), 0, image->width); x <= last; x++) {
            float dx = x - s->x, u = dx * s->cos + dy * s->sin, raw;
            float v = dy * s->cos - dx * s->sin - s->curve * u * u, past = MAX(fabsf(u) - half, 0);
            if (v * v + past * past > radius * radius || count == MAX_SAMPLES) continue;
            size_t at = (size_t)y * image->width + x;
            read_pixels(image->raw, image->depth, at, 1, &raw);
            samples->x[count] = x, samples->y[count] = y;
            samples->value[count] = image->residual[at];
            samples->saturated[count++] = raw >= image->ceiling;
        }
    }
    for (samples->count = count; count % VECTOR; count++) { /* "at least −∞" has no weight */
        samples->x[count] = s->x, samples->y[count] = s->y;
        samples->value[count] = -1e15f, samples->saturated[count] = 1;
    }
    samples->padded = count;
}
