/* Pair points. */
#include "binding.h"

#include <math.h>

/* See pair_up in pairing.py. A gate of area A looks at the first `depth_area` / A partners.
 * `pairs` is (2, count), and `chi2` room for `count`. Returns the number of pairs. */
static int pair_up(const double (*points)[2], const double (*gates)[4], int count,
            const double (*partners)[2], int partner_count, double gate_chi2, double depth_area,
            double *chi2, int64_t *pairs) {
    int64_t *nearest = pairs + count;
    for (int n = 0; n < count; n++) {
        const double *gate = gates[n];
        double determinant = gate[0] * gate[3] - gate[1] * gate[1], least = gate_chi2 * determinant;
        int depth = determinant > 0 ? MIN(depth_area / (M_PI * gate_chi2 * sqrt(determinant)),
                                          partner_count) : 0;
        nearest[n] = -1;
        for (int partner = 0; partner < depth; partner++) {
            double dx = points[n][0] - partners[partner][0];
            if (dx * dx > gate_chi2 * gate[0]) continue;
            double dy = points[n][1] - partners[partner][1];
            double scaled = gate[3] * dx * dx - 2 * gate[1] * dx * dy + gate[0] * dy * dy;
            if (scaled < least) least = scaled, nearest[n] = partner;
        }
        chi2[n] = least / determinant;
        for (int rival = 0; rival < n && nearest[n] >= 0; rival++)
            if (nearest[rival] == nearest[n]) nearest[chi2[n] < chi2[rival] ? rival : n] = -1;
    }
    int kept = 0;
    for (int n = 0; n < count; n++)
        if (nearest[n] >= 0) pairs[kept] = n, nearest[kept++] = nearest[n];
    return kept;
}

KERNEL(pair_up) {
    INPUT(double, points, N, 2);
    INPUT(double, gates, N, 2, 2);
    INPUT(double, partners, M, 2);
    NUMBER(double, gate_chi2, 1e-3, 1e3);
    NUMBER(double, depth_area, 0, 1e30);
    OUTPUT(int64_t, pairs, 2, N);
    double *chi2 = malloc(sizeof(double) * (SIZE(N) + 1));
    if (!chi2) return PyErr_NoMemory();
    int count = pair_up(points, gates, SIZE(N), partners, SIZE(M), gate_chi2, depth_area, chi2, pairs);
    free(chi2);
    return PyLong_FromLong(count);
}
