/* The Python module of the driver with a model that has nonlinear terms. */
#include "../buffers.h"
#include "nonlinear.h"
#include "module.h"

/* Writes the length of the plan from each point, or 0. A row of `trials` is a backup, the level at which its plans end,
 * and 1 more than a manoeuvre or 0. A backup of -1 stands for any plan. Once a backup fails at a level, its next rows are
 * skipped. `paths` is None, or has room in each row for a whole plan. */
static PyObject *probe(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    enum { POINTS, TRIALS, LENGTHS, PATHS, ARRAYS };
    enum { BACKUP, LEVEL, MANOEUVRE, TRIAL_SIZE };
    static const char *const types[] = {"d", "d", "d", "d"};
    Call call;
    Run run;
    const Tables *t = &call.tables;
    if (!begin_call(&call, args, count, 1 + ARRAYS)) return NULL;
    const Py_ssize_t widths[] = {t->size, TRIAL_SIZE, 1, t->horizon * t->p};
    const Py_ssize_t rows = open_arrays(&call, args, ARRAYS, types, widths, 1 << LENGTHS | 1 << PATHS);
    for (Py_ssize_t row = 0; row < rows; row++) {
        const double *point = row_of(&call, POINTS, row);
        const double *asked = row_of(&call, TRIALS, row);
        const int named = asked[BACKUP] >= 0 && asked[BACKUP] < t->backup_count;
        double *path = call.arrays[PATHS].type ? row_of(&call, PATHS, row) : NULL;
        double *length = row_of(&call, LENGTHS, row);
        begin_spare_run(&call, &run);
        if (!named) {
            *length = probe_plans(t, &run, point, 1, path);
        } else if (!t->stops && row && asked[BACKUP - TRIAL_SIZE] == asked[BACKUP] && length[-1] == 0) {
            *length = 0;
        } else {
            Trial trial = trial_of(t, (int)asked[BACKUP], 1);
            trial.level = asked[LEVEL];
            trial.manoeuvre = (int)clip(asked[MANOEUVRE], 0, t->manoeuvre_count);
            trial.own_start = 1;
            trial.path = path;
            *length = roll_out(t, &run, point, trial);
        }
    }
    return end_call(&call, rows, 0);
}

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_nonlinear", NULL, -1, methods};

PyMODINIT_FUNC PyInit__nonlinear(void) {
    return PyModule_Create(&definition);
}
