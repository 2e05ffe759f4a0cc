/* Maximum-likelihood fit of a star: a Gaussian spot, smeared along a slightly bent line. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "pixels.h"

/* WIDTH is the spot's σ with the pixel's own blur. Length is fitted as its square, whose
 * derivative does not vanish for a round spot. The path lies BEND × (along / length)² off its
 * tangent. */
enum { X, Y, FLUX, SKY, WIDTH, LENGTH2, ANGLE, BEND, PARAMETERS };

#define MAX_SAMPLES 40000
#define BATCH 64
#define MIN_WIDTH 0.3
#define ROOT_2PI 2.5066283f

/* Mirrors STAR in extraction/fitting.py. */
typedef struct {
    double value[PARAMETERS];  /* in: the start and the prior's mean; out: the fit */
    double spread[PARAMETERS]; /* the prior's σ; 0 holds a parameter fixed */
    double min_radius;         /* of the window, so that it reaches past a saturated core */
    double noise;              /* of one background pixel */
    double covariance[PARAMETERS][PARAMETERS];
    double snr, misfit, core_pixels; /* misfit: mean χ² of the pixels that the star lights */
    double gain, gain_weight;        /* variance per count of signal, as the residuals show it */
    double saturated;                /* pixels */
} Star;

typedef struct { float x, y, value; int saturated; } Sample;
typedef struct { const float *residual; const void *raw; int depth, width, height; float ceiling; } Image;
typedef struct { float x, y, flux, sky, width, length, cos, sin, curve; } Shape;

INLINE Shape shape_of(const double *value) {
    return (Shape){value[X], value[Y], value[FLUX], value[SKY], value[WIDTH], sqrt(value[LENGTH2]),
                   cos(value[ANGLE]), sin(value[ANGLE]), value[BEND] / MAX(value[LENGTH2], 1)};
}

/* The star's light in one pixel for unit flux, and the model's derivatives. */
INLINE float profile(const Shape *s, const Sample *at, float *slope) {
    float dx = at->x - s->x, dy = at->y - s->y, w = s->width, inverse = 1 / (w * w);
    float u = dx * s->cos + dy * s->sin, straight_v = dy * s->cos - dx * s->sin;
    float v = straight_v - s->curve * u * u;
    float light, by_u, by_width, by_length2;
    if (s->length < w) { /* so short a smear only widens the Gaussian */
        float along = 1 / (w * w + s->length * s->length / 12);
        light = expf(-(u * u * along + v * v * inverse) / 2) * sqrtf(along * inverse) /
                (ROOT_2PI * ROOT_2PI);
        float by_variance = light * (u * u * along - 1) * along / 2;
        by_u = -light * u * along, by_width = 2 * w * by_variance, by_length2 = by_variance / 12;
    } else {
        float across = expf(-v * v * inverse / 2) / (ROOT_2PI * w * s->length);
        float tail = (u + s->length / 2) / w, head = (u - s->length / 2) / w;
        float lit = 1, at_tail = 0, at_head = 0;
        if (tail < 4.5f) lit -= erfcf(tail * M_SQRT1_2) / 2, at_tail = expf(-tail * tail / 2);
        if (head > -4.5f) lit -= erfcf(-head * M_SQRT1_2) / 2, at_head = expf(-head * head / 2);
        float edge = across / (ROOT_2PI * w);
        light = across * lit;
        by_u = edge * (at_tail - at_head);
        by_width = -edge * (tail * at_tail - head * at_head);
        by_length2 = (edge * (at_tail + at_head) / 2 - light / s->length) / (2 * s->length);
    }
    float by_v = -light * v * inverse;
    by_u -= by_v * 2 * s->curve * u;
    slope[X] = s->flux * (by_v * s->sin - by_u * s->cos);
    slope[Y] = -s->flux * (by_u * s->sin + by_v * s->cos);
    slope[FLUX] = light;
    slope[SKY] = 1;
    slope[WIDTH] = s->flux * (by_width + light * (v * v * inverse - 1) / w);
    slope[LENGTH2] = s->flux * by_length2;
    slope[ANGLE] = s->flux * (by_u * straight_v - by_v * u);
    slope[BEND] = -s->flux * by_v * u * u / MAX(s->length * s->length, 1);
    return light;
}

/* The pixels within `radius` of the star's path, extended by `slack` at each end. */
INLINE int gather(const Image *image, const Shape *s, float radius, float slack, Sample *samples) {
    float half = s->length / 2 + slack, reach = radius + fabsf(s->curve) * half * half;
    float reach_x = half * fabsf(s->cos) + reach, reach_y = half * fabsf(s->sin) + reach;
    int count = 0;
    for (int y = MAX(ceilf(s->y - reach_y), 0); y <= MIN(s->y + reach_y, image->height - 1); y++) {
        float dy = y - s->y, left = -reach_x, right = reach_x;
        if (fabsf(s->sin) > 0.01f) { /* a slanting streak crosses only part of each row */
            float crossing = dy * s->cos / s->sin, spread = reach / fabsf(s->sin);
            left = MAX(left, crossing - spread), right = MIN(right, crossing + spread);
        }
        for (int x = MAX(ceilf(s->x + left), 0); x <= MIN(s->x + right, image->width - 1); x++) {
            float dx = x - s->x, u = dx * s->cos + dy * s->sin, raw;
            float v = dy * s->cos - dx * s->sin - s->curve * u * u, past = MAX(fabsf(u) - half, 0);
            if (v * v + past * past > radius * radius || count == MAX_SAMPLES) continue;
            size_t at = (size_t)y * image->width + x;
            read_pixels(image->raw, image->depth, at, 1, &raw);
            samples[count++] = (Sample){x, y, image->residual[at], raw >= image->ceiling};
        }
    }
    return count;
}

/* A pixel's weight. A saturated one only says "at least this"; one far off the model is a
 * particle hit or a neighbour, and counts for little. */
static inline float weigh(const Sample *at, float error, float signal, float variance) {
    if (at->saturated && error < 0) return 0;
    float limit2 = 12 * variance + 0.1f * signal * signal, error2 = error * error;
    return (error2 > limit2 ? limit2 / error2 : 1) / variance;
}

/* Invert a symmetric positive matrix in place (Gauss–Jordan). Returns 0 if it is singular. */
INLINE int invert(double matrix[PARAMETERS][PARAMETERS], int size) {
    for (int k = 0; k < size; k++) {
        if (!(matrix[k][k] > 0)) return 0;
        double pivot = 1 / matrix[k][k];
        matrix[k][k] = 1;
        for (int j = 0; j < size; j++) matrix[k][j] *= pivot;
        for (int i = 0; i < size; i++) {
            if (i == k) continue;
            double factor = matrix[i][k];
            matrix[i][k] = 0;
            for (int j = 0; j < size; j++) matrix[i][j] -= factor * matrix[k][j];
        }
    }
    return 1;
}

/* One Gauss–Newton step. Returns its squared size in σ, or −1 if the fit is lost. */
INLINE double improve(Star *star, const double *prior, const Sample *samples, int count,
                             float gain, double damping) {
    double *value = star->value, (*matrix)[PARAMETERS] = star->covariance, step[PARAMETERS];
    Shape shape = shape_of(value);
    float sums[PARAMETERS][PARAMETERS] = {{0}}, pulls[PARAMETERS] = {0};
    float floor = star->noise * star->noise;
    for (int first = 0; first < count; first += BATCH) {
        /* In batches, so that the sums stay in registers. */
        float slopes[BATCH][PARAMETERS], errors[BATCH], weights[BATCH];
        int size = MIN(count - first, BATCH);
        for (int n = 0; n < size; n++) {
            const Sample *at = samples + first + n;
            float signal = shape.flux * profile(&shape, at, slopes[n]);
            errors[n] = at->value - shape.sky - signal;
            weights[n] = weigh(at, errors[n], signal, floor + gain * signal);
        }
        for (int n = 0; n < size; n++)
#pragma omp simd
            for (int j = 0; j < PARAMETERS; j++) {
                float weighted = weights[n] * slopes[n][j];
                pulls[j] += weighted * errors[n];
#pragma GCC unroll 8
                for (int i = 0; i < PARAMETERS; i++) sums[i][j] += weighted * slopes[n][i];
            }
    }
    double gradient[PARAMETERS], size = 0;
    for (int i = 0; i < PARAMETERS; i++) {
        int is_free = star->spread[i] > 0;
        double precision = is_free ? 1 / (star->spread[i] * star->spread[i]) : 1e30;
        for (int j = 0; j < PARAMETERS; j++)
            matrix[i][j] = is_free && star->spread[j] > 0 ? sums[i][j] : 0;
        matrix[i][i] += precision;
        gradient[i] = is_free ? pulls[i] - precision * (value[i] - prior[i]) : 0;
    }
    if (!invert(matrix, PARAMETERS)) return -1;
    for (int i = 0; i < PARAMETERS; i++) {
        step[i] = 0;
        for (int j = 0; j < PARAMETERS; j++) step[i] += matrix[i][j] * gradient[j];
        size += step[i] * gradient[i];
    }
    /* The model is only linear over about a spot's width. */
    double w = shape.width, length = shape.length;
    double limits[PARAMETERS] = {w, w, 0.7 * value[FLUX], INFINITY, 0.3 * w,
                                 4 * w * (length + w), MIN(0.5, 2 * w / (length + 1e-9)), 4 * w};
    for (int i = 0; i < PARAMETERS; i++) value[i] += damping * CLAMP(step[i], -limits[i], limits[i]);
    value[WIDTH] = MAX(value[WIDTH], MIN_WIDTH);
    if (value[LENGTH2] < 0) value[LENGTH2] *= -0.5, value[ANGLE] += M_PI_2;
    return isfinite(size) ? size : -1;
}

/* How well the model fits, and what the residuals say of the camera's shot noise. */
INLINE void assess(Star *star, const Sample *samples, int count, float gain) {
    Shape shape = shape_of(star->value);
    double floor = star->noise * star->noise, energy = 0, overlap = 0, chi2 = 0, core = 0;
    double excess = 0, excess_weight = 0;
    float faintest = 0.05f / (ROOT_2PI * shape.width * (ROOT_2PI * shape.width + shape.length));
    star->saturated = 0;
    for (int n = 0; n < count; n++) {
        float slope[PARAMETERS], light = profile(&shape, samples + n, slope);
        double signal = shape.flux * light, error = samples[n].value - shape.sky - signal;
        energy += light * light;
        overlap += light * (samples[n].value - shape.sky);
        star->saturated += samples[n].saturated;
        if (light < faintest || samples[n].saturated) continue;
        double variance = floor + gain * signal;
        double moved[PARAMETERS] = {0}, modelled = 0;
        for (int i = 0; i < PARAMETERS; i++)
            for (int j = 0; j < PARAMETERS; j++) moved[j] += slope[i] * star->covariance[i][j];
        for (int i = 0; i < PARAMETERS; i++) modelled += moved[i] * slope[i];
        double kept = MAX(1 - modelled / variance, 0); /* the share of noise left by the fit */
        chi2 += error * error / variance, core += kept;
        excess += signal * (error * error - kept * floor) / (variance * variance);
        excess_weight += kept * signal * signal / (variance * variance);
    }
    star->snr = energy > 0 ? overlap / (star->noise * sqrt(energy)) : 0;
    star->misfit = chi2 / MAX(core, 1), star->core_pixels = core;
    star->gain = excess / MAX(excess_weight, 1e-300), star->gain_weight = excess_weight;
}

INLINE void fit_star(const Image *image, Star *star, float gain, Sample *samples) {
    double prior[PARAMETERS];
    memcpy(prior, star->value, sizeof prior);
    Shape window = {0};
    int count = 0;
    star->snr = 0;
    for (int round = 0; round < 24; round++) {
        Shape s = shape_of(star->value);
        float moved = fabsf(s.x - window.x) + fabsf(s.y - window.y) +
                      3 * fabsf(s.width - window.width) + fabsf(s.length - window.length) / 2 +
                      fabsf(s.sin * window.cos - s.cos * window.sin) * s.length / 2;
        if (!round || moved > 1) {
            window = s;
            float radius = MAX(2.7f * s.width + 1.2f, star->min_radius);
            count = gather(image, &s, radius, MIN(s.length / 8, 3), samples);
        }
        /* Halved steps settle a fit that swings. */
        double size = improve(star, prior, samples, count, gain, round < 6 ? 1 : 0.5);
        if (size < 0 || count < 6) return;
        if (size < 0.3) break;
    }
    assess(star, samples, count, gain);
}

/* Fit each star in place; one that is lost gets an SNR of 0. `residual` is `raw` less the
 * background, and raw pixels from `ceiling` up are saturated. */
WIDE_VECTORS int fit_stars(const float *residual, const void *raw, int depth, int width, int height,
                           double ceiling, double gain, Star *stars, int count) {
    Image image = {residual, raw, depth, width, height, ceiling};
    Sample *samples = malloc(MAX_SAMPLES * sizeof(Sample));
    for (int n = 0; samples && n < count; n++) fit_star(&image, stars + n, gain, samples);
    free(samples);
    return 0;
}
