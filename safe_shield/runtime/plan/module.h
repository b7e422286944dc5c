/* Calls the driver from Python, on one row of each array per plant. numpy_kernel.py documents the functions. */
#include "driver.h"

enum { MOST_ACTIONS = 64, MOST_ARRAYS = 4 };

/* tables.py packs each count and number as a double, and each array as the number of doubles that it fills and then
 * its entries. */
#define OPEN_COUNT(name) t->name = at < end ? (int)*at++ : 0;
#define OPEN_NUMBER(name) t->name = at < end ? *at++ : 0;
#define OPEN_ARRAY(name) \
    if (at >= end) return 0; \
    t->name = (const void *)(at + 1); \
    at += 1 + (Py_ssize_t)*at;

static int open_tables(Tables *t, PyObject *packed) {
    if (!PyBytes_Check(packed)) return 0;
    const double *at = (const double *)PyBytes_AS_STRING(packed);
    const double *end = at + PyBytes_GET_SIZE(packed) / sizeof *at;
    PLAN_TABLES(OPEN_COUNT, OPEN_NUMBER, OPEN_ARRAY, OPEN_ARRAY)
    MODEL_TABLES(OPEN_COUNT, OPEN_NUMBER, OPEN_ARRAY, OPEN_ARRAY)
    return at == end && t->actions <= MOST_ACTIONS;
}

typedef struct {
    Tables tables;
    Rows arrays[MOST_ARRAYS];
    int array_count;
    double *work; /* followed by a spare memory */
} Call;

/* Opens the tables in args[0]. */
static int begin_call(Call *call, PyObject *const *args, Py_ssize_t given, Py_ssize_t expected) {
    const Tables *t = &call->tables;
    if (given != expected || !open_tables(&call->tables, args[0])) {
        PyErr_SetString(PyExc_TypeError, "bad arguments to the plan kernel");
        return 0;
    }
    call->work = PyMem_Malloc((size_t)(WORK_LENGTH + MEMORY_LENGTH) * sizeof(double));
    if (!call->work) PyErr_NoMemory();
    return call->work != NULL;
}

/* Opens the arrays after the tables, and returns their number of rows, or -1. */
static Py_ssize_t open_arrays(Call *call, PyObject *const *args, int count, const char *const *types, const Py_ssize_t *widths,
                              unsigned writable) {
    call->array_count = count;
    return open_all(args + 1, call->arrays, count, types, widths, writable) ? call->arrays->rows : -1;
}

static PyObject *end_call(Call *call, Py_ssize_t rows, long result) {
    release(call->arrays, call->array_count);
    PyMem_Free(call->work);
    if (rows < 0) return PyErr_Format(PyExc_TypeError, "the kernel cannot read these arrays, so no action was computed");
    return PyLong_FromLong(result);
}

static inline double *row_of(const Call *call, int array, Py_ssize_t row) {
    const Py_buffer *view = &call->arrays[array].view;
    return (double *)view->buf + row * view->shape[view->ndim - 1];
}

static inline unsigned char *code_of(const Call *call, int array, Py_ssize_t row) {
    return (unsigned char *)call->arrays[array].view.buf + row;
}

/* Begins a run that belongs to no plant. */
static inline void begin_spare_run(const Call *call, Run *run) {
    const Tables *t = &call->tables;
    begin_run(t, run, call->work + WORK_LENGTH, call->work, 0);
}

static PyObject *start(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    enum { MEMORY, MEASUREMENTS, COVERED, ARRAYS };
    static const char *const types[] = {"d", "d", "B"};
    Call call;
    Run run;
    const Tables *t = &call.tables;
    if (!begin_call(&call, args, count, 1 + ARRAYS)) return NULL;
    const Py_ssize_t widths[] = {MEMORY_LENGTH, t->states + t->q, 1};
    const Py_ssize_t rows = open_arrays(&call, args, ARRAYS, types, widths, 1 << MEMORY | 1 << COVERED);
    for (Py_ssize_t row = 0; row < rows; row++) {
        begin_run(t, &run, row_of(&call, MEMORY, row), call.work, 0);
        plan_start(t, &run, row_of(&call, MEASUREMENTS, row));
        *code_of(&call, COVERED, row) = (unsigned char)plan_covered(t, &run);
    }
    return end_call(&call, rows, 0);
}

static PyObject *act(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    enum { MEMORY, PROPOSALS, OUT, CODES, ARRAYS };
    static const char *const types[] = {"d", "fd", "fd", "B"};
    Call call;
    Run run;
    const Tables *t = &call.tables;
    double proposal[MOST_ACTIONS];
    double out[MOST_ACTIONS];
    if (!begin_call(&call, args, count, 2 + ARRAYS)) return NULL;
    const Py_ssize_t widths[] = {MEMORY_LENGTH, t->actions, t->actions, 1};
    const Py_ssize_t rows = open_arrays(&call, args, ARRAYS, types, widths, 1 << MEMORY | 1 << OUT | 1 << CODES);
    for (Py_ssize_t row = 0; row < rows; row++) {
        begin_run(t, &run, row_of(&call, MEMORY, row), call.work, call.arrays[OUT].type == 'f');
        load(call.arrays + PROPOSALS, row, t->actions, proposal);
        *code_of(&call, CODES, row) = (unsigned char)plan_act(t, &run, proposal, args[1 + ARRAYS] == Py_True, out);
        store(call.arrays + OUT, row, t->actions, out);
    }
    return end_call(&call, rows, 0);
}

static PyObject *observe(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    enum { MEMORY, ACTIONS, MEASUREMENTS, CODES, ARRAYS };
    static const char *const types[] = {"d", "d", "d", "B"};
    Call call;
    Run run;
    const Tables *t = &call.tables;
    int all = 0;
    if (!begin_call(&call, args, count, 1 + ARRAYS)) return NULL;
    const Py_ssize_t widths[] = {MEMORY_LENGTH, t->actions, t->states + t->q, 1};
    const Py_ssize_t rows = open_arrays(&call, args, ARRAYS, types, widths, 1 << MEMORY | 1 << CODES);
    for (Py_ssize_t row = 0; row < rows; row++) {
        begin_run(t, &run, row_of(&call, MEMORY, row), call.work, 0);
        const int code = plan_observe(t, &run, row_of(&call, ACTIONS, row), row_of(&call, MEASUREMENTS, row));
        *code_of(&call, CODES, row) |= (unsigned char)code;
        all |= code | (run.status[BLIND] ? UNCERTIFIED : 0);
    }
    return end_call(&call, rows, all);
}

static PyObject *misses(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    enum { MEMORY, ACTIONS, MEASUREMENTS, MISSES, ARRAYS };
    static const char *const types[] = {"d", "d", "d", "d"};
    Call call;
    Run run;
    const Tables *t = &call.tables;
    if (!begin_call(&call, args, count, 1 + ARRAYS)) return NULL;
    const Py_ssize_t widths[] = {MEMORY_LENGTH, t->actions, t->states + t->q, 3};
    const Py_ssize_t rows = open_arrays(&call, args, ARRAYS, types, widths, 1 << MISSES);
    for (Py_ssize_t row = 0; row < rows; row++) {
        begin_spare_run(&call, &run);
        copy(run.status, row_of(&call, MEMORY, row), MEMORY_LENGTH);
        const Miss miss = plan_miss(t, &run, row_of(&call, ACTIONS, row), row_of(&call, MEASUREMENTS, row));
        double *found = row_of(&call, MISSES, row);
        found[0] = miss.size;
        found[1] = miss.impossible;
        found[2] = miss.lost;
    }
    return end_call(&call, rows, 0);
}

static PyObject *probe(PyObject *module, PyObject *const *args, Py_ssize_t count);

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef methods[] = {METHOD(start), METHOD(act), METHOD(observe), METHOD(misses), METHOD(probe), {NULL, NULL, 0, NULL}};
