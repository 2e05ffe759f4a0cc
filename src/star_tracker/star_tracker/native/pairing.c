/* Pair points with predicted partners, and weigh the pairs. maths/pairing.py has the models. */
#include "binding.h"

#include <math.h>

#define FIRST_GROUP 50 /* as in maths/pairing.py */
#define CROWD 3        /* neighbours from which the local density of points is taken */
#define RANK_SPREAD 3  /* places by which even the brightest points may be out of order */
#define NEAR_UNDERFLOW 1e-200

typedef struct { double x, y; } Point;
typedef struct { double xx, xy, yx, yy; } Covariance;

static Covariance add(Covariance a, Covariance b, double floor) {
    return (Covariance){a.xx + b.xx + floor, a.xy + b.xy, a.yx + b.yx, a.yy + b.yy + floor};
}

static int all_below(const int64_t *indices, int count, int end) {
    for (int n = 0; n < count; n++)
        if (indices[n] < 0 || indices[n] >= end) return 0;
    return 1;
}

/* The partner of least χ² within the gate, or −1. A gate of area A admits only the first
 * `depth_area` / A partners. */
static int nearest_partner(Point point, Covariance own, const Point *partners, const Covariance *gates,
                           int count, double gate_chi2, double depth_area, double *least) {
    int nearest = -1;
    *least = gate_chi2;
    for (int n = 0; n < count; n++) {
        double dx = point.x - partners[n].x;
        if (dx * dx > gate_chi2 * (own.xx + gates[n].xx)) continue;
        Covariance gate = add(own, gates[n], 0);
        double dy = point.y - partners[n].y, determinant = gate.xx * gate.yy - gate.xy * gate.xy;
        double chi2 = (gate.yy * dx * dx - 2 * gate.xy * dx * dy + gate.xx * dy * dy) / determinant;
        if (determinant > 0 && chi2 < *least &&
            (n + 1) * M_PI * gate_chi2 * sqrt(determinant) <= depth_area)
            *least = chi2, nearest = n;
    }
    return nearest;
}

/* Fills `paired` and `chosen` with the indices of points and partners. Returns their number. */
KERNEL(pair_up) {
    INPUT(double, points, N, 2);
    INPUT(double, covariances, N, 2, 2);
    INPUT(double, partners, M, 2);
    INPUT(double, gates, M, 2, 2);
    NUMBER(double, floor_variance, 0, 1e30);
    NUMBER(double, gate_chi2, 1e-3, 1e3);
    NUMBER(double, depth_area, 0, 1e30);
    OUTPUT(int64_t, paired, N);
    OUTPUT(int64_t, chosen, N);
    struct { int point; double chi2; } *claims = calloc(SIZE(M) + 1, sizeof *claims);
    if (!claims) return PyErr_NoMemory();
    int64_t *nearest = chosen;
    for (int n = 0; n < SIZE(N); n++) {
        Covariance own = add(((Covariance *)covariances)[n], (Covariance){0}, floor_variance);
        double chi2;
        int found = nearest[n] = nearest_partner(((Point *)points)[n], own, partners, gates, SIZE(M),
                                                 gate_chi2, depth_area, &chi2);
        if (found >= 0 && (!claims[found].point || chi2 < claims[found].chi2))
            claims[found].point = n + 1, claims[found].chi2 = chi2;
    }
    int count = 0;
    for (int n = 0; n < SIZE(N); n++)
        if (nearest[n] >= 0 && claims[nearest[n]].point == n + 1)
            nearest[count] = nearest[n], ((int64_t *)paired)[count++] = n;
    free(claims);
    return PyLong_FromLong(count);
}

/* Each pair's miss and flow along the principal axes of the sum of its two covariances. */
KERNEL(pair_equations) {
    INPUT(double, points, N, 2);
    INPUT(double, covariances, N, 2, 2);
    INPUT(double, partners, M, 2);
    INPUT(double, partner_covariances, M, 2, 2);
    INPUT(double, flows, M, 2, Q);
    INPUT(int64_t, paired, P);
    INPUT(int64_t, chosen, P);
    OUTPUT(double, errors, P, 2);
    OUTPUT(double, design, P, 2, Q);
    OUTPUT(double, variances, P, 2);
    REQUIRE(all_below(paired, SIZE(P), SIZE(N)), paired, "is out of range");
    REQUIRE(all_below(chosen, SIZE(P), SIZE(M)), chosen, "is out of range");
    int terms = SIZE(Q);
    for (int n = 0; n < SIZE(P); n++) {
        int64_t i = ((int64_t *)paired)[n], j = ((int64_t *)chosen)[n];
        Covariance c = add(((Covariance *)covariances)[i], ((Covariance *)partner_covariances)[j], 0);
        double half = (c.xx - c.yy) / 2, spread = sqrt(half * half + c.xy * c.xy);
        double cos2 = spread > 0 ? CLAMP(half / spread, -1, 1) : 1; /* of twice the axis's angle */
        double cosine = sqrt((1 + cos2) / 2), sine = copysign(sqrt((1 - cos2) / 2), c.xy);
        Point point = ((Point *)points)[i], partner = ((Point *)partners)[j];
        double dx = point.x - partner.x, dy = point.y - partner.y, mean = (c.xx + c.yy) / 2;
        ((Point *)errors)[n] = (Point){cosine * dx + sine * dy, cosine * dy - sine * dx};
        ((Point *)variances)[n] = (Point){mean + spread, mean - spread};
        const double *flow = (double *)flows + j * 2 * terms;
        double *row = (double *)design + n * 2 * terms;
        for (int k = 0; k < terms; k++) {
            row[k] = cosine * flow[k] + sine * flow[terms + k];
            row[terms + k] = cosine * flow[terms + k] - sine * flow[k];
        }
    }
    Py_RETURN_NONE;
}

/* Step 1 of log_odds_of_pairs: the area over which a point could have fallen by chance. */
static double chance_area(const Point *points, int count, int point, double field_area) {
    int group = FIRST_GROUP;
    while (group <= point) group *= 2;
    count = MIN(count, group);
    if (count <= CROWD) return field_area;
    double nearest2[CROWD + 1]; /* squared distances, rising; the point itself is the first */
    for (int k = 0; k <= CROWD; k++) nearest2[k] = INFINITY;
    for (int n = 0; n < count; n++) {
        double dx = points[n].x - points[point].x, dy = points[n].y - points[point].y;
        double apart2 = dx * dx + dy * dy;
        for (int k = 0; k <= CROWD; k++) {
            double larger = MAX(apart2, nearest2[k]);
            nearest2[k] = MIN(apart2, nearest2[k]), apart2 = larger;
        }
    }
    return MIN(2 * M_PI * nearest2[CROWD] * count / CROWD, field_area);
}

/* A point's partner, and how much likelier the point's place is by it than by chance: Nᵢ Aᵢ. */
typedef struct { double rank, fit; } Evidence;

/* Step 2: the probability that the star at this place by brightness is the partner of this rank. */
static double identity(int place, double rank, double partner_count) {
    double scale = place + RANK_SPREAD + 0.5, sum = rank + place + RANK_SPREAD;
    return scale / (sum * sum) * (1 + scale / partner_count);
}

/* Steps 3 and 4, and with `is_crowd` step 5. */
static double best_log_odds(const Evidence *evidence, int count, double partner_count, int is_crowd) {
    double sum = 0, best = -INFINITY, which_are_paired = 1;
    for (int n = 1, hits = 0; n <= count; n++) {
        Evidence own = evidence[n - 1];
        double gain = own.fit ? own.fit * identity(is_crowd ? hits : n - 1, own.rank, partner_count) : 0;
        int hit = gain > (is_crowd ? (n - hits) / (hits + 1.0) : 1);
        if (hit) sum += log(gain), hits++;
        which_are_paired *= (hit ? hits : n - hits) / (n + 1.0);
        if (which_are_paired < NEAR_UNDERFLOW) sum += log(which_are_paired), which_are_paired = 1;
        if (n > 1) best = MAX(sum + log(which_are_paired / (n * (n - 1.0))), best);
    }
    return best;
}

KERNEL(log_odds_of_pairs) {
    INPUT(double, points, N, 2);
    NUMBER(double, area, 0, 1e30);
    INPUT(int64_t, paired, M);
    INPUT(int64_t, ranks, M);
    INPUT(double, residuals, M, 2);
    INPUT(double, variances, M, 2);
    NUMBER(double, partner_count, 1, INFINITY);
    REQUIRE(all_below(paired, SIZE(M), SIZE(N)), paired, "is out of range");
    int count = SIZE(N);
    Evidence *evidence = calloc(count + 1, sizeof *evidence);
    if (!evidence) return PyErr_NoMemory();
    for (int n = 0; n < SIZE(M); n++) {
        int point = ((int64_t *)paired)[n];
        Point miss = ((Point *)residuals)[n], variance = ((Point *)variances)[n];
        double chi2 = miss.x * miss.x / variance.x + miss.y * miss.y / variance.y;
        double density = exp(-chi2 / 2) / (2 * M_PI * sqrt(variance.x * variance.y));
        evidence[point] = (Evidence){MAX((double)((int64_t *)ranks)[n], 1),
                                     density * chance_area(points, count, point, area)};
    }
    double best = best_log_odds(evidence, count, partner_count, 0);
    if (count > FIRST_GROUP) {
        double in_a_crowd = best_log_odds(evidence, count, partner_count, 1);
        best = MAX(best, in_a_crowd) - M_LN2;
    }
    free(evidence);
    return PyFloat_FromDouble(best);
}
