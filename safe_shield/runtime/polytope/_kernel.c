/* The Python module of blend.h. */
#include "../buffers.h"
#include "blend.h"

enum { UNFIT = -1 };

static int read_tables(PyObject *packed, Tables *t) {
    if (!PyBytes_Check(packed) || PyBytes_GET_SIZE(packed) < HEADER * (Py_ssize_t)sizeof(double)) return 0;
    const long length = tables_open(t, (const double *)PyBytes_AS_STRING(packed));
    return t->n <= MAX_SIZE && t->m <= MAX_SIZE && length * (Py_ssize_t)sizeof(double) == PyBytes_GET_SIZE(packed);
}

static PyObject *finish(Rows *rows, int count, double *work, int fits, long code) {
    release(rows, count);
    PyMem_Free(work);
    return fits && !work ? PyErr_NoMemory() : PyLong_FromLong(fits ? code : UNFIT);
}

VECTORISED static int blend_all(const Tables *t, Rows *rows, double *slack) {
    double x[MAX_SIZE], u[MAX_SIZE], base[MAX_SIZE];
    int all = 0;
    for (Py_ssize_t row = 0; row < rows[0].rows; row++) {
        load(rows, row, t->n, x);
        load(rows + 1, row, t->m, u);
        if (rows[4].type) load(rows + 4, row, t->m, base);
        const int code = blend_one(t, x, u, rows[4].type ? base : NULL, rows[2].type == 'f', slack, slack + t->r);
        store(rows + 2, row, t->m, u);
        if (rows[3].type) ((unsigned char *)rows[3].view.buf)[row] = (unsigned char)code;
        if (rows[5].type && !(code & UNCERTIFIED))
            for (int i = 0; i < t->r; i++) ((double *)rows[5].view.buf)[row * t->r + i] = slack[i] - t->pads[i];
        all |= code;
    }
    return all;
}

VECTORISED static int watch_all(const Tables *t, Rows *rows, double *work) {
    const int n = t->n, m = t->m;
    double z[2 * MAX_SIZE + 1], next[MAX_SIZE];
    int all = 0;
    for (Py_ssize_t row = 0; row < rows[0].rows; row++) {
        load(rows, row, n, z);
        load(rows + 1, row, m, z + n);
        load(rows + 2, row, n, next);
        const int code = watch_one(t, z, next, work);
        if (rows[3].type) ((unsigned char *)rows[3].view.buf)[row] |= (unsigned char)code;
        all |= code;
    }
    return all;
}

static double *scratch(const Tables *t) { return PyMem_Malloc((3 * t->r + t->q + MAX_SIZE) * sizeof(double)); }

static PyObject *blend(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"fd", "fd", "fd", "B", "fd", "d"};
    PyObject *objects[] = {Py_None, Py_None, Py_None, Py_None, Py_None, Py_None};
    Tables t;
    Rows rows[6];
    if (count < 4 || count > 7 || !read_tables(args[0], &t)) return PyErr_Format(PyExc_TypeError, "bad arguments to blend");
    memcpy(objects, args + 1, (count - 1) * sizeof(PyObject *));
    const Py_ssize_t widths[] = {t.n, t.m, t.m, 1, t.m, t.r};
    const int fits = open_all(objects, rows, 6, types, widths, 0x2C);
    if (rows[2].type == 'f') t.pads += t.r;
    double *work = fits ? scratch(&t) : NULL;
    return finish(rows, 6, work, fits, work ? blend_all(&t, rows, work) : 0);
}

static PyObject *watch(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"fd", "fd", "fd", "B"};
    Tables t;
    Rows rows[4];
    if (count != 5 || !read_tables(args[0], &t)) return PyErr_Format(PyExc_TypeError, "bad arguments to watch");
    const Py_ssize_t widths[] = {t.n, t.m, t.n, 1};
    const int fits = open_all(args + 1, rows, 4, types, widths, 0x8);
    double *work = fits ? scratch(&t) : NULL;
    return finish(rows, 4, work, fits, work ? watch_all(&t, rows, work) : 0);
}

static PyMethodDef methods[] = {
    {"blend", (PyCFunction)(void (*)(void))blend, METH_FASTCALL, "See numpy_kernel.blend."},
    {"watch", (PyCFunction)(void (*)(void))watch, METH_FASTCALL, "See numpy_kernel.watch."},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
