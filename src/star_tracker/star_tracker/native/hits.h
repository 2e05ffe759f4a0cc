/* Erase light that no optics can have drawn: hot pixels, and the tracks of charged particles.
 * imaging/defects.py has the model. */
#pragma once
#include <string.h>

#include "pixels.h"

#define HIT_SNR 4        /* noise alone passes this on one pixel in 30,000 */
#define SPILLING_SNR 20  /* from here, the seventh of a hit that leaks next door stands out too */
#define LEAST_SPILL 0.08f /* on every side; a hot pixel on a star has lit neighbours on only some */
#define SPILLED_SNR 2
#define SHARPNESS_MARGIN 0.4f /* as in imaging/regions.py */

enum { GOOD, HIT, SPILL };

/* Each marked pixel takes the mean of the good ones around it, which spares a star below it. */
INLINE void fill_marked(float *values, int stride, int columns, int rows, const uint8_t *marks) {
    for (int y = 0; y < rows; y++) {
        const uint8_t *line = marks + (size_t)y * columns;
        int any = 0;
        for (int x = 0; x < columns; x++) any |= line[x];
        for (int x = 0; any && x < columns; x++) {
            float sum = 0, count = 0;
            for (int reach = 1; line[x] && reach <= 2 && count < 2; reach++)
                for (int v = MAX(y - reach, 0); v <= MIN(y + reach, rows - 1); v++)
                    for (int u = MAX(x - reach, 0); u <= MIN(x + reach, columns - 1); u++)
                        if (!marks[(size_t)v * columns + u]) sum += values[(size_t)v * stride + u], count++;
            if (line[x]) values[(size_t)y * stride + x] = sum / MAX(count, 1);
        }
    }
}

/* `sharpest` is the least share of a pixel's light that optics put on the next. `marks` is room for
 * a byte a pixel. Returns how many pixels were hits. */
INLINE int erase_hits(float *values, int stride, int columns, int rows, float noise, float sharpest,
                      uint8_t *marks) {
    float diagonal = sharpest * sharpest / SHARPNESS_MARGIN;
    int count = 0;
    for (int y = 0; y < rows && columns > 2 && rows > 2; y++) {
        const float *at = values + (size_t)y * stride;
        int bright = 0, up = y ? -stride : stride, down = y < rows - 1 ? stride : -stride;
        for (int x = 0; x < columns; x++) bright |= at[x] > HIT_SNR * noise;
        for (int x = 0; bright && x < columns; x++, at++) {
            if (!(*at > HIT_SNR * noise)) continue;
            int left = x ? -1 : 1, right = x < columns - 1 ? 1 : -1;
            /* At the border the one neighbour may be on a star's dark side, so only a lone pixel counts. */
            int is_inside = up != down && left != right;
            float across = at[left] + at[right], along = at[up] + at[down];
            float beside = (is_inside ? MIN(across, along) : MAX(across, along)) / 2;
            float corner = MIN(at[up + left] + at[down + right], at[up + right] + at[down + left]) / 2;
            if (!(beside + noise < sharpest * *at || (is_inside && corner + 2 * noise < diagonal * *at)))
                continue;
            if (!count++) memset(marks, GOOD, (size_t)columns * rows);
            marks[(size_t)y * columns + x] = HIT;
            float least = MIN(MIN(at[left], at[right]), MIN(at[up], at[down]));
            int spills = *at > SPILLING_SNR * noise && least + 2 * noise > LEAST_SPILL * *at;
            for (int v = MAX(y - 1, 0); spills && v <= MIN(y + 1, rows - 1); v++)
                for (int u = MAX(x - 1, 0); u <= MIN(x + 1, columns - 1); u++)
                    if (values[(size_t)v * stride + u] > SPILLED_SNR * noise)
                        marks[(size_t)v * columns + u] |= SPILL;
        }
    }
    if (count) fill_marked(values, stride, columns, rows, marks);
    return count;
}
