/* A Gaussian spot, smeared along a slightly bent line.
 *
 * At u along the path and v across it, a star of flux F, width σ and length L gives
 *     F / L × N(v; σ) × (Φ((u + L/2) / σ) − Φ((u − L/2) / σ)). */
#pragma once
#include "star.h"

#define ROOT_2PI 2.5066283f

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
INLINE void gaussian_slopes(Shape s, int is_streak, const Samples *samples, int first, int size,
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
