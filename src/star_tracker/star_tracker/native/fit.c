/* Maximum-likelihood fit of a star: a spot smeared along a line, on a level sky.
 *
 * The spot is a Gaussian (gaussian.h) or has been learned (stamp.h). A pixel's variance is
 * noise² + gain × signal.
 *
 * 1. Gather the pixels near the path, and again whenever it has moved.
 * 2. Take Gauss–Newton steps (JᵀWJ + Λ)⁻¹ (JᵀWe + Λ (prior − value)), where e are the residuals,
 *    W their robust weights and Λ the priors' precisions, until a step is small beside its σ.
 * 3. Give (JᵀWJ + Λ)⁻¹ as the covariance, and from the residuals the misfit and the gain. */
#include "binding.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gaussian.h"
#include "stamp.h"

#define LIT_SHARE 0.05f /* of a star's peak, from which a pixel tests the model */
#define MIN_WIDTH 0.3 /* a pixel's own blur is 1 / √12 */

/* These are chosen. */
#define OUTLIER_CHI2 12       /* 3.5σ, which noise passes in one pixel of 2,000 */
#define PROFILE_ERROR2 0.1f   /* (30% of the signal)²: how far a real spot may be from a Gaussian */
#define RADIUS_WIDTHS 2.7f    /* of the window, in σ: further pixels cost time and hold little light */
#define RADIUS_MARGIN_PX 1.2f /* so that even a sharp spot has sky around it */
#define SLACK_SHARE 0.125f    /* of the length, added at each end so that a streak can grow */
#define MAX_SLACK_PX 3
#define REGATHER_PX 1         /* the window's edge may lag the fit by this much */
#define WINDOW_WIDTHS 3       /* about how far that edge moves for a change in σ */
#define MAX_FLUX_STEP 0.7     /* of the flux, which so stays positive */
#define MAX_WIDTH_STEP 0.3    /* of the width */
#define MAX_ANGLE_STEP 0.5    /* radians */
#define MAX_ITERATIONS 24     /* bounds the time spent on what is no star */
#define FULL_STEPS 6          /* a fit that needs more is taken to oscillate */
#define MIN_SAMPLES 6         /* one more than a round spot has parameters */
#define CONVERGED_CHI2 0.3    /* a step of about half a σ: the next would be far smaller */

/* The slopes of the batch from `first`; the spot is Gaussian if `stamp` is NULL. Returns its size. */
INLINE int model(Shape s, Stamp *stamp, const Samples *samples, int first,
                 float slopes[PARAMETERS][BATCH]) {
    int size = MIN(samples->padded - first, BATCH);
    if (stamp) stamp_slopes(s, stamp, samples, first, size, slopes);
    else if (s.length < s.width) gaussian_slopes(s, 0, samples, first, size, slopes);
    else gaussian_slopes(s, 1, samples, first, size, slopes);
    return size;
}

INLINE float dot(const float *a, const float *b, int size) {
    float sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int n = 0; n < size; n++) sum += a[n] * b[n];
    return sum;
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
INLINE double improve(Star *star, const double *prior, Stamp *stamp, const Samples *samples,
                      float gain, double damping) {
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
        int count = model(shape, stamp, samples, first, slopes);
        for (int n = 0; n < count; n++) {
            float signal = shape.flux * slopes[FLUX][n];
            errors[n] = samples->value[first + n] - shape.sky - signal;
            weights[n] = weigh(samples->saturated[first + n], errors[n], signal,
                               floor + gain * MAX(signal, 0));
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

/* Only residuals that are odd about a star can move it. Its own shift is already fitted, so the next
 * odd patterns show them: He₃(x), He₂(x) y, x He₂(y) and He₃(y), under the spot's Gaussian. */
INLINE void weigh_odd_residuals(Star *star, const Samples *samples, const float *errors,
                                const float *precisions, int first, int size, float sums[3][4]) {
    float centre_x = star->value[X], centre_y = star->value[Y], scale = M_SQRT2 / star->value[WIDTH];
    float modes[4][BATCH], weighted[BATCH];
    for (int n = 0; n < size; n++) {
        float x = (samples->x[first + n] - centre_x) * scale, y = (samples->y[first + n] - centre_y) * scale;
        float height = bell((x * x + y * y) / 2);
        modes[0][n] = height * x * (x * x - 3), modes[1][n] = height * y * (x * x - 1);
        modes[2][n] = height * x * (y * y - 1), modes[3][n] = height * y * (y * y - 3);
    }
    for (int m = 0; m < 4; m++) {
        for (int n = 0; n < size; n++) weighted[n] = precisions[n] * modes[m][n];
        sums[0][m] += dot(weighted, errors, size), sums[1][m] += dot(weighted, modes[m], size);
        sums[2][m] += dot(weighted, weighted, size);
    }
}

/* How well the model fits, and what the residuals show of the camera's shot noise. */
INLINE void assess(Star *star, Stamp *stamp, const Samples *samples, float gain) {
    Shape shape = shape_of(star->value);
    float floor = star->noise * star->noise;
    float faintest = LIT_SHARE / (ROOT_2PI * shape.width * (ROOT_2PI * shape.width + shape.length));
    float energy = 0, overlap = 0, saturated = 0, chi2 = 0, core = 0, excess = 0, excess_weight = 0;
    /* Each pattern's overlap with the residuals; that overlap's variance; its part from unit sky noise. */
    float odd[3][4] = {0}, steepness = 0, sky_steepness = 0;
    for (int first = 0; first < samples->padded; first += BATCH) {
        float slopes[PARAMETERS][BATCH], modelled[BATCH]; /* the variance of the model at each pixel */
        float errors[BATCH], precisions[BATCH];
        int size = model(shape, stamp, samples, first, slopes), real = samples->count - first;
        for (int n = 0; n < size; n++) modelled[n] = 0;
        for (int i = 0; i < PARAMETERS; i++)
            for (int j = 0; j <= i && star->spread[i] > 0; j++) {
                float entry = (i == j ? 1 : 2) * star->covariance[i][j];
                for (int n = 0; n < size; n++) modelled[n] += entry * slopes[i][n] * slopes[j][n];
            }
#pragma omp simd reduction(+ : energy, overlap, saturated, chi2, core, excess, excess_weight, \
                               steepness, sky_steepness)
        for (int n = 0; n < size; n++) {
            float is_real = n < real, light = is_real * slopes[FLUX][n], signal = shape.flux * light;
            float above = is_real * (samples->value[first + n] - shape.sky), error = above - signal;
            float is_clipped = samples->saturated[first + n], precision = 1 / (floor + gain * MAX(signal, 0));
            energy += light * light, overlap += light * above, saturated += is_real * is_clipped;

            float counts = light >= faintest ? 1 - is_clipped : 0;
            float kept = MAX(1 - modelled[n] * precision, 0); /* the share of noise left by the fit */
            float ratio = counts * signal * precision, error2 = error * error * precision;
            chi2 += counts * error2, core += counts * kept;
            excess += ratio * (error2 - kept * floor * precision), excess_weight += kept * ratio * ratio;
            errors[n] = error, precisions[n] = (1 - is_clipped) * precision;
            float steep = precisions[n] * (slopes[X][n] * slopes[X][n] + slopes[Y][n] * slopes[Y][n]);
            steepness += steep, sky_steepness += steep * precision;
        }
        weigh_odd_residuals(star, samples, errors, precisions, first, size, odd);
    }
    star->lopsidedness = star->odd_sky_share = 0;
    for (int m = 0; m < 4; m++) {
        star->lopsidedness += odd[0][m] * odd[0][m] / MAX(odd[1][m], 1e-30f) / 4;
        star->odd_sky_share += floor * odd[2][m] / MAX(odd[1][m], 1e-30f) / 4;
    }
    star->sky_share = floor * sky_steepness / MAX(steepness, 1e-30f);
    star->saturated = saturated, star->misfit = chi2 / MAX(core, 1), star->core_pixels = core;
    star->gain = excess / (double)MAX(excess_weight, 1e-30f), star->gain_weight = excess_weight;
    int is_sound = energy > 0 && isfinite(overlap + chi2 + star->gain + excess_weight);
    star->snr = is_sound ? overlap / (star->noise * sqrt(energy)) : 0;
}

INLINE void fit_star(const Image *image, Star *star, Stamp *stamp, float gain, Samples *samples) {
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
            float radius = stamp ? stamp->radius * s.width / stamp->width
                                 : RADIUS_WIDTHS * s.width + RADIUS_MARGIN_PX;
            radius = MAX(radius, star->min_radius);
            gather(image, &s, radius, MIN(s.length * SLACK_SHARE, MAX_SLACK_PX), samples);
        }
        /* Halved steps settle a fit that oscillates. */
        double size = improve(star, prior, stamp, samples, gain, iteration < FULL_STEPS ? 1 : 0.5);
        if (size < 0 || samples->count < MIN_SAMPLES) return;
        if (size < CONVERGED_CHI2) break;
    }
    assess(star, stamp, samples, gain);
}

/* Fit each star in place; one that is lost gets an SNR of 0. `residual` is `raw` less the
 * background, and raw pixels from `ceiling` up are saturated. */
WIDE_VECTORS static void fit_stars(const Image *image, float gain, Star *stars, int count,
                                   Samples *samples) {
    for (int n = 0; n < count; n++) fit_star(image, stars + n, NULL, gain, samples);
}

/* The same with a learned spot: `tables` holds one for each star. */
WIDE_VECTORS static void fit_stamped_stars(const Image *image, float gain, Star *stars, int count,
                                           const float *tables, Stamp *stamp, Samples *samples) {
    for (int n = 0; n < count; n++) {
        choose_table(stamp, tables, n);
        fit_star(image, stars + n, stamp, gain, samples);
    }
}

static _Thread_local Samples samples; /* fresh memory would cost as much as several stars */

KERNEL(fit_stars) {
    IMAGE(raw);
    BULK_INPUT(float, residual, P, Q);
    NUMBER(float, ceiling, -1e30, 1e30);
    NUMBER(float, gain, 0, 1e30);
    OUTPUT(Star, stars, N);
    Image image = {residual, raw.pixels, raw.depth, raw.width, raw.height, ceiling};
    WITHOUT_GIL(fit_stars(&image, gain, stars, SIZE(N), &samples));
    Py_RETURN_NONE;
}

KERNEL(fit_stamped_stars) {
    IMAGE(raw);
    BULK_INPUT(float, residual, P, Q);
    NUMBER(float, ceiling, -1e30, 1e30);
    NUMBER(float, gain, 0, 1e30);
    OUTPUT(Star, stars, N);
    STAMPS(tables, stamp);
    Image image = {residual, raw.pixels, raw.depth, raw.width, raw.height, ceiling};
    WITHOUT_GIL(fit_stamped_stars(&image, gain, stars, SIZE(N), tables, &stamp, &samples));
    Py_RETURN_NONE;
}
