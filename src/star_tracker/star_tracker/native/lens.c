/* The camera model: rays to pixels and back, with derivatives. See model/camera.py. */
#include "binding.h"

#include <math.h>

/* Mirrors Camera.parameters. `d` is k1 k2 p1 p2 k3 k4 k5 k6, or k1 to k4 if `equidistant`. */
typedef struct { double width, height, fx, fy, cx, cy, equidistant, d[8]; } Lens;
#define LENS_NUMBERS ((int)(sizeof(Lens) / sizeof(double)))

#define LEAST_Z 1e-6       /* a pinhole sees nothing behind it: such rays land far outside */
#define SOLVED_MISS 1e-12  /* on the plane z = 1; under a millionth of any pixel */
#define MAX_NEWTON_STEPS 30
#define GATE_SIGMAS 4      /* a star predicted this close to the frame may yet be in it */
#define SHUTTER_ROUNDS 3   /* each leaves a few percent of the last one's error in the row */

static void cross(const double a[3], const double b[3], double out[3]) {
    out[0] = a[1] * b[2] - a[2] * b[1];
    out[1] = a[2] * b[0] - a[0] * b[2];
    out[2] = a[0] * b[1] - a[1] * b[0];
}

static double dot(const double a[3], const double b[3]) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

/* Brown's distortion of the point (x, y), and its derivatives. Returns whether the model is
 * regular there, and has not folded back. */
static int distort(const double *d, double x, double y, double out[2], double slopes[2][2]) {
    double r2 = x * x + y * y, p1 = d[2], p2 = d[3];
    double above = 1 + r2 * (d[0] + r2 * (d[1] + r2 * d[4]));
    double below = 1 + r2 * (d[5] + r2 * (d[6] + r2 * d[7])), gain = above / below;
    double by_r2 = (d[0] + r2 * (2 * d[1] + r2 * 3 * d[4]) -
                    gain * (d[5] + r2 * (2 * d[6] + r2 * 3 * d[7]))) / below;
    out[0] = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x);
    out[1] = y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y);
    slopes[0][0] = gain + 2 * x * x * by_r2 + 2 * p1 * y + 6 * p2 * x;
    slopes[1][1] = gain + 2 * y * y * by_r2 + 2 * p2 * x + 6 * p1 * y;
    slopes[0][1] = slopes[1][0] = 2 * (x * y * by_r2 + p1 * x + p2 * y);
    return gain > 0 && slopes[0][0] * slopes[1][1] > slopes[0][1] * slopes[0][1];
}

/* A fisheye's radius at an angle from the axis, θ (1 + k1 θ² + … + k4 θ⁸), and its slope. */
static double fisheye_radius(const double *d, double angle, double *slope) {
    double a2 = angle * angle;
    *slope = 1 + a2 * (3 * d[0] + a2 * (5 * d[1] + a2 * (7 * d[2] + a2 * 9 * d[3])));
    return angle * (1 + a2 * (d[0] + a2 * (d[1] + a2 * (d[2] + a2 * d[3]))));
}

/* A ray's pixel, and the pixel's derivatives by the ray. Returns whether the model is regular. */
static int project(const Lens *lens, const double ray[3], double pixel[2], double slopes[2][3]) {
    double point[2];
    int regular;
    if (lens->equidistant) {
        double off = MAX(sqrt(ray[0] * ray[0] + ray[1] * ray[1]), 1e-12), slope;
        double gain = fisheye_radius(lens->d, atan2(off, ray[2]), &slope) / off;
        double by_angle = slope / MAX(dot(ray, ray), 1e-300);
        for (int i = 0; i < 2; i++) {
            point[i] = gain * ray[i];
            for (int j = 0; j < 2; j++)
                slopes[i][j] = gain * (i == j) + (by_angle * ray[2] - gain) * ray[i] * ray[j] / (off * off);
            slopes[i][2] = -by_angle * ray[i];
        }
        regular = slope > 0 && gain > 0;
    } else {
        double by_z = 1 / MAX(ray[2], LEAST_Z), x = ray[0] * by_z, y = ray[1] * by_z, flat[2][2];
        regular = distort(lens->d, x, y, point, flat) && ray[2] > LEAST_Z;
        for (int i = 0; i < 2; i++) {
            slopes[i][0] = flat[i][0] * by_z, slopes[i][1] = flat[i][1] * by_z;
            slopes[i][2] = -(flat[i][0] * x + flat[i][1] * y) * by_z;
        }
    }
    pixel[0] = lens->cx + lens->fx * point[0], pixel[1] = lens->cy + lens->fy * point[1];
    for (int j = 0; j < 3; j++) slopes[0][j] *= lens->fx, slopes[1][j] *= lens->fy;
    return regular;
}

/* A pixel's unit ray, by Newton's method. A step that would cross a fold of the model is halved,
 * so a pixel that no ray reaches gets the ray at the fold. */
static void unproject(const Lens *lens, const double pixel[2], double ray[3]) {
    double u = (pixel[0] - lens->cx) / lens->fx, v = (pixel[1] - lens->cy) / lens->fy;
    if (lens->equidistant) {
        double radius = MAX(sqrt(u * u + v * v), 1e-12), angle = 0, step = MIN(radius, M_PI), slope;
        for (int n = 0; n < MAX_NEWTON_STEPS && fabs(step) > SOLVED_MISS; n++) {
            double miss = radius - fisheye_radius(lens->d, angle + step, &slope);
            if (slope > 0 && angle + step < M_PI) angle += step, step = miss / slope;
            else step /= 2;
        }
        ray[0] = sin(angle) * u / radius, ray[1] = sin(angle) * v / radius, ray[2] = cos(angle);
        return;
    }
    double x = 0, y = 0, dx = u, dy = v, at[2], s[2][2];
    for (int n = 0; n < MAX_NEWTON_STEPS && fabs(dx) + fabs(dy) > SOLVED_MISS; n++) {
        if (!distort(lens->d, x + dx, y + dy, at, s)) {
            dx /= 2, dy /= 2;
            continue;
        }
        double determinant = s[0][0] * s[1][1] - s[0][1] * s[1][0];
        x += dx, y += dy;
        dx = (s[1][1] * (u - at[0]) - s[0][1] * (v - at[1])) / determinant;
        dy = (s[0][0] * (v - at[1]) - s[1][0] * (u - at[0])) / determinant;
    }
    ray[2] = 1 / sqrt(x * x + y * y + 1), ray[0] = x * ray[2], ray[1] = y * ray[2];
}

/* When the camera turns by δ, a star's ray changes by ray × δ. */
static void flow_of(const double ray[3], double slopes[2][3], double flow[2][3]) {
    for (int i = 0; i < 2; i++) cross(slopes[i], ray, flow[i]);
}

/* Add rows · covariance · rowsᵀ to `sum`. */
static void add_propagated(double rows[2][3], const double covariance[3][3], double sum[2][2]) {
    for (int i = 0; i < 2; i++) {
        double part[3];
        for (int j = 0; j < 3; j++) part[j] = dot(covariance[j], rows[i]);
        for (int j = 0; j <= i; j++) sum[j][i] = sum[i][j] += dot(part, rows[j]);
    }
}

/* Rodrigues' formula, for the rotation vector `share` × `turn`. */
static void rotate(const double vector[3], const double turn[3], double share, double out[3]) {
    double size = MAX(sqrt(dot(turn, turn)), 1e-150), across[3], inward[3];
    double sine = sin(share * size) / size, versine = (1 - cos(share * size)) / (size * size);
    cross(turn, vector, across);
    cross(turn, across, inward);
    for (int i = 0; i < 3; i++) out[i] = vector[i] + sine * across[i] + versine * inward[i];
}

KERNEL(project) {
    INPUT(double, lens, LENS_NUMBERS);
    INPUT(double, rays, N, 3);
    OUTPUT(double, pixels, N, 2);
    OUTPUT(double, flows, N, 2, 3);
    for (int n = 0; n < SIZE(N); n++) {
        double slopes[2][3], *ray = (double *)rays + 3 * n;
        project(lens, ray, (double *)pixels + 2 * n, slopes);
        flow_of(ray, slopes, (double(*)[3])flows + 2 * n);
    }
    Py_RETURN_NONE;
}

/* Also gives each ray's derivatives by its pixel: the pseudo-inverse of the pixel's by the ray. */
KERNEL(unproject) {
    INPUT(double, lens, LENS_NUMBERS);
    INPUT(double, pixels, N, 2);
    OUTPUT(double, rays, N, 3);
    OUTPUT(double, slopes, N, 3, 2);
    for (int n = 0; n < SIZE(N); n++) {
        double *ray = (double *)rays + 3 * n, (*out)[2] = (double(*)[2])slopes + 3 * n, at[2], s[2][3];
        unproject(lens, (double *)pixels + 2 * n, ray);
        project(lens, ray, at, s);
        double xx = dot(s[0], s[0]), xy = dot(s[0], s[1]), yy = dot(s[1], s[1]);
        double determinant = MAX(xx * yy - xy * xy, 1e-12 * xx * yy + 1e-300);
        for (int i = 0; i < 3; i++) {
            out[i][0] = (yy * s[0][i] - xy * s[1][i]) / determinant;
            out[i][1] = (xx * s[1][i] - xy * s[0][i]) / determinant;
        }
    }
    Py_RETURN_NONE;
}

/* See project_stars in maths/projection.py. Stops when the outputs are full, and returns how many
 * stars they hold. */
KERNEL(project_stars) {
    INPUT(double, lens, LENS_NUMBERS);
    NUMBER(double, cos_limit, -1, 1);
    INPUT(double, rotation, 3, 3);
    INPUT(double, rotation_covariance, 3, 3);
    INPUT(double, skew, 3);
    NUMBER(double, stretch, -1e9, 1e9);
    BULK_INPUT(double, vectors, M, 3); /* a star with a NaN is not visible */
    BULK_INPUT(double, vector_covariances, M, 3, 3);
    INPUT(double, rows, M);
    OUTPUT(int64_t, indices, N);
    OUTPUT(double, pixels, N, 2);
    OUTPUT(double, flows, N, 2, 3);
    OUTPUT(double, covariances, N, 2, 2);
    OUTPUT(double, gates, N, 2, 2);
    const Lens *camera = lens;
    const double (*matrix)[3] = rotation, half[2] = {camera->width / 2, camera->height / 2};
    int count = 0, rounds = dot(skew, skew) > 0 ? SHUTTER_ROUNDS : 0;
    for (int star = 0; star < SIZE(M) && count < SIZE(N); star++) {
        const double *vector = (double *)vectors + 3 * star, row = ((double *)rows)[star];
        double *pixel = (double *)pixels + 2 * count, (*flow)[3] = (double(*)[3])flows + 2 * count;
        double still[3], ray[3], slopes[2][3], by_vector[2][3], own[2][2] = {{0}}, gate[2][2];
        for (int i = 0; i < 3; i++)
            ray[i] = still[i] = matrix[0][i] * vector[0] + matrix[1][i] * vector[1] + matrix[2][i] * vector[2];
        int visible = ray[2] > cos_limit && project(camera, ray, pixel, slopes);
        for (int round = 0; round < rounds && visible; round++) {
            rotate(still, skew, row - CLAMP(pixel[1], 0, camera->height), ray);
            visible = project(camera, ray, pixel, slopes);
        }
        if (!visible) continue;

        flow_of(ray, slopes, flow);
        for (int i = 0; i < 2; i++)
            for (int j = 0; j < 3; j++) {
                flow[i][j] *= 1 + stretch * (pixel[1] - row);
                by_vector[i][j] = dot(slopes[i], matrix[j]);
            }
        add_propagated(by_vector, (double(*)[3])vector_covariances + 3 * star, own);
        memcpy(gate, own, sizeof gate);
        add_propagated(flow, rotation_covariance, gate);
        for (int i = 0; i < 2; i++)
            visible &= fabs(pixel[i] + 0.5 - half[i]) <= half[i] + GATE_SIGMAS * sqrt(gate[i][i]);
        if (!visible) continue;
        memcpy((double *)covariances + 4 * count, own, sizeof own);
        memcpy((double *)gates + 4 * count, gate, sizeof gate);
        ((int64_t *)indices)[count++] = star;
    }
    return PyLong_FromLong(count);
}
