/* Gives a class that is written in Python the quickest kind of call, from its compiled base. */

#include <Python.h>

/* Each instance holds its vectorcall function at `offset`. As with a function,
 * `instance.method(...)` then makes no bound object either. */
static inline void wc_call_like_a_function(PyObject *cls, Py_ssize_t offset) {
    PyTypeObject *type = (PyTypeObject *)cls;
    type->tp_call = PyVectorcall_Call;
    type->tp_vectorcall_offset = offset;
    type->tp_flags |= Py_TPFLAGS_HAVE_VECTORCALL | Py_TPFLAGS_METHOD_DESCRIPTOR;
    PyType_Modified(type);
}
