/* Read small boxes of a frame, and nothing else: their background, noise and highest peak. The
 * results go to the same places in images of the frame's size. See imaging/boxes.py. */
#include "binding.h"

#include <math.h>

#include "clipping.h"
#include "hits.h"

#define MAX_SIDE 256 /* of a box */
#define MAX_TAPS 33
#define RIM 2 /* pixels of each colour along a box's edge, which are taken for empty sky */
#define MIN_SIDE (2 * RIM + 1)
#define MAX_RIM_SAMPLES (4 * RIM * MAX_SIDE)
#define SLOPE_CLIP_SIGMAS 4 /* beyond these a rim pixel is a star's; a gradient stays within 2 */

typedef struct { int left, top, right, bottom; } Box; /* `right` and `bottom` are just outside */
typedef struct { double level, noise, top; } Sky;
typedef struct { double x, y, height; } Peak;

/* The part of the box from (x0, y0) to (x1, y1) that is in the image, rounded outwards. */
INLINE Box clipped(const double *corners, int width, int height) {
    Box box = {CLAMP(floor(corners[0] + 0.5), 0, width), CLAMP(floor(corners[1] + 0.5), 0, height),
               CLAMP(floor(corners[2] + 1.5), 0, width), CLAMP(floor(corners[3] + 1.5), 0, height)};
    box.right = CLAMP(box.right, box.left, box.left + MAX_SIDE);
    box.bottom = CLAMP(box.bottom, box.top, box.top + MAX_SIDE);
    return box;
}

/* Fit a plane to the rim of `columns` × `rows` values, `step` apart each way, and subtract it from
 * them all. The rim is symmetric, so its mean and its two slopes are independent. */
INLINE Sky subtract_plane(float *values, int stride, int step, int columns, int rows) {
    float rim[MAX_RIM_SAMPLES], across[MAX_RIM_SAMPLES], down[MAX_RIM_SAMPLES], mean, sigma;
    float middle_x = (columns - 1) / 2.f, middle_y = (rows - 1) / 2.f;
    int count = 0;
    for (int y = 0; y < rows; y++)
        for (int x = 0; x < columns; x++) {
            if (x == RIM && y >= RIM && y < rows - RIM) x = columns - RIM;
            across[count] = x - middle_x, down[count] = y - middle_y;
            rim[count++] = values[(size_t)y * step * stride + x * step];
        }
    clipped_statistics(rim, count, &mean, &sigma);
    float limit = SLOPE_CLIP_SIGMAS * sigma, xv = 0, yv = 0, xx = 0, yy = 0;
#pragma omp simd reduction(+ : xv, yv, xx, yy)
    for (int n = 0; n < count; n++) {
        float value = CLAMP(rim[n] - mean, -limit, limit);
        xv += across[n] * value, yv += down[n] * value;
        xx += across[n] * across[n], yy += down[n] * down[n];
    }
    float by_x = xv / xx, by_y = yv / yy;
    if (by_x * xv + by_y * yv > 0.1f * count * sigma * sigma) { /* the slope passed for noise */
        for (int n = 0; n < count; n++) rim[n] -= by_x * across[n] + by_y * down[n];
        clipped_statistics(rim, count, &mean, &sigma);
    }
    for (int y = 0; y < rows; y++) {
        float *line = values + (size_t)y * step * stride, level = mean + by_y * (y - middle_y);
        for (int x = 0; x < columns; x++) line[x * step] -= level + by_x * (x - middle_x);
    }
    return (Sky){mean, sigma};
}

INLINE Sky read_box(RawImage image, Box box, int mosaic, float sharpest, float *residual) {
    int columns = box.right - box.left, rows = box.bottom - box.top;
    if (MIN(columns, rows) < (mosaic ? 2 : 1) * MIN_SIDE) return (Sky){0};
    size_t corner = (size_t)box.top * image.width + box.left;
    float *values = residual + corner, top = -INFINITY;
    for (int y = 0; y < rows; y++) {
        float *line = values + (size_t)y * image.width;
        read_pixels(image.pixels, image.depth, corner + (size_t)y * image.width, columns, line);
#pragma omp simd reduction(max : top)
        for (int x = 0; x < columns; x++) top = MAX(line[x], top);
    }
    Sky sky = {0};
    if (!mosaic) sky = subtract_plane(values, image.width, 1, columns, rows);
    for (int plane = 0; mosaic && plane < 4; plane++) { /* each colour has its own sky */
        int x = plane % 2, y = plane / 2;
        Sky own = subtract_plane(values + (size_t)y * image.width + x, image.width, 2,
                                 (columns - x + 1) / 2, (rows - y + 1) / 2);
        sky.level += own.level / 4, sky.noise = hypot(sky.noise, own.noise / 2);
    }
    uint8_t marks[MAX_SIDE * MAX_SIDE];
    erase_hits(values, image.width, columns, rows, sky.noise, sharpest, marks);
    return (Sky){sky.level, sky.noise, top};
}

WIDE_VECTORS static void read_boxes(RawImage image, const double (*boxes)[4], int count, int mosaic,
                                    float sharpest, float *residual, Sky *skies) {
    for (int n = 0; n < count; n++)
        skies[n] = read_box(image, clipped(boxes[n], image.width, image.height), mosaic, sharpest, residual);
}

/* Where the top of a parabola through three evenly spaced values lies, from the middle one. */
INLINE float vertex(float before, float middle, float after) {
    float curve = 2 * middle - before - after;
    return curve > 0 ? CLAMP((after - before) / (2 * curve), -0.5f, 0.5f) : 0;
}

/* Filter a box by rows into `scratch`, then by columns into `filtered`, and find its highest point. */
INLINE Peak filter_box(const float *residual, int width, int height, Box box, const float *taps,
                       int reach, float *restrict scratch, float *filtered) {
    int columns = box.right - box.left, rows = box.bottom - box.top, best_x = 0, best_y = 0;
    if (!columns || !rows) return (Peak){0};
    int padded = (columns + 7) / 8 * 8; /* whole vectors, at the price of a few pixels too many */
    if (box.left < reach || box.left + padded + reach > width) padded = 0;
    for (int y = 0; y < rows + 2 * reach; y++) {
        int row = box.top + y - reach, inside = row >= 0 && row < height;
        const float *line = residual + (size_t)(inside ? row : 0) * width + box.left;
        for (int x = 0; x < padded; x += 8) {
            Floats8 sum = {0};
            for (int k = -reach; inside && k <= reach; k++) sum += taps[reach + k] * *(const Floats8 *)(line + x + k);
            *(Floats8 *)(scratch + y * MAX_SIDE + x) = sum;
        }
        for (int x = 0; !padded && x < columns; x++) { /* at the image's edge */
            float sum = 0;
            for (int k = MAX(-reach, -box.left - x); inside && k <= MIN(reach, width - 1 - box.left - x); k++)
                sum += taps[reach + k] * line[x + k];
            scratch[y * MAX_SIDE + x] = sum;
        }
    }
    float best = -INFINITY, *out = filtered + (size_t)box.top * width + box.left;
    for (int y = 0; y < rows; y++) {
        float sums[MAX_SIDE];
        for (int x = 0; x < columns; x += 8) {
            Floats8 sum = {0};
            for (int k = 0; k <= 2 * reach; k++) sum += taps[k] * *(Floats8 *)(scratch + (y + k) * MAX_SIDE + x);
            *(Floats8 *)(sums + x) = sum;
        }
        for (int x = 0; x < columns; x++) {
            out[(size_t)y * width + x] = sums[x];
            if (sums[x] > best) best = sums[x], best_x = x, best_y = y;
        }
    }
    Peak peak = {box.left + best_x, box.top + best_y, best};
    const float *at = out + (size_t)best_y * width + best_x;
    if (best_x > 0 && best_x < columns - 1) peak.x += vertex(at[-1], *at, at[1]);
    if (best_y > 0 && best_y < rows - 1) peak.y += vertex(at[-width], *at, at[width]);
    return peak;
}

WIDE_VECTORS static void filter_boxes(const float *residual, int width, int height,
                                      const double (*boxes)[4], int count, const float *taps,
                                      int reach, float *scratch, float *filtered, Peak *peaks) {
    for (int n = 0; n < count; n++) {
        peaks[n] = filter_box(residual, width, height, clipped(boxes[n], width, height), taps, reach,
                              scratch, filtered);
        for (int earlier = 0; earlier < n; earlier++) /* boxes that overlap may share a peak */
            if (fabs(peaks[earlier].x - peaks[n].x) < 1 && fabs(peaks[earlier].y - peaks[n].y) < 1)
                peaks[n].height = 0;
    }
}

/* `skies` gets each box's level, noise and highest raw value; all 0 if too little is in the image. */
KERNEL(read_boxes) {
    IMAGE(image);
    INPUT(double, boxes, N, 4);
    NUMBER(int, mosaic, 0, 1);
    NUMBER(float, sharpest, 0, 1);
    OUTPUT(float, residual, P, Q);
    OUTPUT(double, skies, N, 3);
    read_boxes(image, boxes, SIZE(N), mosaic, sharpest, residual, skies);
    Py_RETURN_NONE;
}

/* `peaks` gets each box's x, y and height. That is 0 for a peak that an earlier box found. */
KERNEL(filter_boxes) {
    BULK_INPUT(float, residual, P, Q);
    INPUT(double, boxes, N, 4);
    INPUT(float, taps, M);
    OUTPUT(float, filtered, P, Q);
    OUTPUT(double, peaks, N, 3);
    REQUIRE(SIZE(M) % 2 && SIZE(M) <= MAX_TAPS, taps, "is not of an odd length up to 33");
    static float scratch[(MAX_SIDE + MAX_TAPS) * MAX_SIDE]; /* safe to share, as the GIL is held */
    filter_boxes(residual, SIZE(Q), SIZE(P), boxes, SIZE(N), taps, SIZE(M) / 2, scratch, filtered, peaks);
    Py_RETURN_NONE;
}

KERNEL(clear_boxes) {
    INPUT(double, boxes, N, 4);
    OUTPUT(float, image, P, Q);
    for (int n = 0; n < SIZE(N); n++) {
        Box box = clipped((double *)boxes + 4 * n, SIZE(Q), SIZE(P));
        for (int y = box.top; y < box.bottom; y++)
            memset((float *)image + (size_t)y * SIZE(Q) + box.left, 0, (box.right - box.left) * sizeof(float));
    }
    Py_RETURN_NONE;
}
