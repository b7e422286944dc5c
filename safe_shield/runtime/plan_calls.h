/* Calls either kind of plan from Python, on one row of each array per plant. Include it after the kind's header.
 * plan/numpy_kernel.py documents the functions. */
enum { MAX_ACTIONS = 64 };

/* Opens the tables in args[0] and the arrays after them, and returns work space with room for one more row. */
static double *open_call(PyObject *const *args, Py_ssize_t given, Py_ssize_t expected, Plans *t) {
    if (given != expected || !PyBytes_Check(args[0]) || PyBytes_GET_SIZE(args[0]) < PLAN_HEADER * (Py_ssize_t)sizeof(double) ||
        plans_open(t, (const double *)PyBytes_AS_STRING(args[0])) * (Py_ssize_t)sizeof(double) != PyBytes_GET_SIZE(args[0]) ||
        t->actions > MAX_ACTIONS) {
        PyErr_SetString(PyExc_TypeError, "bad arguments to the plan kernel");
        return NULL;
    }
    double *work = PyMem_Malloc((t->work_size + t->size) * sizeof(double));
    return work ? work : (double *)PyErr_NoMemory();
}

/* Frees what a call holds, and returns `result`. */
static PyObject *close_call(Rows *rows, int count, double *work, int readable, long result) {
    release(rows, count);
    PyMem_Free(work);
    if (!readable) return PyErr_Format(PyExc_TypeError, "the kernel cannot read these arrays, so no action was computed");
    return PyLong_FromLong(result);
}

static inline double *row_of(const Rows *rows, Py_ssize_t row) {
    return (double *)rows->view.buf + row * rows->view.shape[rows->view.ndim - 1];
}

static PyObject *start(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"d", "d", "B"};
    Plans t;
    Rows rows[3];
    double *work = open_call(args, count, 4, &t);
    if (!work) return NULL;
    const Py_ssize_t widths[] = {t.memory_size, t.states + t.q, 1};
    const int readable = open_all(args + 1, rows, 3, types, widths, 0x5);
    for (Py_ssize_t row = 0; readable && row < rows->rows; row++) {
        double *memory = row_of(rows, row);
        plans_start(&t, memory, row_of(rows + 1, row), work);
        ((unsigned char *)rows[2].view.buf)[row] = plans_covered(&t, memory, work);
    }
    return close_call(rows, 3, work, readable, 0);
}

static PyObject *act(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"d", "fd", "fd", "B"};
    Plans t;
    Rows rows[4];
    double proposal[MAX_ACTIONS], out[MAX_ACTIONS], *work = open_call(args, count, 6, &t);
    if (!work) return NULL;
    const Py_ssize_t widths[] = {t.memory_size, t.actions, t.actions, 1};
    const int readable = open_all(args + 1, rows, 4, types, widths, 0xD), single = rows[2].type == 'f';
    for (Py_ssize_t row = 0; readable && row < rows->rows; row++) {
        load(rows + 1, row, t.actions, proposal);
        ((unsigned char *)rows[3].view.buf)[row] = plans_act(&t, row_of(rows, row), proposal, single, args[5] == Py_True, out, work);
        for (int i = 0; i < t.actions; i++) {
            if (single) ((float *)rows[2].view.buf)[row * t.actions + i] = (float)out[i];
            else row_of(rows + 2, row)[i] = out[i];
        }
    }
    return close_call(rows, 4, work, readable, 0);
}

static PyObject *observe(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"d", "d", "d", "B"};
    Plans t;
    Rows rows[4];
    double *work = open_call(args, count, 5, &t);
    if (!work) return NULL;
    const Py_ssize_t widths[] = {t.memory_size, t.actions, t.states + t.q, 1};
    const int readable = open_all(args + 1, rows, 4, types, widths, 0x9);
    int all = 0;
    for (Py_ssize_t row = 0; readable && row < rows->rows; row++) {
        const int code = plans_observe(&t, row_of(rows, row), row_of(rows + 1, row), row_of(rows + 2, row), work);
        ((unsigned char *)rows[3].view.buf)[row] |= code;
        all |= code;
    }
    return close_call(rows, 4, work, readable, all);
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
