/* The two halves of learning a spot: from its table to pictures of stars, and back. Each star has
 * a picture of its own. imaging/spot_fit.py has the method. */
#include "binding.h"

#include <string.h>

#include "stamp.h"

#define SHORT_CELLS 12 /* of a path; from here it is quicker to sum along rows */

/* Each star's light out to the stamp's radius from its path, and zero beyond. */
WIDE_VECTORS static void draw_stamped_stars(const Star *stars, int count, const float *tables,
                                            Stamp *stamp, float *pictures, int rows, int columns) {
    memset(pictures, 0, sizeof(float) * count * rows * columns);
    for (int n = 0; n < count; n++) {
        if (!can_be_fitted(stars + n)) continue;
        Shape s = shape_of(stars[n].value);
        float *picture = pictures + (size_t)n * rows * columns;
        choose_table(stamp, tables, n);
        follow_path(stamp, s);
        for (int y = 0; y < rows; y++)
            for (int x = 0; x < columns; x++) {
                float u = (x - s.x) * s.cos + (y - s.y) * s.sin;
                float v = (y - s.y) * s.cos - (x - s.x) * s.sin - s.curve * u * u;
                float past = MAX(fabsf(u) - s.length / 2, 0);
                if (v * v + past * past < stamp->radius * stamp->radius)
                    picture[y * columns + x] = s.flux * share_at(s, stamp, x, y).light;
            }
    }
}

/* Share a value among the four cells around a place on a patch, if it has them all. */
INLINE void spread(float *patch, int side, float column, float row, float value) {
    if (!(column >= 0 && row >= 0 && column < side - 1 && row < side - 1)) return;
    float right = column - (int)column, down = row - (int)row;
    float *at = patch + (int)row * side + (int)column;
    at[0] += value * (1 - right) * (1 - down), at[1] += value * right * (1 - down);
    at[side] += value * (1 - right) * down, at[side + 1] += value * right * down;
}

/* The transpose of drawing: each pixel goes to every offset that it had from the moving star, by
 * the share of the exposure that it spent there. A short path takes a few places along it. */
INLINE void back_project_short(const float *picture, int rows, int columns, Shape s, float step,
                               float *patch, int side) {
    int nodes = CLAMP(ceilf(s.length / step), 1, SHORT_CELLS);
    float middle = 0.5f * (side - 1);
    for (int node = 0; node < nodes; node++) {
        float t = s.length * ((node + 0.5f) / nodes - 0.5f);
        for (int y = 0; y < rows; y++)
            for (int x = 0; x < columns; x++)
                spread(patch, side, middle + (x - s.x + t * s.cos) / step,
                       middle + (y - s.y + t * s.sin) / step, picture[y * columns + x] / nodes);
    }
}

/* On the path's own axes, a pixel's share starts at one cell of a row and stops at another. So mark
 * those two, sum along the rows, and turn the result. */
INLINE void back_project_long(const float *picture, int rows, int columns, Shape s, float step,
                              float *patch, int side) {
    float marks[MAX_SIDE * MAX_SIDE] = {0}, middle = 0.5f * (side - 1);
    for (int y = 0; y < rows; y++)
        for (int x = 0; x < columns; x++) {
            float value = picture[y * columns + x] * step / s.length;
            if (value == 0) continue;
            float u = (x - s.x) * s.cos + (y - s.y) * s.sin;
            float row = middle + ((y - s.y) * s.cos - (x - s.x) * s.sin - s.curve * u * u) / step;
            for (int sign = 1; sign >= -1; sign -= 2) { /* cell i stands for i − ½ to i + ½ */
                float column = middle + 0.5f + (u - sign * s.length / 2) / step;
                spread(marks, side, MAX(column, 0), row, sign * value);
            }
        }
    for (int row = 0; row < side; row++) {
        float sum = 0, v = row - middle;
        for (int column = 0; column < side - 2; column++) {
            float u = column - middle;
            sum += marks[row * side + column];
            spread(patch, side, middle + u * s.cos - v * s.sin, middle + u * s.sin + v * s.cos, sum);
        }
    }
}

WIDE_VECTORS static void back_project(const float *pictures, int rows, int columns, const Star *stars,
                                      int count, float step, float *patches, int side) {
    memset(patches, 0, sizeof(float) * count * side * side);
    for (int n = 0; n < count; n++) {
        if (!can_be_fitted(stars + n)) continue;
        const float *picture = pictures + (size_t)n * rows * columns;
        float *patch = patches + (size_t)n * side * side;
        Shape s = shape_of(stars[n].value);
        if (s.length > SHORT_CELLS * step) back_project_long(picture, rows, columns, s, step, patch, side);
        else back_project_short(picture, rows, columns, s, step, patch, side);
    }
}

KERNEL(draw_stamped_stars) {
    BULK_INPUT(Star, stars, N);
    STAMPS(tables, stamp);
    OUTPUT(float, pictures, N, P, Q);
    WITHOUT_GIL(draw_stamped_stars(stars, SIZE(N), tables, &stamp, pictures, SIZE(P), SIZE(Q)));
    Py_RETURN_NONE;
}

KERNEL(back_project) {
    BULK_INPUT(float, pictures, N, P, Q);
    BULK_INPUT(Star, stars, N);
    NUMBER(float, step, 0.01, 100);
    OUTPUT(float, patches, N, M, M);
    REQUIRE(SIZE(M) <= MAX_SIDE, patches, "has the wrong shape");
    WITHOUT_GIL(back_project(pictures, SIZE(P), SIZE(Q), stars, SIZE(N), step, patches, SIZE(M)));
    Py_RETURN_NONE;
}
