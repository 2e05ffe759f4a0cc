/* Look up triangles of detections in the pattern index, and score each hit by the stars around. */
#include "binding.h"

#include <math.h>
#include <string.h>

#define SHAPE_BINS 256 /* as in catalogue/index.py */
#define VOXELS 64
#define PARTNERS 11  /* brighter detections that each one forms triangles with */
#define WITNESSES 10 /* other detections asked to confirm a hit */
#define MAX_DETECTIONS 256
#define CONVINCING 30 /* a score that ends the search */

typedef struct { double x, y, z; } Vector;

/* Mirrors HIT in identification/triangles.py. */
typedef struct {
    double score, scale, candidates;
    int32_t detections[3], stars[3];
} Hit;

typedef struct {
    const Vector *stars, *rays;
    const uint16_t (*triangles)[3];
    const int32_t *shape_starts, *voxel_stars, *voxel_starts;
    const double *errors;
    double scale_tolerance, slack;
    int depth; /* the faintest catalogue star worth considering */
    int witnesses[WITNESSES], witness_count;
} Search;

static inline double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static inline Vector mix(double p, Vector a, double q, Vector b) {
    return (Vector){p * a.x + q * b.x, p * a.y + q * b.y, p * a.z + q * b.z};
}
static inline double distance(Vector a, Vector b) {
    Vector offset = mix(1, a, -1, b);
    return sqrt(dot(offset, offset));
}
static inline Vector unit(Vector a) { return mix(1 / sqrt(dot(a, a)), a, 0, a); }
/* The ray of the same pixel in a camera whose focal length is `scale` times shorter. */
static inline Vector zoom(Vector a, double scale) {
    return unit((Vector){a.x * scale, a.y * scale, a.z});
}

/* Axes fixed to a triangle. The last points to corner c's side, so mirror images match too. */
static inline void triangle_axes(Vector a, Vector b, Vector c, Vector axes[3]) {
    Vector p = axes[0] = unit(mix(1, a, 1, b)), q = axes[1] = unit(mix(1, a, -1, b));
    Vector normal = {p.y * q.z - p.z * q.y, p.z * q.x - p.x * q.z, p.x * q.y - p.y * q.x};
    axes[2] = mix(dot(normal, c) < 0 ? -1 : 1, normal, 0, normal);
}

static inline int voxel(double coordinate) {
    return CLAMP((int)((coordinate + 1) * (VOXELS / 2)), 0, VOXELS - 1);
}

/* The brightest star within `radius` of a direction, or `depth` if there is none. */
static inline int brightest_near(const Search *s, Vector at, double radius) {
    int best = s->depth;
    for (int i = voxel(at.x - radius); i <= voxel(at.x + radius); i++)
        for (int j = voxel(at.y - radius); j <= voxel(at.y + radius); j++)
            for (int k = voxel(at.z - radius); k <= voxel(at.z + radius); k++) {
                const int32_t *start = s->voxel_starts + (i * VOXELS + j) * VOXELS + k;
                for (int n = start[0]; n < start[1] && s->voxel_stars[n] < best; n++) {
                    Vector offset = mix(1, at, -1, s->stars[s->voxel_stars[n]]);
                    if (dot(offset, offset) < radius * radius) best = s->voxel_stars[n];
                }
            }
    return best;
}

/* Log-likelihood ratio of the witnesses, if these detections are these stars against chance. */
static double score_hit(const Search *s, const int *corner, const uint16_t *star, double scale,
                        double size, double error) {
    Vector image[3], sky[3];
    triangle_axes(zoom(s->rays[corner[0]], scale), zoom(s->rays[corner[1]], scale),
                  zoom(s->rays[corner[2]], scale), image);
    triangle_axes(s->stars[star[0]], s->stars[star[1]], s->stars[star[2]], sky);
    int used[WITNESSES + 3] = {star[0], star[1], star[2]}, used_count = 3;
    int faintest = MAX(star[0], MAX(star[1], star[2]));
    double odds = 1;
    for (int n = 0; n < s->witness_count; n++) {
        Vector ray = zoom(s->rays[s->witnesses[n]], scale);
        Vector at = mix(1, mix(dot(ray, image[0]), sky[0], dot(ray, image[1]), sky[1]),
                        dot(ray, image[2]), sky[2]);
        double reach = distance(ray, image[0]) / size;
        double radius = scale * (s->errors[s->witnesses[n]] + error * (0.5 + reach));
        int found = radius < 0.05 ? brightest_near(s, at, radius) : s->depth;
        for (int i = 0; i < used_count; i++)
            if (used[i] == found) found = s->depth;
        if (found < s->depth) {
            used[used_count++] = found;
            odds *= 0.5 + 0.5 / (2.0 * MAX(found, faintest) * radius * radius / 4);
        } else
            odds *= 0.5;
        if (odds < 0.02) break;
    }
    return log(odds);
}

/* The first triangle from `at` to `end`, which are sorted by size, that is at least this large. */
static int first_as_large(const Search *s, int at, int end, double size) {
    while (at < end) {
        int middle = (at + end) / 2;
        const uint16_t *star = s->triangles[middle];
        if (distance(s->stars[star[0]], s->stars[star[1]]) < size) at = middle + 1;
        else end = middle;
    }
    return at;
}

/* Try every indexed triangle of this shape and size; corner[i] lies opposite side[i]. */
static void look_up(const Search *s, const int *corner, const double *side, double error, Hit *best) {
    double margin = error / side[2], ratio[2] = {side[0] / side[2], side[1] / side[2]};
    double smallest = (side[2] - error) / (1 + s->scale_tolerance);
    double largest = (side[2] + error) * (1 + s->scale_tolerance);
    int low[2], high[2];
    for (int i = 0; i < 2; i++) {
        low[i] = CLAMP((int)((ratio[i] - margin) * SHAPE_BINS), 0, SHAPE_BINS - 1);
        high[i] = CLAMP((int)((ratio[i] + margin) * SHAPE_BINS), 0, SHAPE_BINS - 1);
    }
    for (int i = low[0]; i <= high[0]; i++)
        for (int j = low[1]; j <= high[1]; j++) {
            int at = s->shape_starts[i * SHAPE_BINS + j], end = s->shape_starts[i * SHAPE_BINS + j + 1];
            for (at = first_as_large(s, at, end, smallest); at < end; at++) {
                const uint16_t *star = s->triangles[at];
                Vector a = s->stars[star[0]], b = s->stars[star[1]];
                double size = distance(a, b);
                if (size > largest) break;
                if (MAX(star[0], MAX(star[1], star[2])) >= s->depth) continue;
                Vector c = s->stars[star[2]];
                if (fabs(distance(b, c) - ratio[0] * size) > margin * size ||
                    fabs(distance(a, c) - ratio[1] * size) > margin * size)
                    continue;
                double scale = s->scale_tolerance ? size / side[2] : 1;
                if (s->scale_tolerance) /* away from the axis, angles grow slower than the scale */
                    scale *= size / distance(zoom(s->rays[corner[0]], scale),
                                             zoom(s->rays[corner[1]], scale));
                double score = score_hit(s, corner, star, scale, size, error);
                best->candidates++;
                if (score > best->score)
                    *best = (Hit){score, scale, best->candidates, {corner[0], corner[1], corner[2]},
                                  {star[0], star[1], star[2]}};
            }
        }
}

/* Up to `wanted` of the first `count` detections, the nearest to `at`, leaving out `skip`. */
static int nearest(const Vector *rays, int count, Vector at, const int skip[3], int wanted,
                   int *found) {
    double closeness[MAX_DETECTIONS];
    int kept = 0;
    for (int n = 0; n < count; n++) {
        if (n == skip[0] || n == skip[1] || n == skip[2]) continue;
        closeness[n] = dot(rays[n], at);
        int place = kept < wanted ? kept++ : wanted;
        for (; place && closeness[found[place - 1]] < closeness[n]; place--)
            if (place < wanted) found[place] = found[place - 1];
        if (place < wanted) found[place] = n;
    }
    return kept;
}

static void try_triangle(Search *s, const int corner[3], int count, Hit *best) {
    static const int orders[6][3] = {{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}};
    Vector a = s->rays[corner[0]], b = s->rays[corner[1]], c = s->rays[corner[2]];
    double side[3] = {distance(b, c), distance(a, c), distance(a, b)};
    double size = MAX(side[0], MAX(side[1], side[2])), error = s->slack * size;
    error += MAX(s->errors[corner[0]], MAX(s->errors[corner[1]], s->errors[corner[2]]));
    if (error > 0.05 * size || MIN(side[0], MIN(side[1], side[2])) < 3 * error) return;
    s->witness_count = nearest(s->rays, count, mix(1, mix(1, a, 1, b), 1, c), corner, WITNESSES,
                               s->witnesses);
    for (int n = 0; n < 6; n++) { /* sides that are nearly equal may be filed in either order */
        const int *o = orders[n];
        if (side[o[0]] > side[o[1]] + error || side[o[1]] > side[o[2]] + error) continue;
        look_up(s, (int[]){corner[o[0]], corner[o[1]], corner[o[2]]},
                (double[]){side[o[0]], side[o[1]], side[o[2]]}, error, best);
    }
}

/* Search the triangles whose faintest corner is detection `first` to `last` − 1, and leave the best
 * hit in `best`. `errors` bounds each ray's error in radians, and `slack` the lens's, as a share of
 * a triangle's size. The sky has about `stars_per_detection` stars for each one in the field. */
static int search_triangles(const Vector *stars, int star_count, const uint16_t (*triangles)[3],
                     const int32_t *shape_starts, const int32_t *voxel_stars,
                     const int32_t *voxel_starts, const Vector *rays, const double *errors,
                     int count, int first, int last, double scale_tolerance, double slack,
                     double stars_per_detection, double max_candidates, Hit *best) {
    Search s = {stars, rays, triangles, shape_starts, voxel_stars, voxel_starts, errors,
                scale_tolerance, slack};
    count = MIN(count, MAX_DETECTIONS);
    for (int faintest = first; faintest < MIN(last, count); faintest++) {
        int partner[PARTNERS], pool = MIN(count, faintest + 12);
        int partners = nearest(rays, faintest, rays[faintest], (int[]){-1, -1, -1}, PARTNERS, partner);
        s.depth = MIN(stars_per_detection * pool, star_count);
        for (int j = 1; j < partners; j++)
            for (int i = 0; i < j; i++) {
                try_triangle(&s, (int[]){faintest, partner[i], partner[j]}, pool, best);
                if (best->score > CONVINCING || best->candidates > max_candidates) return 0;
            }
    }
    return 0;
}

KERNEL(search_triangles) {
    BULK_INPUT(double, stars, M, 3);
    BULK_INPUT(uint16_t, triangles, P, 3);
    BULK_INPUT(int32_t, shape_starts, SHAPE_BINS * SHAPE_BINS + 1);
    BULK_INPUT(int32_t, voxel_stars, M);
    BULK_INPUT(int32_t, voxel_starts, VOXELS * VOXELS * VOXELS + 1);
    INPUT(double, rays, N, 3);
    INPUT(double, errors, N);
    NUMBER(int, first, 0, MAX_DETECTIONS);
    NUMBER(int, last, 0, MAX_DETECTIONS);
    NUMBER(double, scale_tolerance, 0, 1e3);
    NUMBER(double, slack, 0, 1);
    NUMBER(double, stars_per_detection, 0, 1e30);
    NUMBER(double, max_candidates, 0, 1e30);
    OUTPUT(Hit, best, 1);
    WITHOUT_GIL(search_triangles(stars, SIZE(M), triangles, shape_starts, voxel_stars, voxel_starts,
                                 rays, errors, SIZE(N), first, last, scale_tolerance, slack,
                                 stars_per_detection, max_candidates, best));
    Py_RETURN_NONE;
}
