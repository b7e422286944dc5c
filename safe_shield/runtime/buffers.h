/* How the kernels read NumPy arrays. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default"), flatten))
#else
#define VECTORISED
#endif

#ifdef _MSC_VER
#define restrict __restrict
#endif

/* A C-contiguous vector, or a matrix with one vector per row. */
typedef struct {
    Py_buffer view;
    char type;
    Py_ssize_t rows;
} Rows;

/* Opens `object` if it has one of `types` and `width` columns. None leaves `rows` empty. */
static int open_rows(PyObject *object, Rows *rows, const char *types, Py_ssize_t width, int flags) {
    if (object == Py_None) return 1;
    Py_buffer *view = &rows->view;
    if (PyObject_GetBuffer(object, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0) {
        PyErr_Clear();
        return 0;
    }
    /* Arrays read from files often spell out the native byte order. */
    const char *format = view->format + (view->format[0] == '=' || view->format[0] == (PY_LITTLE_ENDIAN ? '<' : '>'));
    if (!view->itemsize || (uintptr_t)view->buf % view->itemsize) return 0;
    rows->type = format[0];
    rows->rows = view->ndim == 2 ? view->shape[0] : 1;
    return strchr(types, rows->type) && !format[1] && (view->ndim == 1 || view->ndim == 2) &&
           view->shape[view->ndim - 1] == width;
}

static int open_all(PyObject *const *objects, Rows *rows, int count, const char *const *types, const Py_ssize_t *widths,
                    unsigned writable) {
    memset(rows, 0, count * sizeof(Rows));
    for (int i = 0; i < count; i++) {
        if (!open_rows(objects[i], rows + i, types[i], widths[i], (writable >> i) & 1 ? PyBUF_WRITABLE : 0)) return 0;
        if (rows[i].type ? rows[i].rows != rows[0].rows || rows[i].view.ndim != rows[0].view.ndim : i < 3) return 0;
    }
    return 1;
}

static void release(Rows *rows, int count) {
    for (int i = 0; i < count; i++)
        if (rows[i].view.obj) PyBuffer_Release(&rows[i].view);
}

static inline void load(const Rows *rows, Py_ssize_t row, int width, double *into) {
    for (int j = 0; j < width; j++)
        into[j] = rows->type == 'f' ? ((const float *)rows->view.buf)[row * width + j]
                                    : ((const double *)rows->view.buf)[row * width + j];
}

static inline void store(Rows *rows, Py_ssize_t row, int width, const double *from) {
    for (int j = 0; j < width; j++) {
        if (rows->type == 'f') ((float *)rows->view.buf)[row * width + j] = (float)from[j];
        else ((double *)rows->view.buf)[row * width + j] = from[j];
    }
}
