/* The background: its level and noise by tile, and the image with it taken away. */
#include "binding.h"

#include <math.h>
#include <stdlib.h>

#include "clipping.h"
#include "hits.h"

#define MAX_TILE_SAMPLES 16384 /* 64 kB of stack; they give a tile's σ to under 1% */

/* Fill `means` and `sigmas`, (rows, columns) each, from every `row_step`th row of equal tiles. */
WIDE_VECTORS static void tile_statistics(const void *image, int depth, int width, int height,
                                         int columns, int rows, int row_step, float *means,
                                         float *sigmas) {
    float values[MAX_TILE_SAMPLES];
    for (int row = 0; row < rows; row++)
        for (int column = 0; column < columns; column++) {
            int left = (int64_t)column * width / columns, top = (int64_t)row * height / rows;
            int span = MIN((int64_t)(column + 1) * width / columns - left, MAX_TILE_SAMPLES);
            int bottom = (int64_t)(row + 1) * height / rows, count = 0;
            for (int y = MIN(top + row_step / 2, bottom - 1);
                 y < bottom && count + span <= MAX_TILE_SAMPLES; y += row_step, count += span)
                read_pixels(image, depth, (size_t)y * width + left, span, values + count);
            clipped_statistics(values, count, means++, sigmas++);
        }
}

/* Which of `tiles` lies before pixel `at` of `size`, and the share of the way to the next one's
 * centre. Past the outer centres the share leaves 0 to 1, which carries the slope on. */
INLINE int tile_before(int at, int size, int tiles, float *share) {
    float place = (at + 0.5f) * tiles / size - 0.5f;
    int tile = CLAMP((int)place, 0, MAX(tiles - 2, 0));
    *share = place - tile;
    return tile;
}

/* Interpolate one row of tiles' levels to every column. */
INLINE void stretch(const float *levels, int columns, int width, float *restrict line) {
    for (int x = 0; x < width; x++) {
        float share;
        int left = tile_before(x, width, columns, &share);
        line[x] = levels[left] + share * (levels[left + (columns > 1)] - levels[left]);
    }
}

/* Write image − level to `residual`, interpolating `levels` (rows, columns) between the tiles'
 * centres. `lines` is room for (2, width). Also sum the residual, clipped to ±`limit`, along each
 * row and each column. */
WIDE_VECTORS static void subtract_levels(const void *image, int depth, int width, int height,
                                         const float *levels, int columns, int rows, float *lines,
                                         double limit, float *restrict residual,
                                         float *restrict row_sums, float *restrict column_sums) {
    float high = limit, low = -limit, *above = lines, *below = lines + width;
    stretch(levels, columns, width, below);
    for (int y = 0, row = -1; y < height; y++, residual += width) {
        float share, sum = 0;
        if (tile_before(y, height, rows, &share) > row) {
            float *spare = above;
            above = below, below = spare, row++;
            stretch(levels + (row + (rows > 1)) * columns, columns, width, below);
        }
        read_pixels(image, depth, (size_t)y * width, width, residual);
#pragma omp simd reduction(+ : sum)
        for (int x = 0; x < width; x++) {
            float value = residual[x] - (above[x] + share * (below[x] - above[x]));
            residual[x] = value;
            value = value < low ? low : value;
            value = value > high ? high : value;
            column_sums[x] += value;
            sum += value;
        }
        row_sums[y] = sum;
    }
}

KERNEL(tile_statistics) {
    IMAGE(image);
    NUMBER(int, row_step, 1, 1e6);
    OUTPUT(float, means, N, M);
    OUTPUT(float, sigmas, N, M);
    REQUIRE(SIZE(N) <= image.height && SIZE(M) <= image.width, means, "has more tiles than pixels");
    WITHOUT_GIL(tile_statistics(image.pixels, image.depth, image.width, image.height, SIZE(M),
                                SIZE(N), row_step, means, sigmas));
    Py_RETURN_NONE;
}

KERNEL(subtract_levels) {
    IMAGE(image);
    INPUT(float, levels, N, M);
    NUMBER(double, limit, 0, 1e30);
    OUTPUT(float, residual, P, Q);
    OUTPUT(float, row_sums, P);
    OUTPUT(float, column_sums, Q);
    REQUIRE(SIZE(N) && SIZE(M), levels, "is empty");
    REQUIRE(SIZE(N) <= image.height && SIZE(M) <= image.width, levels, "has more tiles than pixels");
    float *lines = malloc(2 * sizeof(float) * image.width);
    if (!lines) return PyErr_NoMemory();
    WITHOUT_GIL(subtract_levels(image.pixels, image.depth, image.width, image.height, levels,
                                SIZE(M), SIZE(N), lines, limit, residual, row_sums, column_sums));
    free(lines);
    Py_RETURN_NONE;
}

WIDE_VECTORS static void erase_all_hits(float *image, int width, int height, float noise,
                                        float sharpest, uint8_t *marks) {
    erase_hits(image, width, width, height, noise, sharpest, marks);
}

KERNEL(erase_hits) {
    NUMBER(float, noise, 0, 1e30);
    NUMBER(float, sharpest, 0, 1);
    OUTPUT(float, image, P, Q);
    uint8_t *marks = malloc((size_t)SIZE(P) * SIZE(Q) + 1);
    if (!marks) return PyErr_NoMemory();
    WITHOUT_GIL(erase_all_hits(image, SIZE(Q), SIZE(P), noise, sharpest, marks));
    free(marks);
    Py_RETURN_NONE;
}
