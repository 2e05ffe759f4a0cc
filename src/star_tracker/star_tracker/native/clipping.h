/* The level and the noise of empty sky, from samples of which some are stars. */
#pragma once
#include <math.h>

#include "pixels.h"

#define CLIP_SIGMAS 2.5f
#define CLIPPED_GAUSSIAN 1.0476f /* a Gaussian's σ over that of its part within CLIP_SIGMAS */
#define SETTLED_SHARE 0.975f     /* of the last limit; a further round would change σ by under 1% */
#define MAX_CLIP_ROUNDS 20

/* Mean and standard deviation of one or more values, with outliers clipped until they settle. */
INLINE void clipped_statistics(const float *values, int count, float *mean, float *sigma) {
    float centre = values[count / 2], limit = INFINITY;
    *mean = *sigma = 0;
    for (int round = 0; round < MAX_CLIP_ROUNDS; round++) {
        float kept = 0, sum = 0, squares = 0;
#pragma omp simd reduction(+ : kept, sum, squares)
        for (int i = 0; i < count; i++) {
            float offset = values[i] - centre, inside = fabsf(offset) <= limit ? 1.f : 0.f;
            kept += inside;
            sum += inside * offset;
            squares += inside * offset * offset;
        }
        if (kept == 0) break;
        float shift = sum / kept, spread = sqrtf(MAX(squares / kept - shift * shift, 0));
        *mean = centre += shift;
        *sigma = spread * (round ? CLIPPED_GAUSSIAN : 1);
        if (CLIP_SIGMAS * *sigma >= SETTLED_SHARE * limit) break;
        limit = CLIP_SIGMAS * *sigma;
    }
}
