/* Keeps an object from changing while its references are listed, on free-threaded Python. */

#include <Python.h>
#include <string.h>

#if WC_FREE_THREADED
typedef struct {
    enum { WC_UNCHANGING, WC_LOCKED, WC_OTHERS_STOPPED } how;
    PyCriticalSection2 section;
    PyObject *dict;
    uintptr_t pinned;
} wc_hold;

/* Whether its references are known to change only under its own lock, or while other threads are
 * stopped. Any other object has to stop them, which takes milliseconds if they outnumber the cores.
 * Classes that are written in Python all have one traverse function, and what they add to their
 * base also changes under that lock. */
static int wc_is_guarded(PyTypeObject *type, PyTypeObject *python_class) {
    static const char *const names[] = {
        "decimal.Decimal", "collections.defaultdict", "collections.deque", "types.SimpleNamespace",
        "array.array",     "re.Pattern",              "_thread.lock",      "_thread.RLock",
    };
    while (type->tp_traverse == python_class->tp_traverse) type = type->tp_base;
    if (type == &PyBaseObject_Type || type == &PyDict_Type || type == &PyList_Type ||
        type == &PyTuple_Type || type == &PySet_Type || type == &PyFrozenSet_Type ||
        type == &PyCell_Type || type == &PyMethod_Type || type == &PyCFunction_Type ||
        type == &PyUnicode_Type || type == &PyBytes_Type || type == &PyLong_Type ||
        type == &PyFloat_Type)
        return 1;
    /* These two are known to be so only from Python 3.14.7. */
    if (type == &PyODict_Type || type == &PyFunction_Type) return Py_Version >= 0x030E0700;
    for (size_t at = 0; at < sizeof names / sizeof *names; at++)
        if (!strcmp(type->tp_name, names[at])) return 1;
    return 0;
}

/* Once an instance has a dict, that dict's lock guards the attributes stored inside the instance.
 * Up to Python 3.14.3, the instance still lists them as its own. */
static PyObject *wc_dict_over_attributes(PyObject *value) {
    return Py_TYPE(value)->tp_flags & Py_TPFLAGS_INLINE_VALUES ? ((PyObject **)value)[-1] : NULL;
}

static void wc_hold_still(wc_hold *hold, PyObject *value, PyObject *python_class, int is_inner) {
    hold->how = WC_UNCHANGING;
    if (!is_inner && PyTuple_CheckExact(value)) return;
    if (!is_inner && wc_is_guarded(Py_TYPE(value), (PyTypeObject *)python_class)) {
        PyCriticalSection2_Begin(&hold->section, value, value);
        if ((hold->dict = Py_XNewRef(wc_dict_over_attributes(value)))) {
            PyCriticalSection2_End(&hold->section);
            PyCriticalSection2_Begin(&hold->section, value, hold->dict);
        }
        if (wc_dict_over_attributes(value) == hold->dict) {
            hold->how = WC_LOCKED, hold->pinned = wc_pin_locks();
            Py_XDECREF(hold->dict); /* or it would look shared */
            return;
        }
        PyCriticalSection2_End(&hold->section);
        Py_XDECREF(hold->dict);
    }
    hold->how = WC_OTHERS_STOPPED; /* as gc.get_referents does */
    wc_stop_other_threads();
}

static void wc_let_go(wc_hold *hold) {
    if (hold->how == WC_OTHERS_STOPPED) wc_start_other_threads();
    if (hold->how == WC_LOCKED) {
        Py_XINCREF(hold->dict); /* it must outlive its lock */
        wc_unpin_locks(hold->pinned);
        PyCriticalSection2_End(&hold->section);
        Py_XDECREF(hold->dict);
    }
}

#define wc_is_locked(value) PyMutex_IsLocked(&(value)->ob_mutex)
#else
typedef char wc_hold;
#define wc_is_guarded(type, python_class) 1
#define wc_hold_still(hold, value, python_class, is_inner) ((void)(hold))
#define wc_let_go(hold) ((void)0)
#define wc_is_locked(value) 0
#endif

/* A free-threaded build keeps what its collector needs inside each object. */
#if defined(Py_GIL_DISABLED)
#define WC_COLLECTOR_HEADER 0
#else
#define WC_COLLECTOR_HEADER 1
#endif
