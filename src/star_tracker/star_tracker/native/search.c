/* Look up triangles of detections in the pattern index, and score each candidate by the stars
 * around it. identification/triangles.py gives the method, and catalogue/index.py the index.
 *
 * The index comes from a file, so every number read from it is bounded before it is an address. */
#include "binding.h"

#include <math.h>
#include <string.h>

/* The index's layout, as in catalogue/index.py. */
#define SHAPE_BINS 256
#define GRIDS 6
#define SLOTS 8
#define FACES 6
#define FACE_HALF_WIDTH 0.70710678f /* √½ */
#define STEPS_PER_UNIT 32767.5f     /* coordinates from −1 to 1 fill 16 bits */
static const int GRID_WIDTHS[GRIDS] = {96, 64, 48, 32, 24, 16};
static const float GRID_REACHES_RAD[GRIDS] = {0.002f, 0.004f, 0.008f, 0.016f, 0.032f, 0.05f};

/* Brighter detections that each one forms triangles with. The index has 8 to 18 for each star;
 * more here get past more false stars, at a cost that grows as the square. */
#define PARTNERS 11
/* Detections asked to confirm a candidate. Those further off are placed too poorly to add much. */
#define WITNESSES 10
/* Witnesses may be this many places fainter than a triangle's faintest corner, so that even the
 * first triangle has all of its own. */
#define FAINTER_WITNESSES (WITNESSES + 2)
#define MAX_DETECTIONS 512 /* sizes buffers; fainter detections are left out */
/* A triangle is passed over if its error is more than this share of its size, or if a side is
 * shorter than so many errors: it would fit too much of the index, and place no witness. */
#define MAX_RELATIVE_ERROR 0.05f
#define MIN_SIDE_ERRORS 3
/* A triangle's error shifts what is at its middle by about half of itself, as a mean of corners. */
#define MIDDLE_ERROR_SHARE 0.5f
/* The prior that a witness is a catalogue star, and that it is not: no preference. */
#define WITNESS_PRIOR 0.5
/* Chance finds stars as bright as this many times a star's rank: a margin for rich parts of the sky. */
#define CROWDING 2.0
/* A candidate is dropped at these odds, which six misses in a row reach. */
#define HOPELESS_ODDS 0.02
/* The same three for a crowd, where one detection in ten is a star: witnesses enough to hold a dozen
 * stars, and odds that 18 misses in a row reach. That drops one true candidate in seven, but there
 * are many, and each false one costs half of what it would at the odds above. */
#define CROWD_WITNESSES 128
#define CROWD_WITNESS_PRIOR 0.1
#define CROWD_HOPELESS_ODDS 0.16
#define MAX_FOUND 24 /* witnesses that count for one candidate: twice as many as are expected */
/* Log odds that end the search: e³⁰ is far above the number of candidates in any search. */
#define CONVINCING 30
/* Candidates that are scored together, so that the arithmetic runs in vectors and the reads from
 * memory overlap. A batch fits the first-level cache. */
#define BATCH 64
/* A unit of work is one witness looked for. Reading a triangle's stars, or the star near a witness,
 * waits on memory and takes about as long as this many. */
#define WORK_PER_READ 3

typedef struct { float x, y, z; } Vector;
typedef struct { float x[BATCH], y[BATCH], z[BATCH]; } Vectors;
typedef uint16_t Slots __attribute__((vector_size(2 * SLOTS), aligned(2)));
typedef uint8_t SlotFlags __attribute__((vector_size(SLOTS)));

/* Mirrors _HIT in identification/triangles.py. */
typedef struct {
    double score, scale, candidates, work;
    int32_t detections[3], stars[3];
    int32_t witnesses[MAX_FOUND], witness_stars[MAX_FOUND]; /* those that found a star */
    int64_t witness_count;
} Hit;

typedef struct {
    const double (*stars)[3];
    const uint16_t (*triangles)[3];
    const int32_t *shape_starts;
    const Slots (*cell_places)[2];
    const int32_t (*cell_stars)[SLOTS];
    int star_count, triangle_count;
} Index;

/* Three detections. corner[i] lies opposite side[i], and the sides ascend to within `error`. */
typedef struct {
    int corner[3];
    float side[3], error;
} Triangle;

/* Catalogue triangles that one triangle of detections may be. */
typedef struct {
    int count;
    Vectors corners[3];
    float size[BATCH], scale[BATCH];
    Vectors image_axes[3], sky_axes[3];
    int32_t stars[BATCH][3 + MAX_FOUND]; /* the corners, then the witnesses' stars so far */
    int32_t finders[BATCH][3 + MAX_FOUND]; /* the witness that found each of those stars */
    int star_count[BATCH];
    double odds[BATCH];
} Candidates;

/* Where each candidate puts one witness: on a face of the cube, along its two axes and its normal. */
typedef struct {
    float u[BATCH], v[BATCH], w[BATCH], radius[BATCH];
    int32_t axis[BATCH], cell[BATCH];
    int32_t low_u[BATCH], low_v[BATCH], width[BATCH]; /* a box around it, in steps */
} Places;

typedef struct {
    Index index;
    Vector rays[MAX_DETECTIONS];
    const double *errors;
    float scale_tolerance, slack;
    int depth; /* the faintest catalogue star worth considering */
    int witnesses[CROWD_WITNESSES], witness_count;
    double witness_prior, hopeless_odds;
    Candidates *batch;
    Hit *best;
} Search;

INLINE Vector get(const Vectors *from, int n) { return (Vector){from->x[n], from->y[n], from->z[n]}; }
INLINE void put(Vectors *into, int n, Vector a) { into->x[n] = a.x, into->y[n] = a.y, into->z[n] = a.z; }
INLINE float dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vector times(float p, Vector a) { return (Vector){p * a.x, p * a.y, p * a.z}; }
INLINE Vector plus(Vector a, Vector b) { return (Vector){a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Vector minus(Vector a, Vector b) { return (Vector){a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE float distance(Vector a, Vector b) { return sqrtf(dot(minus(a, b), minus(a, b))); }
INLINE Vector unit(Vector a) { return times(1 / sqrtf(dot(a, a)), a); }
/* The ray of the same pixel in a camera whose focal length is `scale` times shorter. */
INLINE Vector zoom(Vector a, float scale) { return unit((Vector){a.x * scale, a.y * scale, a.z}); }

INLINE Vector star_vector(const Index *index, int star) {
    const double *vector = index->stars[MIN(star, index->star_count - 1)];
    return (Vector){vector[0], vector[1], vector[2]};
}

/* Axes fixed to a triangle. The last points to corner c's side, so mirror images match too. */
INLINE void put_axes(Vectors axes[3], int n, Vector a, Vector b, Vector c) {
    Vector p = unit(plus(a, b)), q = unit(minus(a, b));
    Vector normal = {p.y * q.z - p.z * q.y, p.z * q.x - p.x * q.z, p.x * q.y - p.y * q.x};
    put(axes, n, p), put(axes + 1, n, q);
    put(axes + 2, n, times(dot(normal, minus(c, a)) < 0 ? -1 : 1, normal));
}

/* The scale and the rotation that take the triangle to each candidate. */
INLINE void align(const Search *s, const Triangle *triangle, Candidates *restrict all) {
    const int *corner = triangle->corner;
    Vector a = s->rays[corner[0]], b = s->rays[corner[1]], c = s->rays[corner[2]];
    float side = triangle->side[2], freedom = s->scale_tolerance > 0;
    for (int n = 0; n < all->count; n++) {
        float scale = all->size[n] / side;
        /* Away from the axis, angles grow slower than the scale. */
        scale *= all->size[n] / distance(zoom(a, scale), zoom(b, scale));
        all->scale[n] = scale = freedom > 0 ? scale : 1;
        put_axes(all->image_axes, n, zoom(a, scale), zoom(b, scale), zoom(c, scale));
        put_axes(all->sky_axes, n, get(all->corners, n), get(all->corners + 1, n),
                 get(all->corners + 2, n));
    }
}

/* Where each candidate puts the witness, and how far from there its star may be. */
INLINE void place_witness(const Search *s, const Triangle *triangle, int witness,
                          const Candidates *all, Places *restrict places) {
    Vector seen = s->rays[witness];
    float own_error = s->errors[witness], error = triangle->error;
    for (int n = 0; n < all->count; n++) {
        Vector ray = zoom(seen, all->scale[n]), at = {0, 0, 0};
#pragma GCC unroll 3
        for (int i = 0; i < 3; i++)
            at = plus(at, times(dot(ray, get(all->image_axes + i, n)), get(all->sky_axes + i, n)));
        float lever = distance(ray, get(all->image_axes, n)) / all->size[n];
        float radius = all->scale[n] * (own_error + error * (MIDDLE_ERROR_SHARE + lever));
        radius = MAX(radius, 2 / STEPS_PER_UNIT); /* well above the rounding of the cells */
        places->radius[n] = radius < GRID_REACHES_RAD[GRIDS - 1] ? radius : 0;

        float x = fabsf(at.x), y = fabsf(at.y), z = fabsf(at.z);
        int on_x = x >= MAX(y, z), on_y = y >= z;
        float u = on_y ? at.z : at.x, v = on_y ? at.x : at.y, w = on_y ? at.y : at.z;
        u = on_x ? at.y : u, v = on_x ? at.z : v, w = on_x ? at.x : w;
        places->u[n] = CLAMP(u, -FACE_HALF_WIDTH, FACE_HALF_WIDTH);
        places->v[n] = CLAMP(v, -FACE_HALF_WIDTH, FACE_HALF_WIDTH);
        places->w[n] = w, places->axis[n] = on_x ? 0 : on_y ? 1 : 2;
    }
}

INLINE int cell_along(float coordinate, int width) {
    int cell = (coordinate + FACE_HALF_WIDTH) * (0.5f / FACE_HALF_WIDTH) * width;
    return MIN(cell, width - 1);
}

/* Each place's cell, in the finest grid that reaches as far as its radius, and its box. */
INLINE void find_cells(Places *places, int count) {
    for (int n = 0; n < count; n++) {
        float u = places->u[n], v = places->v[n], radius = places->radius[n];
        int width = GRID_WIDTHS[0], first_cell = 0;
#pragma GCC unroll 8
        for (int finer = 0; finer < GRIDS - 1; finer++) {
            int too_fine = -(radius > GRID_REACHES_RAD[finer]); /* all bits, or none */
            first_cell += too_fine & FACES * GRID_WIDTHS[finer] * GRID_WIDTHS[finer];
            width += too_fine & (GRID_WIDTHS[finer + 1] - GRID_WIDTHS[finer]);
        }
        int face = 2 * places->axis[n] + (places->w[n] < 0);
        places->cell[n] =
            first_cell + (face * width + cell_along(u, width)) * width + cell_along(v, width);
        places->low_u[n] = (u + 1 - radius) * STEPS_PER_UNIT;
        places->low_v[n] = (v + 1 - radius) * STEPS_PER_UNIT;
        places->width[n] = 2 * radius * STEPS_PER_UNIT + 1;
    }
}

/* A bit for each of the cell's stars that is in the box around place n. */
INLINE int slots_in_box(const Index *index, const Places *places, int n) {
    const Slots *place = index->cell_places[places->cell[n]];
    uint16_t low_u = places->low_u[n], low_v = places->low_v[n], width = places->width[n];
    /* What is below the box wraps round, and so is above it. */
    SlotFlags inside = __builtin_convertvector(
        (place[0] - low_u <= width) & (place[1] - low_v <= width), SlotFlags);
    uint64_t bytes = (uint64_t)(inside & (SlotFlags){1, 2, 4, 8, 16, 32, 64, 128});
    return bytes * 0x0101010101010101 >> 56; /* the sum of the bytes */
}

/* The brightest star in these slots that is within the radius of place n, or else `depth`. */
INLINE int brightest_near(const Search *s, const Places *places, int n, int slots) {
    const Slots *place = s->index.cell_places[places->cell[n]];
    float u = places->u[n], v = places->v[n], w = places->w[n], radius = places->radius[n];
    for (; slots; slots &= slots - 1) {
        int slot = __builtin_ctz(slots);
        float du = place[0][slot] * (1 / STEPS_PER_UNIT) - 1 - u;
        float dv = place[1][slot] * (1 / STEPS_PER_UNIT) - 1 - v;
        float w_dw = u * du + v * dv; /* but for its sign, since u² + v² + w² stays 1 */
        if (w_dw * w_dw < (radius * radius - du * du - dv * dv) * w * w)
            return s->index.cell_stars[places->cell[n]][slot];
    }
    return s->depth;
}

/* Raise candidate n's odds, which have been lowered as for a miss, if the star is a new one. */
INLINE void credit(const Search *s, Candidates *all, int n, int witness, int star, double radius) {
    int32_t *used = all->stars[n];
    if (all->star_count[n] == 3 + MAX_FOUND) return; /* so many are proof enough */
    for (int i = 0; i < all->star_count[n]; i++)
        if (used[i] == star) return;
    all->finders[n][all->star_count[n]] = witness;
    used[all->star_count[n]++] = star;
    int rank = MAX(MAX(star, used[0]), MAX(used[1], used[2]));
    double by_chance = CROWDING * rank * radius * radius / 4; /* the circle's share of the sky */
    all->odds[n] *= 1 + s->witness_prior / (1 - s->witness_prior) / by_chance;
}

/* Weigh each candidate by its witnesses, keep the best, and empty the batch. */
INLINE void score(const Search *s, const Triangle *triangle, Candidates *all) {
    int live[BATCH], live_count = all->count;
    align(s, triangle, all);
    for (int n = 0; n < all->count; n++) live[n] = n, all->odds[n] = 1, all->star_count[n] = 3;
    for (int witness = 0; witness < s->witness_count && live_count; witness++) {
        Places places;
        place_witness(s, triangle, s->witnesses[witness], all, &places);
        find_cells(&places, all->count);
        s->best->work += live_count;
        /* Lists are filled without branches, since a processor could not predict them. */
        int near[BATCH], slots[BATCH], near_count = 0, kept = 0;
        for (int i = 0; i < live_count; i++) {
            near[near_count] = live[i];
            slots[near_count] = slots_in_box(&s->index, &places, live[i]);
            near_count += slots[near_count] != 0;
        }
        for (int i = 0; i < near_count; i++) {
            int star = brightest_near(s, &places, near[i], slots[i]);
            if (star < s->depth)
                credit(s, all, near[i], s->witnesses[witness], star, places.radius[near[i]]);
        }
        s->best->work += WORK_PER_READ * near_count;
        for (int i = 0; i < live_count; i++) {
            int n = live[kept] = live[i];
            all->odds[n] *= 1 - s->witness_prior;
            kept += all->odds[n] >= s->hopeless_odds;
        }
        live_count = kept;
    }
    Hit *best = s->best;
    double best_odds = exp(best->score);
    for (int i = 0; i < live_count; i++) {
        int n = live[i];
        if (!(all->odds[n] > best_odds)) continue;
        best_odds = all->odds[n], best->score = log(best_odds), best->scale = all->scale[n];
        memcpy(best->detections, triangle->corner, sizeof best->detections);
        memcpy(best->stars, all->stars[n], sizeof best->stars);
        best->witness_count = all->star_count[n] - 3;
        memcpy(best->witnesses, all->finders[n] + 3, best->witness_count * sizeof(int32_t));
        memcpy(best->witness_stars, all->stars[n] + 3, best->witness_count * sizeof(int32_t));
    }
    best->candidates += all->count;
    all->count = 0;
}

/* The first triangle from `at` to `end`, which are sorted by size, that is at least this large. */
INLINE int first_as_large(const Search *s, int at, int end, float size) {
    while (at < end) {
        int middle = (at + end) / 2;
        const uint16_t *star = s->index.triangles[middle];
        Vector side = minus(star_vector(&s->index, star[0]), star_vector(&s->index, star[1]));
        if (dot(side, side) < size * size) at = middle + 1;
        else end = middle;
        s->best->work += WORK_PER_READ;
    }
    return at;
}

INLINE int shape_bin(float ratio) { return CLAMP(ratio * SHAPE_BINS, 0, SHAPE_BINS - 1); }

/* Score every indexed triangle of this shape and size. */
WIDE_VECTORS static void look_up(const Search *s, const Triangle *triangle) {
    const Index *index = &s->index;
    const float *side = triangle->side;
    float margin = triangle->error / side[2], ratio[2] = {side[0] / side[2], side[1] / side[2]};
    float smallest = (side[2] - triangle->error) / (1 + s->scale_tolerance);
    float largest = (side[2] + triangle->error) * (1 + s->scale_tolerance);
    Candidates *all = s->batch;
    for (int i = shape_bin(ratio[0] - margin); i <= shape_bin(ratio[0] + margin); i++)
        for (int j = shape_bin(ratio[1] - margin); j <= shape_bin(ratio[1] + margin); j++) {
            const int32_t *bin = index->shape_starts + i * SHAPE_BINS + j;
            int end = CLAMP(bin[1], 0, index->triangle_count);
            int first = first_as_large(s, CLAMP(bin[0], 0, end), end, smallest), at;
            for (at = first; at < end; at++) {
                const uint16_t *star = index->triangles[at];
                Vector a = star_vector(index, star[0]), b = star_vector(index, star[1]),
                       c = star_vector(index, star[2]);
                float size = distance(a, b);
                if (size > largest) break;
                int n = all->count;
                put(all->corners, n, a), put(all->corners + 1, n, b), put(all->corners + 2, n, c);
                for (int k = 0; k < 3; k++) all->stars[n][k] = star[k];
                all->size[n] = size;
                all->count += (MAX(star[0], MAX(star[1], star[2])) < s->depth) &
                             (fabsf(distance(b, c) - ratio[0] * size) <= margin * size) &
                             (fabsf(distance(a, c) - ratio[1] * size) <= margin * size);
                if (all->count == BATCH) score(s, triangle, all);
            }
            s->best->work += WORK_PER_READ * (at - first + 1.0);
        }
    if (all->count) score(s, triangle, all);
}

/* Up to `wanted` of the first `count` detections, the nearest to `at`, leaving out `skip`. */
static int nearest(const Vector *rays, int count, Vector at, const int skip[3], int wanted,
                   int *found) {
    float away[MAX_DETECTIONS];
    int kept = 0;
    for (int n = 0; n < count; n++) {
        if (n == skip[0] || n == skip[1] || n == skip[2]) continue;
        away[n] = dot(minus(rays[n], at), minus(rays[n], at));
        int place = kept < wanted ? kept++ : wanted;
        for (; place && away[found[place - 1]] > away[n]; place--)
            if (place < wanted) found[place] = found[place - 1];
        if (place < wanted) found[place] = n;
    }
    return kept;
}

/* Measure the triangle of three detections, its sides in any order. Is it worth looking up? */
static int measure(const Search *s, const int corner[3], Triangle *triangle) {
    Vector a = s->rays[corner[0]], b = s->rays[corner[1]], c = s->rays[corner[2]];
    float side[3] = {distance(b, c), distance(a, c), distance(a, b)};
    float size = MAX(side[0], MAX(side[1], side[2])), error = s->slack * size;
    error += MAX(s->errors[corner[0]], MAX(s->errors[corner[1]], s->errors[corner[2]]));
    float shortest = MIN(side[0], MIN(side[1], side[2]));
    *triangle = (Triangle){{corner[0], corner[1], corner[2]}, {side[0], side[1], side[2]}, error};
    return error <= MAX_RELATIVE_ERROR * size && shortest > MIN_SIDE_ERRORS * error;
}

/* Sides that are nearly equal may be filed in either order. */
static void look_up_each_order(const Search *s, const Triangle *triangle) {
    static const int orders[6][3] = {{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}};
    const int *corner = triangle->corner;
    const float *side = triangle->side, error = triangle->error;
    for (int n = 0; n < 6; n++) {
        const int *o = orders[n];
        if (side[o[0]] > side[o[1]] + error || side[o[1]] > side[o[2]] + error) continue;
        look_up(s, &(Triangle){{corner[o[0]], corner[o[1]], corner[o[2]]},
                               {side[o[0]], side[o[1]], side[o[2]]}, error});
    }
}

/* Look three detections up, with witnesses from among the first `count`. */
static void try_triangle(Search *s, const int corner[3], int count) {
    Triangle triangle;
    if (!measure(s, corner, &triangle)) return;
    Vector middle = unit(plus(plus(s->rays[corner[0]], s->rays[corner[1]]), s->rays[corner[2]]));
    s->witness_count = nearest(s->rays, count, middle, corner, WITNESSES, s->witnesses);
    s->best->work += count;
    look_up_each_order(s, &triangle);
}

/* Search the triangles whose faintest corner is detection `first` to `last` − 1. The sky has about
 * `stars_per_detection` stars for each one in the field. The limits are checked after each triangle. */
static void search_triangles(Search *s, int count, int first, int last, double stars_per_detection,
                             double max_candidates, double max_work) {
    const Hit *best = s->best;
    for (int faintest = first; faintest < MIN(last, count); faintest++) {
        int partner[PARTNERS], pool = MIN(count, faintest + FAINTER_WITNESSES);
        int partners =
            nearest(s->rays, faintest, s->rays[faintest], (int[]){-1, -1, -1}, PARTNERS, partner);
        s->depth = MIN(stars_per_detection * pool, s->index.star_count);
        for (int j = 1; j < partners; j++)
            for (int i = 0; i < j; i++) {
                try_triangle(s, (int[]){faintest, partner[i], partner[j]}, pool);
                if (best->score > CONVINCING) return;
                if (best->candidates > max_candidates || best->work > max_work) return;
            }
    }
}

/* Up to `wanted` of the detections from `first` to `end` − 1, the nearest to `corner` but for itself. */
static int nearest_among(const Search *s, int first, int end, int corner, int wanted, int *found) {
    int skip[3] = {corner - first, -1, -1};
    int kept = nearest(s->rays + first, end - first, s->rays[corner], skip, wanted, found);
    for (int n = 0; n < kept; n++) found[n] += first;
    s->best->work += end - first;
    return kept;
}

/* The same search in a crowd. A corner's `partners` are among the `span` detections before it, and
 * all of its triangles share their witnesses, since choosing so many takes longer than a look-up. */
static void search_crowd(Search *s, int count, int first, int last, int span, int partners,
                         double max_work) {
    for (int faintest = first; faintest < MIN(last, count); faintest++) {
        int partner[MAX_DETECTIONS], witness_span = MAX(span, CROWD_WITNESSES / 2);
        int found = nearest_among(s, MAX(faintest - span, 0), faintest, faintest, partners, partner);
        s->witness_count =
            nearest_among(s, MAX(faintest - witness_span, 0), MIN(faintest + witness_span, count),
                          faintest, CROWD_WITNESSES, s->witnesses);
        for (int j = 1; j < found; j++)
            for (int i = 0; i < j; i++) {
                Triangle triangle;
                if (measure(s, (int[]){faintest, partner[i], partner[j]}, &triangle))
                    look_up_each_order(s, &triangle);
                if (s->best->score > CONVINCING || s->best->work > max_work) return;
            }
    }
}

static int count_cells(void) {
    int cells = 0;
    for (int grid = 0; grid < GRIDS; grid++) cells += FACES * GRID_WIDTHS[grid] * GRID_WIDTHS[grid];
    return cells;
}

/* Returns how many of the rays there is room for. */
static int take_rays(Search *s, const double (*rays)[3], int count) {
    count = MIN(count, MAX_DETECTIONS);
    for (int n = 0; n < count; n++) s->rays[n] = (Vector){rays[n][0], rays[n][1], rays[n][2]};
    return count;
}

/* `errors` bounds each ray's error in radians, and `slack` the lens's, as a share of a triangle's
 * size. `best` gets the best candidate, if any has odds above 1, and the counts of what was done. */
KERNEL(search_triangles) {
    int cells = count_cells();
    BULK_INPUT(double, stars, M, 3);
    BULK_INPUT(uint16_t, triangles, P, 3);
    BULK_INPUT(int32_t, shape_starts, SHAPE_BINS * SHAPE_BINS + 1);
    BULK_INPUT(uint16_t, cell_places, cells, 2, SLOTS);
    BULK_INPUT(int32_t, cell_stars, cells, SLOTS);
    INPUT(double, rays, N, 3);
    INPUT(double, errors, N);
    NUMBER(int, first, 0, MAX_DETECTIONS);
    NUMBER(int, last, 0, MAX_DETECTIONS);
    NUMBER(double, scale_tolerance, 0, 1e3);
    NUMBER(double, slack, 0, 1);
    NUMBER(double, stars_per_detection, 0, 1e30);
    NUMBER(double, max_candidates, 0, 1e30);
    NUMBER(double, max_work, 0, 1e30);
    OUTPUT(Hit, best, 1);
    REQUIRE(SIZE(M) > 0, stars, "is empty");
    Candidates batch;
    batch.count = 0;
    Search s = {.index = {stars, triangles, shape_starts, cell_places, cell_stars, SIZE(M), SIZE(P)},
                .errors = errors, .scale_tolerance = scale_tolerance, .slack = slack,
                .witness_prior = WITNESS_PRIOR, .hopeless_odds = HOPELESS_ODDS,
                .batch = &batch, .best = best};
    int count = take_rays(&s, rays, SIZE(N));
    *s.best = (Hit){0};
    WITHOUT_GIL(search_triangles(&s, count, first, last, stars_per_detection, max_candidates, max_work));
    Py_RETURN_NONE;
}

/* As search_triangles. Only the catalogue's brightest `depth` stars are considered. */
KERNEL(search_crowd) {
    int cells = count_cells();
    BULK_INPUT(double, stars, M, 3);
    BULK_INPUT(uint16_t, triangles, P, 3);
    BULK_INPUT(int32_t, shape_starts, SHAPE_BINS * SHAPE_BINS + 1);
    BULK_INPUT(uint16_t, cell_places, cells, 2, SLOTS);
    BULK_INPUT(int32_t, cell_stars, cells, SLOTS);
    INPUT(double, rays, N, 3);
    INPUT(double, errors, N);
    NUMBER(int, first, 0, MAX_DETECTIONS);
    NUMBER(int, last, 0, MAX_DETECTIONS);
    NUMBER(double, scale_tolerance, 0, 1e3);
    NUMBER(double, slack, 0, 1);
    NUMBER(double, depth, 0, 1e30);
    NUMBER(int, span, 2, MAX_DETECTIONS);
    NUMBER(int, partners, 2, MAX_DETECTIONS);
    NUMBER(double, max_work, 0, 1e30);
    OUTPUT(Hit, best, 1);
    REQUIRE(SIZE(M) > 0, stars, "is empty");
    Candidates batch;
    batch.count = 0;
    Search s = {.index = {stars, triangles, shape_starts, cell_places, cell_stars, SIZE(M), SIZE(P)},
                .errors = errors, .scale_tolerance = scale_tolerance, .slack = slack,
                .depth = MIN(depth, SIZE(M)), .witness_prior = CROWD_WITNESS_PRIOR,
                .hopeless_odds = CROWD_HOPELESS_ODDS, .batch = &batch, .best = best};
    int count = take_rays(&s, rays, SIZE(N));
    *s.best = (Hit){0};
    WITHOUT_GIL(search_crowd(&s, count, first, last, span, partners, max_work));
    Py_RETURN_NONE;
}
