/* The Python module of plans.h. */
#include "../buffers.h"
#include "plans.h"
#include "../plan_calls.h"

/* Writes the length of the plan from each point, or 0. A row of `trials` is a backup and the level at which its plans
 * end; a backup of -1 stands for any, at its own level. Once a named backup fails, its next rows are skipped. `paths` is
 * None, or has room in each row for a whole plan. */
static PyObject *probe(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"d", "d", "d", "d"};
    Plans t;
    Rows rows[4];
    double *work = open_call(args, count, 5, &t);
    if (!work) return NULL;
    const Py_ssize_t widths[] = {t.size, 2, 1, t.horizon * t.n};
    const int readable = open_all(args + 1, rows, 4, types, widths, 0xC);
    for (Py_ssize_t row = 0; readable && row < rows->rows; row++) {
        const double *point = row_of(rows, row), *trial = row_of(rows + 1, row);
        double *path = rows[3].type ? row_of(rows + 3, row) : NULL;
        double *length = row_of(rows + 2, row);
        if (!(trial[0] >= 0 && trial[0] < t.backups)) *length = plans_probe(&t, point, 1, path, work);
        else if (row && trial[-2] == trial[0] && length[-1] == 0) *length = 0;
        else *length = roll_out(&t, (int)trial[0], trial[1], point, 1, 1, 0, path, work);
    }
    return close_call(rows, 4, work, readable, 0);
}

static PyMethodDef methods[] = {METHOD(start), METHOD(act), METHOD(observe), METHOD(probe), {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
