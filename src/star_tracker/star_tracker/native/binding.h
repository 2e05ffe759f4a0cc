/* How Python calls a kernel. Each has a wrapper that declares its arguments in order:
 *
 *     KERNEL(scale) {
 *         INPUT(double, points, N, 2);
 *         NUMBER(double, factor, 0, 10);
 *         OUTPUT(double, scaled, N, 2);
 *         ...
 *
 * Each line checks one argument and names it, or else raises KernelArgumentError and returns.
 * N, M, P and Q are sizes that the first array to use them fixes, and the rest must share. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "pixels.h"

#define MAX_ARGUMENTS 20
enum { N = -1, M = -2, P = -3, Q = -4 };

typedef struct {
    const char *kernel;
    PyObject *const *arguments;
    int count, taken;
    int sizes[4]; /* of N, M, P and Q; −1 until fixed */
    Py_buffer views[MAX_ARGUMENTS];
    int view_count;
} Call;

typedef struct {
    char kind; /* NumPy's: f, i, u, or V for a record */
    int bytes;
} Element;

typedef enum { READ_FINITE, READ_ANY, WRITE } Access;

int take_array(Call *call, const char *name, Element element, Access access, const int *shape,
               int dimensions, void **data);
int take_image(Call *call, const char *name, RawImage *image);
int take_number(Call *call, const char *name, double low, double high, int whole, double *value);
PyObject *refuse(const Call *call, const char *name, const char *problem);

#define KERNEL(name) PyObject *call_##name(Call *call)
#define SIZE(letter) (call->sizes[-1 - (letter)])

#define ELEMENT(type)                                                                             \
    (Element) {                                                                                   \
        _Generic((type *)0, double *: 'f', float *: 'f', int64_t *: 'i', int32_t *: 'i',          \
                 uint16_t *: 'u', uint8_t *: 'u', default: 'V'),                                  \
            sizeof(type)                                                                          \
    }

/* The name is a void pointer, so that the kernel may see the array as rows or as structures. */
#define ARRAY(type, name, access, ...)                                                            \
    void *name;                                                                                   \
    if (!take_array(call, #name, ELEMENT(type), access, (int[]){__VA_ARGS__},                     \
                    sizeof((int[]){__VA_ARGS__}) / sizeof(int), &name))                           \
    return NULL

/* An input that is strided, unaligned or of a related type is copied. It holds no NaN or infinity. */
#define INPUT(type, name, ...) ARRAY(type, name, READ_FINITE, __VA_ARGS__)
/* The same, but too large to look through at each call: the kernel must be safe on any values. */
#define BULK_INPUT(type, name, ...) ARRAY(type, name, READ_ANY, __VA_ARGS__)
/* An output cannot be copied, so it must be exactly as declared. */
#define OUTPUT(type, name, ...) ARRAY(type, name, WRITE, __VA_ARGS__)

/* A bulk input of uint8, uint16 or float32, whose height and width are P and Q. */
#define IMAGE(name)                                                                               \
    RawImage name;                                                                                \
    if (!take_image(call, #name, &name)) return NULL

#define NUMBER(type, name, low, high)                                                             \
    double name##_given;                                                                          \
    if (!take_number(call, #name, low, high, (type)0.5 == 0, &name##_given)) return NULL;         \
    type name = name##_given

#define REQUIRE(condition, name, problem)                                                         \
    if (!(condition)) return refuse(call, #name, problem)

/* Other threads run during a long kernel. Around a short one, that would cost more than it gave. */
#define WITHOUT_GIL(statement)                                                                    \
    Py_BEGIN_ALLOW_THREADS statement;                                                             \
    Py_END_ALLOW_THREADS
