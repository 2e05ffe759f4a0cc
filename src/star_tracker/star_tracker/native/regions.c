/* Connected regions around the peaks of a filtered image. */
#include "binding.h"

#include <math.h>
#include <stdlib.h>

#define MAX_AREA 6000 /* anything larger is the Moon, a limb or a cloud */
/* An edge has a trough beside it, deeper than both this share of its height and this many σ. These
 * are chosen: shallower limits would lose stars to noise. */
#define TROUGH_SHARE 0.3f
#define TROUGH_SIGMAS 4
#define TROUGH_STEP_PX 4 /* it is sought at once and twice this distance, well within a tile */

/* Mirrors REGION in imaging/regions.py. */
typedef struct {
    double x, y, xx, xy, yy; /* centre and second moments */
    double area, height, noise, sum;
    double top_pixel, beside_top; /* the brightest unfiltered pixel, and its 4 neighbours' mean */
    double thinnest;              /* the lesser mean of two opposite neighbours */
} Region;

/* Collect in `queue` the pixels connected to `peak` that are above half its height. Returns their
 * number, or 0 if the region is too large or belongs to a higher peak. */
static int flood(const float *filtered, int width, int height, int peak, uint8_t *visited,
                 int *queue) {
    float top = filtered[peak];
    int count = 1, good = 1;
    visited[queue[0] = peak] = 1;
    for (int next = 0; next < count && good; next++) {
        int x = queue[next] % width, y = queue[next] / width;
        for (int v = MAX(y - 1, 0); v <= MIN(y + 1, height - 1); v++)
            for (int u = MAX(x - 1, 0); u <= MIN(x + 1, width - 1); u++) {
                int at = v * width + u;
                if (visited[at] || filtered[at] < top / 2) continue;
                if (filtered[at] > top || (filtered[at] == top && at < peak) || count == MAX_AREA)
                    good = 0;
                else
                    visited[queue[count++] = at] = 1;
            }
    }
    for (int i = 0; i < count; i++) visited[queue[i]] = 0;
    return good ? count : 0;
}

static Region describe(const float *filtered, const float *residual, int width, int height,
                       const int *pixels, int count) {
    int peak = pixels[0], top = peak;
    double sum = 0, x = 0, y = 0, xx = 0, xy = 0, yy = 0;
    for (int i = 0; i < count; i++) {
        int at = pixels[i];
        double dx = at % width - peak % width, dy = at / width - peak / width, value = filtered[at];
        sum += value, x += value * dx, y += value * dy;
        xx += value * dx * dx, xy += value * dx * dy, yy += value * dy * dy;
        if (residual[at] > residual[top]) top = at;
    }
    x /= sum, y /= sum;
    int u = top % width, v = top / width;
    double across = residual[top + (u ? -1 : 1)] + residual[top + (u < width - 1 ? 1 : -1)];
    double down = residual[top + (v ? -width : width)] +
                  residual[top + (v < height - 1 ? width : -width)];
    return (Region){.x = x + peak % width, .y = y + peak / width,
                    .xx = xx / sum - x * x, .xy = xy / sum - x * y, .yy = yy / sum - y * y,
                    .area = count, .height = filtered[peak], .sum = sum,
                    .top_pixel = residual[top], .beside_top = (across + down) / 4,
                    .thinnest = MIN(across, down) / 2};
}

/* Beside a star lies plain sky. Beside the edge of a limb, a roof or a lens's image circle, the
 * background is too high, and leaves a trough about as deep as the ridge is high. */
static int is_edge(const float *filtered, int width, int height, int x, int y, float noise) {
    float trough = -MAX(TROUGH_SHARE * filtered[(size_t)y * width + x], TROUGH_SIGMAS * noise);
    for (int reach = TROUGH_STEP_PX; reach <= 2 * TROUGH_STEP_PX; reach += TROUGH_STEP_PX)
        for (int v = y - reach; v <= y + reach; v += reach)
            for (int u = x - reach; u <= x + reach; u += reach)
                if (filtered[(size_t)CLAMP(v, 0, height - 1) * width + CLAMP(u, 0, width - 1)] < trough)
                    return 1;
    return 0;
}

static inline int is_peak(const float *at, int width) {
    return *at > at[-1] && *at >= at[1] && *at > at[-width] && *at >= at[width] &&
           *at > at[-width - 1] && *at > at[-width + 1] && *at >= at[width - 1] &&
           *at >= at[width + 1];
}

/* Find up to `capacity` regions whose peak is `threshold` times the noise of its tile, (rows,
 * columns). Returns their number, or −1 if there is no memory. */
WIDE_VECTORS static int find_regions(const float *filtered, const float *residual, int width,
                                     int height, const float *noise, int columns, int rows,
                                     double threshold, Region *regions, int capacity) {
    uint8_t *visited = calloc((size_t)width * height, 1);
    int queue[MAX_AREA], found = 0;
    if (!visited) return -1;
    for (int y = 1; y < height - 1; y++) {
        const float *line = filtered + (size_t)y * width;
        const float *line_noise = noise + (int64_t)y * rows / height * columns;
        for (int column = 0, left = 1, right; column < columns; column++, left = right) {
            right = CLAMP((int)((column + 1) * ((double)width / columns) + 0.5), 1, MAX(width - 1, 1));
            float limit = threshold * line_noise[column];
            int above = 0;
            for (int x = left; x < right; x++) above |= line[x] > limit;
            for (int x = left; above && x < right && found < capacity; x++) {
                if (line[x] <= limit || !is_peak(line + x, width)) continue;
                if (is_edge(filtered, width, height, x, y, line_noise[column])) continue;
                int area = flood(filtered, width, height, y * width + x, visited, queue);
                if (!area) continue;
                regions[found] = describe(filtered, residual, width, height, queue, area);
                regions[found++].noise = line_noise[column];
            }
        }
    }
    free(visited);
    return found;
}

KERNEL(find_regions) {
    BULK_INPUT(float, filtered, P, Q);
    BULK_INPUT(float, residual, P, Q);
    INPUT(float, noise, N, M);
    NUMBER(double, threshold, 0, 1e6);
    int rows = SIZE(N), columns = SIZE(M), found;
    SIZE(N) = -1; /* free for the next array */
    OUTPUT(Region, regions, N);
    REQUIRE(rows && columns, noise, "is empty");
    REQUIRE(SIZE(P) && SIZE(Q), filtered, "is empty");
    WITHOUT_GIL(found = find_regions(filtered, residual, SIZE(Q), SIZE(P), noise, columns, rows,
                                     threshold, regions, SIZE(N)));
    return found < 0 ? PyErr_NoMemory() : PyLong_FromLong(found);
}
