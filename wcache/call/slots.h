/* Gives a class that is written in Python a call that is written in C. */

#include <Python.h>
#if PY_VERSION_HEX < 0x030C0000
#include <structmember.h>
#endif

/* Where an instance holds the attribute that this descriptor, made by __slots__, stands for. */
static inline Py_ssize_t wc_member_offset(PyObject *descriptor) {
    return ((PyMemberDescrObject *)descriptor)->d_member->offset;
}

/* As with a function, `instance.method(...)` then makes no bound object either. */
static inline void wc_call_like_a_function(PyObject *cls, void *call) {
    PyTypeObject *type = (PyTypeObject *)cls;
    type->tp_call = (ternaryfunc)call;
    type->tp_flags |= Py_TPFLAGS_METHOD_DESCRIPTOR;
    PyType_Modified(type);
}
