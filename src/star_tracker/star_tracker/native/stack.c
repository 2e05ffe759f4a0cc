/* Resample up to four cameras, and combine them pixel by pixel. */
#include "binding.h"

#include <math.h>

enum { MEAN, MIDDLE, SIGMA_CLIP }; /* as in array/combining.py */
#define MAX_CAMERAS 4
#define PHASES 256 /* as in array/combining.py */
/* Clipping drops a value further from the median than this many σ of its camera's noise, plus this
 * share of the median, since spots differ a little from camera to camera. Tighter limits would drop
 * more of the sky's own noise and of stars' cores; wider ones would let fainter hot pixels through. */
#define CLIP_SIGMAS 3.5f
#define CLIP_LIGHT_SHARE 0.6f
#define HUGE_VALUE 1e30f   /* beyond any pixel, but finite, so that 0 times it is 0 */
#define TINY_WEIGHT 1e-12f /* so that a pixel that no camera sees gives 0, and not 0 / 0 */

typedef float Eight __attribute__((vector_size(32), aligned(4)));

/* Interpolate `image` at `count` places (x, y) over 8×8 pixels. Row n of `taps` weighs them for a
 * place n / `phases` past the fourth. Places whose pixels are not all in the image give 0. */
WIDE_VECTORS static void resample(const float *image, int width, int height,
                                  const float (*places)[2], int count, const Eight *taps,
                                  int phases, float *restrict out) {
    for (int n = 0; n < count; n++) {
        float x = places[n][0], y = places[n][1];
        out[n] = 0;
        if (!(x >= 3 && y >= 3 && x < width - 4 && y < height - 4)) continue;
        int column = x, row = y;
        const float *corner = image + (size_t)(row - 3) * width + column - 3;
        const float *down = (const float *)(taps + (int)((y - row) * phases + 0.5f));
        Eight sum = {0};
        for (int i = 0; i < 8; i++) sum += down[i] * *(const Eight *)(corner + (size_t)i * width);
        sum *= taps[(int)((x - column) * phases + 0.5f)];
        out[n] = ((sum[0] + sum[4]) + (sum[1] + sum[5])) + ((sum[2] + sum[6]) + (sum[3] + sum[7]));
    }
}

/* `layers` and `coverages` (0 to 1) hold `count` images of `size` pixels each. Where fewer cameras
 * see, the stack is dimmed until its noise is the same as elsewhere, so that a noisier border
 * makes no false stars.
 *
 * Camera n has the trust t (a relative inverse variance) and the coverage c, and so the weight w = t c.
 * 1. Where three or four cameras see, their median m is taken.
 * 2. The value is m for MIDDLE, and otherwise Σ w x / Σ w, less the clipped for SIGMA_CLIP.
 * 3. It is multiplied by Σ w / √(Σ w c · Σ t), which is 1 where every camera sees. */
WIDE_VECTORS static void combine_layers(const float *const *layers, const float *const *coverages,
                                        const float *trusts, const float *noises, int count,
                                        int size, int method, float *restrict stack) {
    /* Absent cameras repeat the first with no weight, so that the loops have a fixed length. */
    const float *layer[MAX_CAMERAS], *coverage[MAX_CAMERAS];
    float trust[MAX_CAMERAS], limit[MAX_CAMERAS], all_trust = 0;
    for (int n = 0; n < MAX_CAMERAS; n++) {
        int k = n < count ? n : 0;
        layer[n] = layers[k], coverage[n] = coverages[k], limit[n] = CLIP_SIGMAS * noises[k];
        all_trust += trust[n] = n < count ? trusts[k] : 0;
    }
    float clipping = method == SIGMA_CLIP, by_rank = method == MIDDLE;
#pragma omp simd
    for (int at = 0; at < size; at++) {
        float seen = 0, sum = 0, highest = -HUGE_VALUE, lowest = HUGE_VALUE;
        float weights = 0, variance = TINY_WEIGHT;
#pragma GCC unroll 4
        for (int n = 0; n < MAX_CAMERAS; n++) {
            float value = layer[n][at], weight = trust[n] * coverage[n][at], on = weight > 0;
            float high = weight > 0 ? value : -HUGE_VALUE, low = weight > 0 ? value : HUGE_VALUE;
            seen += on, sum += on * value, weights += weight, variance += weight * coverage[n][at];
            highest = MAX(highest, high), lowest = MIN(lowest, low);
        }
        /* Of four values or fewer, the mean without the highest and lowest is the median. */
        float ranked = seen > 2, middle = (sum - ranked * (highest + lowest)) / (seen > 3 ? 2 : 1);
        float slack = clipping * ranked > 0 ? CLIP_LIGHT_SHARE * fabsf(middle) : HUGE_VALUE;
        float kept = TINY_WEIGHT, total = 0;
#pragma GCC unroll 4
        for (int n = 0; n < MAX_CAMERAS; n++) {
            float value = layer[n][at], weight = trust[n] * coverage[n][at];
            weight = fabsf(value - middle) <= slack + limit[n] ? weight : 0;
            kept += weight, total += weight * value;
        }
        float mean = total / kept;
        stack[at] = (by_rank * ranked > 0 ? middle : mean) * weights / sqrtf(variance * all_trust);
    }
}

KERNEL(resample) {
    BULK_INPUT(float, image, P, Q);
    BULK_INPUT(float, places, N, M, 2);
    INPUT(float, taps, PHASES + 1, 8);
    OUTPUT(float, out, N, M);
    WITHOUT_GIL(resample(image, SIZE(Q), SIZE(P), places, SIZE(N) * SIZE(M), taps, PHASES, out));
    Py_RETURN_NONE;
}

KERNEL(combine_layers) {
    INPUT(float, trusts, N);
    INPUT(float, noises, N);
    NUMBER(int, method, MEAN, SIGMA_CLIP);
    OUTPUT(float, stack, P, Q);
    REQUIRE(SIZE(N) >= 1 && SIZE(N) <= MAX_CAMERAS, trusts, "is not of one to four cameras");
    const float *layers[MAX_CAMERAS], *coverages[MAX_CAMERAS];
    for (int n = 0; n < SIZE(N); n++) {
        BULK_INPUT(float, layer, P, Q);
        BULK_INPUT(float, coverage, P, Q);
        layers[n] = layer, coverages[n] = coverage;
    }
    WITHOUT_GIL(combine_layers(layers, coverages, trusts, noises, SIZE(N), SIZE(P) * SIZE(Q), method,
                               stack));
    Py_RETURN_NONE;
}
