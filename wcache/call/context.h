/* Whether a value belongs to the running context alone.
 *
 * A context keeps its variables in a tree, and its copies share that tree's nodes. So no copy can
 * see a value if the value, and each node on the way to it, has only one reference. This follows
 * the references as the garbage collector does. If it finds no such way, it answers no. */

#include <Python.h>

#if !defined(Py_GIL_DISABLED)
#define wc_has_one_reference(object) (Py_REFCNT(object) == 1)
#elif PY_VERSION_HEX >= 0x030E0000
#define wc_has_one_reference(object) PyUnstable_Object_IsUniquelyReferenced(object)
#else
#define wc_has_one_reference(object) 0
#endif

static int wc_is_only_way_to(PyObject *object, void *value) {
    if (!wc_has_one_reference(object)) return 0;
    if (object == value) return 1;
    PyTypeObject *type = Py_TYPE(object);
    int is_node = !(type->tp_flags & Py_TPFLAGS_HEAPTYPE) && type->tp_traverse != NULL &&
                  type->tp_name[0] == 'h' && type->tp_name[1] == 'a' &&
                  type->tp_name[2] == 'm' && type->tp_name[3] == 't';
    return is_node && type->tp_traverse(object, wc_is_only_way_to, value);
}

static inline int wc_is_only_in_this_context(PyObject *value) {
    PyObject *context = PyThreadState_Get()->context;
    return context != NULL && wc_has_one_reference(value) &&
           Py_TYPE(context)->tp_traverse(context, wc_is_only_way_to, value);
}
