/* Find the catalogue stars of a field, and the spots that they make. */
#include "binding.h"

#include <math.h>

/* In units of the spot's σ: closer stars make one spot, and up to PULL_WIDTHS they disturb it.
 * Two equal Gaussians show two peaks from 2σ apart, and a fit needs somewhat more to part them.
 * At 6σ their overlap, exp(−d² / 4σ²), is 10⁻⁴. */
#define MERGE_WIDTHS 3.0
#define PULL_WIDTHS 6.0

/* The indices of up to `wanted` of the first `count` unit vectors that lie in a cone. */
static int stars_in_cone(const double (*vectors)[3], int count, const double *axis, double cos_radius,
                         int64_t *found, int wanted) {
    int kept = 0;
    for (int n = 0; n < count && kept < wanted; n++)
        if (vectors[n][0] * axis[0] + vectors[n][1] * axis[1] + vectors[n][2] * axis[2] > cos_radius)
            found[kept++] = n;
    return kept;
}

/* Fold each of a field's `stars` (indices, rising) into its nearest brighter `neighbour` if the two
 * make one spot, which leaves it no flux. Add to `variances` the uncertainty that a close pair
 * leaves. For a guest at a distance d with a share s of the light, a merged spot moves by s d, with
 * a σ of half that. A resolved pair gets (s d)² and d², each times the overlap. */
static void blend_stars(const int64_t *stars, const int32_t *neighbours, int count, double spot_width,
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
}

KERNEL(stars_in_cone) {
    BULK_INPUT(double, vectors, N, 3);
    INPUT(double, axis, 3);
    NUMBER(double, cos_radius, -1, 1);
    OUTPUT(int64_t, found, M);
    return PyLong_FromLong(stars_in_cone(vectors, SIZE(N), axis, cos_radius, found, SIZE(M)));
}

KERNEL(blend_stars) {
    INPUT(int64_t, stars, N);
    INPUT(int32_t, neighbours, N);
    NUMBER(double, spot_width, 1e-12, 1e3);
    OUTPUT(double, vectors, N, 3);
    OUTPUT(double, fluxes, N);
    OUTPUT(double, variances, N);
    blend_stars(stars, neighbours, SIZE(N), spot_width, vectors, fluxes, variances);
    Py_RETURN_NONE;
}
