/* The Python module of the driver with a linear model. */
#include "../buffers.h"
#include "linear.h"
#include "module.h"

static PyObject *probe(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    enum { POINTS, WIDTHS, LENGTHS, ARRAYS };
    static const char *const types[] = {"d", "d", "d"};
    Call call;
    Run run;
    const Tables *t = &call.tables;
    if (!begin_call(&call, args, count, 2 + ARRAYS)) return NULL;
    const Py_ssize_t widths[] = {t->size, 1, 1};
    const Py_ssize_t rows = open_arrays(&call, args, ARRAYS, types, widths, 1 << LENGTHS);
    const int own_start = args[1 + ARRAYS] == Py_True;
    for (Py_ssize_t row = 0; row < rows; row++) {
        const double width = *row_of(&call, WIDTHS, row);
        begin_spare_run(&call, &run);
        copy(run.probed, row_of(&call, POINTS, row), t->size);
        *row_of(&call, LENGTHS, row) = own_start ? model_probe(t, &run, run.probed, width) : roll_out(t, &run, run.probed, width, 0);
    }
    return end_call(&call, rows, 0);
}

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_linear", NULL, -1, methods};

PyMODINIT_FUNC PyInit__linear(void) {
    return PyModule_Create(&definition);
}
