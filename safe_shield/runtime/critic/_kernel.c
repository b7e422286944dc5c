/* The Python module of search.h. numpy_kernel.py documents `act`. */
#include "../buffers.h"
#include "search.h"

enum { FRAME, CRITIC, BACKUP, CONSTANTS };
enum { STATES, EXCESS, PROPOSALS, OUT, NOTED, PER_PLANT };

VECTORISED static void act_all(const Critic *c, Rows *rows, float *features) {
    double proposal[MOST_ACTIONS], out[MOST_ACTIONS];
    const Py_ssize_t excess_width = c->margins ? c->margins : 1;
    for (Py_ssize_t row = 0; row < rows->rows; row++) {
        const double *state = (const double *)rows[STATES].view.buf + row * c->states;
        const double *excess = (const double *)rows[EXCESS].view.buf + row * excess_width;
        load(rows + PROPOSALS, row, c->actions, proposal);
        critic_act(c, state, excess, proposal, out, (double *)rows[NOTED].view.buf + row * NOTES, features);
        store(rows + OUT, row, c->actions, out);
    }
}

/* Opens the frame and the weights, and says whether their lengths agree. */
static int open_constants(PyObject *const *args, Py_buffer *views, Critic *c) {
    for (int i = 0; i < CONSTANTS; i++)
        if (PyObject_GetBuffer(args[i], views + i, PyBUF_C_CONTIGUOUS) < 0) return 0;
    if (views[FRAME].len < CRITIC_HEADER * (Py_ssize_t)sizeof(double)) return 0;
    const Py_ssize_t frame = critic_open(c, views[FRAME].buf);
    const Py_ssize_t inputs = c->states + c->margins + 1;
    const Py_ssize_t heads = 1 + 2 * (Py_ssize_t)c->margins;
    const Py_ssize_t critic = (inputs + c->actions + c->width + 2) * c->width + (c->width + 1) * heads;
    const Py_ssize_t backup = (inputs + BACKUP_WIDTH + 2) * BACKUP_WIDTH + (BACKUP_WIDTH + 1) * c->actions;
    c->critic = views[CRITIC].buf;
    c->backup = views[BACKUP].buf;
    return c->width <= WIDE && c->actions <= MOST_ACTIONS && c->margins <= MOST_MARGINS &&
           views[FRAME].len == frame * (Py_ssize_t)sizeof(double) &&
           views[CRITIC].len == critic * (Py_ssize_t)sizeof(float) && views[BACKUP].len == backup * (Py_ssize_t)sizeof(float);
}

static PyObject *act(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const types[] = {"d", "d", "fd", "fd", "d"};
    Py_buffer views[CONSTANTS] = {{0}};
    Rows rows[PER_PLANT] = {{{0}}};
    Critic c;
    float *features = NULL;
    if (count == CONSTANTS + PER_PLANT && open_constants(args, views, &c)) {
        const Py_ssize_t widths[] = {c.states, c.margins ? c.margins : 1, c.actions, c.actions, NOTES};
        if (open_all(args + CONSTANTS, rows, PER_PLANT, types, widths, 1 << OUT | 1 << NOTED))
            features = PyMem_Malloc((c.states + c.margins + 1) * sizeof *features);
    }
    if (features) act_all(&c, rows, features);
    release(rows, PER_PLANT);
    for (int i = 0; i < CONSTANTS; i++)
        if (views[i].obj) PyBuffer_Release(views + i);
    if (!features) return PyErr_Format(PyExc_TypeError, "the kernel cannot read these arrays, so no action was computed");
    PyMem_Free(features);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"act", (PyCFunction)(void (*)(void))act, METH_FASTCALL, NULL}, {NULL, NULL, 0, NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModule_Create(&definition); }
