/* Weighted least squares with a prior on each term. See maths/least_squares.py. */
#include "binding.h"

#include <math.h>

#define MAX_TERMS 24

/* Invert a symmetric matrix in place (Gauss–Jordan), and add to the log of the inverse's
 * determinant. Returns 0 unless it is positive definite. */
static int invert(double *matrix, int size, double *log_determinant) {
    for (int k = 0; k < size; k++) {
        double *row = matrix + k * size, pivot = 1 / row[k];
        if (!(pivot > 0 && pivot < INFINITY)) return 0;
        *log_determinant += log(pivot);
        row[k] = 1;
        for (int j = 0; j < size; j++) row[j] *= pivot;
        for (int i = 0; i < size; i++) {
            if (i == k) continue;
            double *other = matrix + i * size, factor = other[k];
            other[k] = 0;
            for (int j = 0; j < size; j++) other[j] -= factor * row[j];
        }
    }
    return 1;
}

/* Returns the log of the covariance's determinant, the sum of the stars' χ² and the largest; or
 * None if the equations do not fix every term. */
KERNEL(least_squares) {
    INPUT(double, errors, N, 2);
    INPUT(double, design, N, 2, P);
    INPUT(double, weights, N, 2);
    INPUT(double, prior_errors, P);
    INPUT(double, prior_precisions, P);
    OUTPUT(double, step, P);
    OUTPUT(double, covariance, P, P);
    OUTPUT(double, residuals, N, 2);
    REQUIRE(SIZE(P) <= MAX_TERMS, design, "has too many terms");
    const double *error = errors, *weight = weights, *precision = prior_precisions;
    double *matrix = covariance, *x = step, *residual = residuals, gradient[MAX_TERMS];
    int terms = SIZE(P), count = 2 * SIZE(N);
    for (int i = 0; i < terms; i++) {
        gradient[i] = precision[i] * ((double *)prior_errors)[i];
        for (int j = 0; j < terms; j++) matrix[i * terms + j] = i == j ? precision[i] : 0;
    }
    for (int n = 0; n < count; n++) {
        const double *row = (double *)design + n * terms;
        for (int i = 0; i < terms; i++) {
            gradient[i] += weight[n] * row[i] * error[n];
            for (int j = 0; j < terms; j++) matrix[i * terms + j] += weight[n] * row[i] * row[j];
        }
    }
    double log_determinant = 0, sum = 0, largest = 0;
    if (!invert(matrix, terms, &log_determinant)) Py_RETURN_NONE;
    for (int i = 0; i < terms; i++) {
        x[i] = 0;
        for (int j = 0; j < terms; j++) x[i] += matrix[i * terms + j] * gradient[j];
        for (int j = 0; j < i; j++) matrix[i * terms + j] = matrix[j * terms + i]; /* rounding */
    }
    for (int n = 0; n < count; n += 2) {
        double chi2 = 0;
        for (int k = n; k < n + 2; k++) {
            residual[k] = error[k];
            for (int i = 0; i < terms; i++) residual[k] -= ((double *)design)[k * terms + i] * x[i];
            chi2 += weight[k] * residual[k] * residual[k];
        }
        sum += chi2, largest = MAX(chi2, largest);
    }
    if (!isfinite(sum)) Py_RETURN_NONE;
    return Py_BuildValue("ddd", log_determinant, sum, largest);
}
