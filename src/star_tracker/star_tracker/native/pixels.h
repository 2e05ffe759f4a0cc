/* Raw images come as uint8, uint16 or float32, told apart by `depth`, their bytes a pixel. */
#pragma once
#include <stddef.h>
#include <stdint.h>

typedef struct { const void *pixels; int depth, width, height; } RawImage;

/* If `a` is NaN these give `b`, so CLAMP always gives a number in range. */
#undef MIN
#undef MAX
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLAMP(value, low, high) MIN(MAX(value, low), high)

/* Whole-frame loops get a second build for processors with wider vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WIDE_VECTORS
#endif

typedef float Floats8 __attribute__((vector_size(32), aligned(4)));

/* So that helpers are compiled into each of those builds. */
#define INLINE static inline __attribute__((always_inline))

INLINE void read_pixels(const void *image, int depth, size_t start, int count, float *restrict out) {
    if (depth == 1)
        for (int i = 0; i < count; i++) out[i] = ((const uint8_t *)image)[start + i];
    else if (depth == 2)
        for (int i = 0; i < count; i++) out[i] = ((const uint16_t *)image)[start + i];
    else
        for (int i = 0; i < count; i++) out[i] = ((const float *)image)[start + i];
}
