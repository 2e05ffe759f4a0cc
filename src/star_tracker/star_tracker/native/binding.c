/* The Python module, and the checks that every argument of a kernel goes through. They are in C
 * because a locked frame makes dozens of calls, and checks in Python would take most of its time. */
#include "binding.h"

#include <limits.h>
#include <math.h>

#define KERNELS(X)                                                                                \
    X(tile_statistics) X(subtract_levels) X(find_regions) X(fit_stars) X(stars_in_cone)           \
    X(blend_stars) X(pair_up) X(pair_equations) X(log_odds_of_pairs) X(least_squares) X(project)  \
    X(unproject) X(project_stars) X(read_boxes) X(filter_boxes) X(clear_boxes)                    \
    X(erase_hits) X(cross_validate) X(weighted_median) X(search_triangles) X(search_crowd)        \
    X(resample) X(combine_layers) X(fit_stamped_stars) X(draw_stamped_stars) X(back_project)

#define MAX_ELEMENTS (INT_MAX / 2) /* so that the kernels may count in ints */

static PyObject *argument_error;

PyObject *refuse(const Call *call, const char *name, const char *problem) {
    PyErr_Format(argument_error, "%s: %s %s", call->kernel, name, problem);
    return NULL;
}

static int fail(const Call *call, const char *name, const char *problem) {
    refuse(call, name, problem);
    return 0;
}

static PyObject *next_argument(Call *call, const char *name) {
    if (call->taken < call->count) return call->arguments[call->taken++];
    return refuse(call, name, "is missing");
}

/* From a format of Python's struct module. Numbers in another byte order are of no kind. */
static char kind_of(const char *format) {
    if (!format[0] || format[1]) return '?';
    if (strchr("fd", format[0])) return 'f';
    return strchr("bhilq", format[0]) ? 'i' : strchr("BHILQ", format[0]) ? 'u' : '?';
}

/* Whether the kernel can use the object's memory as it is. If so, `view` holds it. */
static int view_directly(PyObject *object, Element element, Access access, Py_buffer *view) {
    int is_record = element.kind == 'V'; /* whose format is slow to make; its size must do */
    int flags = PyBUF_C_CONTIGUOUS | (is_record ? 0 : PyBUF_FORMAT);
    if (PyObject_GetBuffer(object, view, flags | (access == WRITE ? PyBUF_WRITABLE : 0))) {
        PyErr_Clear();
        return 0;
    }
    int alignment = is_record ? (int)_Alignof(double) : element.bytes;
    if (view->itemsize == element.bytes && (is_record || kind_of(view->format) == element.kind) &&
        ((uintptr_t)view->buf % alignment == 0 || !view->len))
        return 1;
    PyBuffer_Release(view);
    return 0;
}

static int view_a_copy(PyObject *object, Element element, Py_buffer *view) {
    char type[8];
    snprintf(type, sizeof type, "%c%d", element.kind, element.bytes);
    /* Floats may be rounded, but an index that wrapped round would be another index. */
    const char *casting = element.kind == 'f' ? "same_kind" : "safe";
    PyObject *copy = element.kind == 'V'
                         ? PyObject_CallMethod(object, "copy", "s", "C")
                         : PyObject_CallMethod(object, "astype", "sss", type, "C", casting);
    int viewed = copy && view_directly(copy, element, READ_ANY, view);
    Py_XDECREF(copy); /* the view keeps it */
    PyErr_Clear();
    return viewed;
}

static int has_shape(Call *call, const Py_buffer *view, const int *shape, int dimensions) {
    if (view->ndim != dimensions || view->len / view->itemsize > MAX_ELEMENTS) return 0;
    for (int axis = 0; axis < dimensions; axis++) {
        if (view->shape[axis] > MAX_ELEMENTS) return 0;
        if (shape[axis] < 0 && SIZE(shape[axis]) < 0) SIZE(shape[axis]) = view->shape[axis];
        if (view->shape[axis] != (shape[axis] < 0 ? SIZE(shape[axis]) : shape[axis])) return 0;
    }
    return 1;
}

static int is_finite(const Py_buffer *view) {
    int count = view->len / view->itemsize, finite = 1;
    if (view->itemsize == sizeof(double))
        for (int n = 0; n < count; n++) finite &= fabs(((double *)view->buf)[n]) < INFINITY;
    else
        for (int n = 0; n < count; n++) finite &= fabsf(((float *)view->buf)[n]) < INFINITY;
    return finite;
}

int take_array(Call *call, const char *name, Element element, Access access, const int *shape,
               int dimensions, void **data) {
    PyObject *object = next_argument(call, name);
    Py_buffer *view = call->views + call->view_count;
    if (!object) return 0;
    if (!view_directly(object, element, access, view)) {
        if (access == WRITE)
            return fail(call, name, "is not a contiguous, aligned, writable array of its type");
        if (!view_a_copy(object, element, view)) return fail(call, name, "has the wrong type");
    }
    call->view_count++;
    if (!has_shape(call, view, shape, dimensions)) return fail(call, name, "has the wrong shape");
    if (access == READ_FINITE && element.kind == 'f' && !is_finite(view))
        return fail(call, name, "holds a number that is not finite");
    *data = view->buf;
    return 1;
}

int take_image(Call *call, const char *name, RawImage *image) {
    Element element = ELEMENT(float);
    Py_buffer view;
    if (call->taken < call->count &&
        !PyObject_GetBuffer(call->arguments[call->taken], &view, PyBUF_RECORDS_RO)) {
        if (kind_of(view.format) == 'u' && view.itemsize <= 2) element = (Element){'u', view.itemsize};
        PyBuffer_Release(&view);
    }
    PyErr_Clear();
    void *pixels;
    if (!take_array(call, name, element, READ_ANY, (int[]){P, Q}, 2, &pixels)) return 0;
    if (!SIZE(P) || !SIZE(Q)) return fail(call, name, "is empty");
    *image = (RawImage){pixels, element.bytes, SIZE(Q), SIZE(P)};
    return 1;
}

int take_number(Call *call, const char *name, double low, double high, int whole, double *value) {
    PyObject *object = next_argument(call, name);
    if (!object) return 0;
    *value = PyFloat_AsDouble(object);
    if (*value == -1 && PyErr_Occurred()) return fail(call, name, "is not a number");
    if (!(*value >= low && *value <= high)) return fail(call, name, "is out of range");
    if (whole && *value != floor(*value)) return fail(call, name, "is not a whole number");
    return 1;
}

static PyObject *run(const char *kernel, PyObject *(*wrapper)(Call *), PyObject *const *arguments,
                     Py_ssize_t count) {
    Call call;
    call.kernel = kernel, call.arguments = arguments, call.count = MIN(count, MAX_ARGUMENTS);
    call.taken = call.view_count = 0;
    memset(call.sizes, -1, sizeof call.sizes);
    PyObject *result = wrapper(&call);
    while (call.view_count) PyBuffer_Release(call.views + --call.view_count);
    if (!result || call.taken == count) return result;
    Py_DECREF(result);
    return refuse(&call, "the call", "has too many arguments");
}

#define DEFINE(name)                                                                              \
    KERNEL(name);                                                                                 \
    static PyObject *run_##name(PyObject *module, PyObject *const *arguments, Py_ssize_t count) { \
        return run(#name, call_##name, arguments, count);                                         \
    }
KERNELS(DEFINE)

#define LIST(name) {#name, (PyCFunction)(void (*)(void))run_##name, METH_FASTCALL, NULL},
static PyMethodDef functions[] = {KERNELS(LIST){NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, -1, functions};

PyMODINIT_FUNC PyInit__kernels(void) {
    PyObject *errors = PyImport_ImportModule("star_tracker.errors");
    argument_error = errors ? PyObject_GetAttrString(errors, "KernelArgumentError") : NULL;
    Py_XDECREF(errors);
    return argument_error ? PyModule_Create(&module) : NULL;
}
