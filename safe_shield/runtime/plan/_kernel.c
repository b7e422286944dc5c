/* The Python module of plans.h. */
#include "../buffers.h"
#include "plans.h"
#include "../plan_calls.h"

static PyObject *probe(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"d", "d", "d"};
    Plans t;
    Rows rows[3];
    double *work = open_call(args, count, 5, &t);
    if (!work) return NULL;
    const Py_ssize_t widths[] = {t.size, 1, 1};
    const int readable = open_all(args + 1, rows, 3, types, widths, 0x4);
    for (Py_ssize_t row = 0; readable && row < rows->rows; row++) {
        copy(work + t.work_size, row_of(rows, row), t.size);
        *row_of(rows + 2, row) = plans_probe(&t, work + t.work_size, *row_of(rows + 1, row), args[4] == Py_True, work);
    }
    return close_call(rows, 3, work, readable, 0);
}

static PyMethodDef methods[] = {METHOD(start), METHOD(act), METHOD(observe), METHOD(probe), {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
