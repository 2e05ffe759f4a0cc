/* Weighted least squares with a prior on each term. See maths/least_squares.py. */
#include "binding.h"

#include <math.h>

#define MAX_TERMS 24
#define MAX_LEVERAGE 0.99 /* a star that alone fixes a term would otherwise be judged by 0 / 0 */

static inline double dot(const double *a, const double *b, int size) {
    double sum = 0;
    for (int i = 0; i < size; i++) sum += a[i] * b[i];
    return sum;
}

static void mirror_lower_half(double *matrix, int size) {
    for (int i = 0; i < size; i++)
        for (int j = 0; j < i; j++) matrix[j * size + i] = matrix[i * size + j];
}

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

typedef struct {
    const double *errors, *design, *prior_errors, *prior_precisions;
    int stars, terms;
} Equations;

typedef struct {
    double *step, *covariance, *residuals;
    double log_determinant, chi2, largest_chi2;
} Solution;

/* Returns 0 if the equations do not fix every term. */
static int solve(const Equations *in, const double *weights, Solution *out) {
    double *matrix = out->covariance, gradient[MAX_TERMS];
    int terms = in->terms;
    for (int i = 0; i < terms; i++) {
        gradient[i] = in->prior_precisions[i] * in->prior_errors[i];
        for (int j = 0; j < terms; j++) matrix[i * terms + j] = i == j ? in->prior_precisions[i] : 0;
    }
    for (int n = 0; n < 2 * in->stars; n++) {
        const double *row = in->design + n * terms;
        for (int i = 0; i < terms; i++) {
            gradient[i] += weights[n] * row[i] * in->errors[n];
            for (int j = 0; j <= i; j++) matrix[i * terms + j] += weights[n] * row[i] * row[j];
        }
    }
    mirror_lower_half(matrix, terms);
    out->log_determinant = out->chi2 = out->largest_chi2 = 0;
    if (!invert(matrix, terms, &out->log_determinant)) return 0;
    mirror_lower_half(matrix, terms); /* rounding leaves it not quite symmetric */
    for (int i = 0; i < terms; i++) out->step[i] = dot(matrix + i * terms, gradient, terms);
    for (int n = 0; n < 2 * in->stars; n += 2) {
        double chi2 = 0;
        for (int k = n; k < n + 2; k++) {
            out->residuals[k] = in->errors[k] - dot(in->design + k * terms, out->step, terms);
            chi2 += weights[k] * out->residuals[k] * out->residuals[k];
        }
        out->chi2 += chi2, out->largest_chi2 = MAX(chi2, out->largest_chi2);
    }
    return isfinite(out->chi2);
}

#define EQUATIONS_AND_SOLUTION                                                                    \
    INPUT(double, errors, N, 2);                                                                  \
    INPUT(double, design, N, 2, P);                                                               \
    INPUT(double, prior_errors, P);                                                               \
    INPUT(double, prior_precisions, P);                                                           \
    OUTPUT(double, step, P);                                                                      \
    OUTPUT(double, covariance, P, P);                                                             \
    OUTPUT(double, residuals, N, 2);                                                              \
    REQUIRE(SIZE(P) <= MAX_TERMS, design, "has too many terms");                                  \
    Equations equations = {errors, design, prior_errors, prior_precisions, SIZE(N), SIZE(P)};     \
    Solution solution = {step, covariance, residuals}

/* Returns the log of the covariance's determinant, the sum of the stars' χ² and the largest; or
 * None if the equations do not fix every term. */
KERNEL(least_squares) {
    EQUATIONS_AND_SOLUTION;
    INPUT(double, weights, N, 2);
    if (!solve(&equations, weights, &solution)) Py_RETURN_NONE;
    return Py_BuildValue("ddd", solution.log_determinant, solution.chi2, solution.largest_chi2);
}

/* Steps 1 to 3 of _search_floors, for a fit with these weights. Fills in each star's χ² (floors,
 * stars) and each floor's cost, and returns what least_squares does. */
KERNEL(cross_validate) {
    EQUATIONS_AND_SOLUTION;
    INPUT(double, weights, N, 2);
    INPUT(double, variances, N, 2);
    INPUT(double, floors, M);
    NUMBER(double, outlier_cost, -1e6, 1e6);
    NUMBER(double, outlier_chi2, 0, 1e3);
    OUTPUT(double, chi2, M, N);
    OUTPUT(double, costs, M);
    if (!solve(&equations, weights, &solution)) Py_RETURN_NONE;
    int terms = SIZE(P);
    memset(costs, 0, SIZE(M) * sizeof(double));
    for (int star = 0; star < SIZE(N); star++) {
        const double *own = (double *)variances + 2 * star;
        double misses2[2], doubts[2];
        for (int axis = 0, k = 2 * star; axis < 2; axis++, k++) {
            const double *row = equations.design + k * terms;
            double modelled = 0;
            for (int i = 0; i < terms; i++) modelled += row[i] * dot(solution.covariance + i * terms, row, terms);
            double kept = 1 - MIN(modelled * ((double *)weights)[k], MAX_LEVERAGE);
            misses2[axis] = pow(solution.residuals[k] / kept, 2), doubts[axis] = modelled / kept;
        }
        for (int level = 0; level < SIZE(M); level++) {
            double x = own[0] + ((double *)floors)[level], y = own[1] + ((double *)floors)[level];
            double ratio = misses2[0] / (x + doubts[0]) + misses2[1] / (y + doubts[1]);
            double cost = ratio + log((x + doubts[0]) * (y + doubts[1]));
            if (cost > outlier_cost) cost = MIN(cost, MAX(outlier_cost, log(x * y) + outlier_chi2));
            ((double *)chi2)[level * SIZE(N) + star] = ratio, ((double *)costs)[level] += cost;
        }
    }
    return Py_BuildValue("ddd", solution.log_determinant, solution.chi2, solution.largest_chi2);
}

typedef struct { double value, weight; } Weighted;

static int by_value(const void *one, const void *other) {
    double a = ((const Weighted *)one)->value, b = ((const Weighted *)other)->value;
    return (a > b) - (a < b);
}

/* The least value at or below which half of the weight lies. */
KERNEL(weighted_median) {
    INPUT(double, values, N);
    INPUT(double, weights, N);
    REQUIRE(SIZE(N), values, "is empty");
    Weighted *items = malloc(SIZE(N) * sizeof *items);
    if (!items) return PyErr_NoMemory();
    double left = 0;
    for (int n = 0; n < SIZE(N); n++) {
        items[n] = (Weighted){((double *)values)[n], ((double *)weights)[n]};
        left += items[n].weight / 2;
    }
    qsort(items, SIZE(N), sizeof *items, by_value);
    int n = 0;
    while (n < SIZE(N) - 1 && (left -= items[n].weight) > 0) n++;
    double median = items[n].value;
    free(items);
    return PyFloat_FromDouble(median);
}
