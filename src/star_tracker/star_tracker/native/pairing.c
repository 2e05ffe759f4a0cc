/* Find the stars of a field, and pair points with them. */
#include <math.h>

#include "pixels.h"

/* In units of the spot's σ: closer stars make one spot, and up to PULL_WIDTHS they disturb it. */
#define MERGE_WIDTHS 3.0
#define PULL_WIDTHS 6.0

/* The indices of up to `wanted` of the first `count` unit vectors that lie in a cone. */
int stars_in_cone(const double (*vectors)[3], int count, const double *axis, double cos_radius,
                  int64_t *found, int wanted) {
    int kept = 0;
    for (int n = 0; n < count && kept < wanted; n++)
        if (vectors[n][0] * axis[0] + vectors[n][1] * axis[1] + vectors[n][2] * axis[2] > cos_radius)
            found[kept++] = n;
    return kept;
}

/* Fold each of a field's `stars` (indices, rising) into its nearest brighter `neighbour` if the two
 * make one spot, which leaves it no flux. Add to `variances` the doubt that a close pair leaves. */
int blend_stars(const int64_t *stars, const int32_t *neighbours, int count, double spot_width,
                double (*vectors)[3], double *fluxes, double *variances) {
    for (int guest = count - 1; guest > 0; guest--) { /* faintest first, so that chains fold up */
        int host = guest - 1;
        while (host && stars[host] > neighbours[guest]) host--;
        if (stars[host] != neighbours[guest]) continue;
        double offset[3], apart2 = 0, share = fluxes[guest] / (fluxes[guest] + fluxes[host]);
        for (int i = 0; i < 3; i++) {
            offset[i] = vectors[guest][i] - vectors[host][i];
            apart2 += offset[i] * offset[i];
        }
        double widths = sqrt(apart2) / spot_width;
        if (widths < MERGE_WIDTHS) {
            for (int i = 0; i < 3; i++) vectors[host][i] += share * offset[i];
            fluxes[host] += fluxes[guest], fluxes[guest] = 0;
            variances[host] += share * share * apart2 / 4;
        } else if (widths < PULL_WIDTHS) {
            double overlap = exp(-widths * widths / 4);
            variances[host] += share * share * apart2 * overlap;
            variances[guest] += apart2 * overlap;
        }
    }
    return 0;
}

/* See pair_up in pairing.py. A gate of area A looks at the first `depth_area` / A partners.
 * `pairs` is (2, count), and `chi2` room for `count`. Returns the number of pairs. */
int pair_up(const double (*points)[2], const double (*gates)[4], int count,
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
