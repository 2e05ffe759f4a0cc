/* Maximum-likelihood fit of a star: a Gaussian spot, smeared along a slightly bent line.
 *
 * At u along the path and v across it, a star of flux F, width σ and length L gives
 *     sky + F / L × N(v; σ) × (Φ((u + L/2) / σ) − Φ((u − L/2) / σ)),
 * and a pixel's variance is noise² + gain × signal.
 *
 * 1. Gather the pixels near the path, and again whenever it has moved.
 * 2. Take Gauss–Newton steps (JᵀWJ + Λ)⁻¹ (JᵀWe + Λ (prior − value)), where e are the residuals,
 *    W their robust weights and Λ the priors' precisions, until a step is small beside its σ.
 * 3. Give (JᵀWJ + Λ)⁻¹ as the covariance, and from the residuals the misfit and the gain. */
#include "binding.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* WIDTH is the spot's σ with the pixel's own blur. Length is fitted as its square, whose
 * derivative does not vanish for a round spot. The path lies BEND × (along / length)² off its
 * tangent. */
enum { X, Y, FLUX, SKY, WIDTH, LENGTH2, ANGLE, BEND, PARAMETERS };

#define MAX_SAMPLES 40000 /* bounds memory: a streak of 2,000 by 20 pixels */
#define BATCH 128 /* samples whose slopes are held at once */
#define VECTOR 8 /* floats in an AVX register */
#define LARGEST_VALUE 1e18 /* whose square a float still holds */
#define LIT_SHARE 0.05f /* of a star's peak, from which a pixel tests the model */
#define MIN_WIDTH 0.3 /* a pixel's own blur is 1 / √12 */
#define ROOT_2PI 2.5066283f

/* These are chosen. */
#define OUTLIER_CHI2 12       /* 3.5σ, which noise passes in one pixel of 2,000 */
#define PROFILE_ERROR2 0.1f   /* (30% of the signal)²: how far a real spot may be from a Gaussian */
#define RADIUS_WIDTHS 2.7f    /* of the window, in σ: further pixels cost time and hold little light */
#define RADIUS_MARGIN_PX 1.2f /* so that even a sharp spot has sky around it */
#define SLACK_SHARE 0.125f    /* of the length, added at each end so that a streak can grow */
#define MAX_SLACK_PX 3
#define REGATHER_PX 1         /* the window's edge may lag the fit by this much */
#define WINDOW_WIDTHS 3       /* about how far that edge moves for a change in σ */
#define MIN_SLANT 0.01f       /* the sine below which a streak lies along the rows */
#define MAX_FLUX_STEP 0.7     /* of the flux, which so stays positive */
#define MAX_WIDTH_STEP 0.3    /* of the width */
#define MAX_ANGLE_STEP 0.5    /* radians */
#define MAX_ITERATIONS 24     /* bounds the time spent on what is no star */
#define FULL_STEPS 6          /* a fit that needs more is taken to oscillate */
#define MIN_SAMPLES 6         /* one more than a round spot has parameters */
#define CONVERGED_CHI2 0.3    /* a step of about half a σ: the next would be far smaller */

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

/* exp(−t²/2) to 3 parts in a million. Unlike the C library's, a loop over this is vectorised. */
INLINE float bell(float t2) {
    float power = MAX(-0.72134752f * t2, -30.f); /* of 2; any lower would soon be denormal */
    int whole = (int)(power - 0.5f);
    float f = (power - whole) * 0.69314718f;
    union { int32_t bits; float value; } scale = {(whole + 127) << 23};
    return scale.value * (1 + f * (1 + f * (1.f / 2 + f * (1.f / 6 + f * (1.f / 24 + f / 120)))));
}

/* The share of a Gaussian beyond t σ, given its `bell` there (Abramowitz and Stegun 26.2.17). */
INLINE float beyond(float t, float height) {
    float k = 1 / (1 + 0.2316419f * fabsf(t));
    float share = height / ROOT_2PI * k * (0.319381530f + k * (-0.356563782f +
                  k * (1.781477937f + k * (-1.821255978f + k * 1.330274429f))));
    return 0.5f - copysignf(0.5f - share, t);
}

/* The model's derivatives at `size` samples from `first`. That by FLUX is the star's profile. */
INLINE void differentiate(Shape s, int is_streak, const Samples *samples, int first, int size,
                          float slopes[PARAMETERS][BATCH]) {
    float by_w = 1 / s.width, inverse = by_w * by_w, by_length = 1 / MAX(s.length, 1e-3f);
    float along = 1 / (s.width * s.width + s.length * s.length / 12);
    float peak = (is_streak ? by_length : sqrtf(along) / ROOT_2PI) * by_w / ROOT_2PI;
    for (int n = 0; n < size; n++) {
        float dx = samples->x[first + n] - s.x, dy = samples->y[first + n] - s.y;
        float u = dx * s.cos + dy * s.sin, straight_v = dy * s.cos - dx * s.sin;
        float v = straight_v - s.curve * u * u;
        float light, by_u, by_width, by_length2;
        if (is_streak) {
            float across = peak * bell(v * v * inverse), edge = across * by_w / ROOT_2PI;
            float tail = (u + s.length / 2) * by_w, head = (u - s.length / 2) * by_w;
            float at_tail = bell(tail * tail), at_head = bell(head * head);
            light = across * (beyond(head, at_head) - beyond(tail, at_tail));
            by_u = edge * (at_tail - at_head);
            by_width = -edge * (tail * at_tail - head * at_head);
            by_length2 = (edge * (at_tail + at_head) / 2 - light * by_length) * by_length / 2;
        } else { /* so short a smear only widens the Gaussian */
            light = peak * bell(u * u * along + v * v * inverse);
            float by_variance = light * (u * u * along - 1) * along / 2;
            by_u = -light * u * along, by_width = 2 * s.width * by_variance;
            by_length2 = by_variance * (1.f / 12);
        }
        float by_v = -light * v * inverse;
        by_u -= by_v * 2 * s.curve * u;
        slopes[X][n] = s.flux * (by_v * s.sin - by_u * s.cos);
        slopes[Y][n] = -s.flux * (by_u * s.sin + by_v * s.cos);
        slopes[FLUX][n] = light;
        slopes[SKY][n] = 1;
        slopes[WIDTH][n] = s.flux * (by_width + light * (v * v * inverse - 1) * by_w);
        slopes[LENGTH2][n] = s.flux * by_length2;
        slopes[ANGLE][n] = s.flux * (by_u * straight_v - by_v * u);
        slopes[BEND][n] = -s.flux * by_v * u * u * MIN(by_length * by_length, 1);
    }
}

/* The slopes of the batch from `first`, by a loop with no branch in it. Returns its size. */
INLINE int model(Shape s, const Samples *samples, int first, float slopes[PARAMETERS][BATCH]) {
    int size = MIN(samples->padded - first, BATCH);
    if (s.length < s.width) differentiate(s, 0, samples, first, size, slopes);
    else differentiate(s, 1, samples, first, size, slopes);
    return size;
}

INLINE float dot(const float *a, const float *b, int size) {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int n = 0; n < size; n++) sum += a[n] * b[n];
    return sum;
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

/* A pixel's weight. A saturated one is only a lower bound; one far off the model is a
 * particle hit or a neighbour, and counts for little. */
INLINE float weigh(float saturated, float error, float signal, float variance) {
    float limit2 = OUTLIER_CHI2 * variance + PROFILE_ERROR2 * signal * signal, error2 = error * error;
    float weight = limit2 / (MAX(error2, limit2) * variance);
    return saturated * error < 0 ? 0 : weight;
}

/* Invert, in place, the rows and columns of a symmetric positive matrix that belong to the star's
 * free parameters (Gauss–Jordan). Returns 0 if they are singular. */
INLINE int invert(double matrix[PARAMETERS][PARAMETERS], const double *spread) {
    for (int k = 0; k < PARAMETERS; k++) {
        if (!(spread[k] > 0)) continue;
        if (!(matrix[k][k] > 0)) return 0;
        double pivot = 1 / matrix[k][k], row[PARAMETERS];
        for (int j = 0; j < PARAMETERS; j++) row[j] = (j == k ? 1 : matrix[k][j]) * pivot;
        for (int i = 0; i < PARAMETERS; i++) {
            if (!(spread[i] > 0)) continue;
            double factor = i == k ? -1 : matrix[i][k];
#pragma omp simd
            for (int j = 0; j < PARAMETERS; j++)
                matrix[i][j] = (i == k || j == k ? 0 : matrix[i][j]) - factor * row[j];
        }
    }
    return 1;
}

/* One Gauss–Newton step. Returns its squared size in σ, or −1 if the fit is lost. */
INLINE double improve(Star *star, const double *prior, const Samples *samples, float gain,
                      double damping) {
    double *value = star->value, (*matrix)[PARAMETERS] = star->covariance;
    double gradient[PARAMETERS], step[PARAMETERS], size = 0;
    memset(matrix, 0, sizeof star->covariance);
    for (int i = 0; i < PARAMETERS; i++) {
        matrix[i][i] = star->spread[i] > 0 ? 1 / (star->spread[i] * star->spread[i]) : 0;
        gradient[i] = star->spread[i] > 0 ? matrix[i][i] * (prior[i] - value[i]) : 0;
    }
    Shape shape = shape_of(value);
    float floor = star->noise * star->noise;
    for (int first = 0; first < samples->padded; first += BATCH) {
        float slopes[PARAMETERS][BATCH], errors[BATCH], weights[BATCH], weighted[BATCH];
        int count = model(shape, samples, first, slopes);
        for (int n = 0; n < count; n++) {
            float signal = shape.flux * slopes[FLUX][n];
            errors[n] = samples->value[first + n] - shape.sky - signal;
            weights[n] = weigh(samples->saturated[first + n], errors[n], signal, floor + gain * signal);
        }
        for (int i = 0; i < PARAMETERS; i++) {
            if (!(star->spread[i] > 0)) continue;
            for (int n = 0; n < count; n++) weighted[n] = weights[n] * slopes[i][n];
            gradient[i] += dot(weighted, errors, count);
            for (int j = 0; j <= i; j++)
                if (star->spread[j] > 0) matrix[j][i] = matrix[i][j] += dot(weighted, slopes[j], count);
        }
    }
    if (!invert(matrix, star->spread)) return -1;
    for (int i = 0; i < PARAMETERS; i++) {
        step[i] = 0;
        for (int j = 0; j < PARAMETERS; j++) step[i] += matrix[i][j] * gradient[j];
        size += step[i] * gradient[i];
    }
    /* The model is only linear over about a spot's width, so no step moves an end further. */
    double w = shape.width, length = shape.length;
    double limits[PARAMETERS] = {w, w, MAX_FLUX_STEP * value[FLUX], INFINITY, MAX_WIDTH_STEP * w,
                                 4 * w * (length + w), MIN(MAX_ANGLE_STEP, 2 * w / (length + 1e-9)), 4 * w};
    for (int i = 0; i < PARAMETERS; i++) value[i] += damping * CLAMP(step[i], -limits[i], limits[i]);
    value[WIDTH] = MAX(value[WIDTH], MIN_WIDTH);
    if (value[LENGTH2] < 0) value[LENGTH2] *= -0.5, value[ANGLE] += M_PI_2;
    return isfinite(size) ? size : -1;
}

/* How well the model fits, and what the residuals show of the camera's shot noise. */
INLINE void assess(Star *star, const Samples *samples, float gain) {
    Shape shape = shape_of(star->value);
    float floor = star->noise * star->noise;
    float faintest = LIT_SHARE / (ROOT_2PI * shape.width * (ROOT_2PI * shape.width + shape.length));
    float energy = 0, overlap = 0, saturated = 0, chi2 = 0, core = 0, excess = 0, excess_weight = 0;
    for (int first = 0; first < samples->padded; first += BATCH) {
        float slopes[PARAMETERS][BATCH], modelled[BATCH]; /* the variance of the model at each pixel */
        int size = model(shape, samples, first, slopes), real = samples->count - first;
        for (int n = 0; n < size; n++) modelled[n] = 0;
        for (int i = 0; i < PARAMETERS; i++)
            for (int j = 0; j <= i && star->spread[i] > 0; j++) {
                float entry = (i == j ? 1 : 2) * star->covariance[i][j];
                for (int n = 0; n < size; n++) modelled[n] += entry * slopes[i][n] * slopes[j][n];
            }
#pragma omp simd reduction(+ : energy, overlap, saturated, chi2, core, excess, excess_weight)
        for (int n = 0; n < size; n++) {
            float is_real = n < real, light = is_real * slopes[FLUX][n], signal = shape.flux * light;
            float above = is_real * (samples->value[first + n] - shape.sky), error = above - signal;
            float is_clipped = samples->saturated[first + n], precision = 1 / (floor + gain * signal);
            energy += light * light, overlap += light * above, saturated += is_real * is_clipped;

            float counts = light >= faintest ? 1 - is_clipped : 0;
            float kept = MAX(1 - modelled[n] * precision, 0); /* the share of noise left by the fit */
            float ratio = counts * signal * precision, error2 = error * error * precision;
            chi2 += counts * error2, core += counts * kept;
            excess += ratio * (error2 - kept * floor * precision), excess_weight += kept * ratio * ratio;
        }
    }
    star->saturated = saturated, star->misfit = chi2 / MAX(core, 1), star->core_pixels = core;
    star->gain = excess / (double)MAX(excess_weight, 1e-30f), star->gain_weight = excess_weight;
    int is_sound = energy > 0 && isfinite(overlap + chi2 + star->gain + excess_weight);
    star->snr = is_sound ? overlap / (star->noise * sqrt(energy)) : 0;
}

/* A star that an earlier fit lost may hold anything. */
INLINE int can_be_fitted(const Star *star) {
    int usable = star->value[WIDTH] > 0 && star->value[LENGTH2] >= 0 && star->noise > 0;
    for (int i = 0; i < PARAMETERS; i++) usable &= fabs(star->value[i]) < LARGEST_VALUE;
    return usable && fabs(star->min_radius) < LARGEST_VALUE && star->noise < LARGEST_VALUE;
}

INLINE void fit_star(const Image *image, Star *star, float gain, Samples *samples) {
    double prior[PARAMETERS];
    memcpy(prior, star->value, sizeof prior);
    Shape window = {0};
    star->snr = 0;
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        if (!can_be_fitted(star)) return;
        Shape s = shape_of(star->value);
        float moved = fabsf(s.x - window.x) + fabsf(s.y - window.y) +
                      WINDOW_WIDTHS * fabsf(s.width - window.width) + fabsf(s.length - window.length) / 2 +
                      fabsf(s.sin * window.cos - s.cos * window.sin) * s.length / 2;
        if (!iteration || moved > REGATHER_PX) {
            window = s;
            float radius = MAX(RADIUS_WIDTHS * s.width + RADIUS_MARGIN_PX, star->min_radius);
            gather(image, &s, radius, MIN(s.length * SLACK_SHARE, MAX_SLACK_PX), samples);
        }
        /* Halved steps settle a fit that oscillates. */
        double size = improve(star, prior, samples, gain, iteration < FULL_STEPS ? 1 : 0.5);
        if (size < 0 || samples->count < MIN_SAMPLES) return;
        if (size < CONVERGED_CHI2) break;
    }
    assess(star, samples, gain);
}

/* Fit each star in place; one that is lost gets an SNR of 0. `residual` is `raw` less the
 * background, and raw pixels from `ceiling` up are saturated. */
WIDE_VECTORS static void fit_stars(const Image *image, float gain, Star *stars, int count,
                                   Samples *samples) {
    for (int n = 0; n < count; n++) fit_star(image, stars + n, gain, samples);
}

KERNEL(fit_stars) {
    IMAGE(raw);
    BULK_INPUT(float, residual, P, Q);
    NUMBER(float, ceiling, -1e30, 1e30);
    NUMBER(float, gain, 0, 1e30);
    OUTPUT(Star, stars, N);
    Image image = {residual, raw.pixels, raw.depth, raw.width, raw.height, ceiling};
    static _Thread_local Samples samples; /* fresh memory would cost as much as several stars */
    WITHOUT_GIL(fit_stars(&image, gain, stars, SIZE(N), &samples));
    Py_RETURN_NONE;
}
