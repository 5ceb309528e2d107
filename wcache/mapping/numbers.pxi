# Turns the numbers that the user's code gives into doubles, or says what is wrong with them.

from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_CheckExact


cdef inline double checked_cost(cost) except -1:
    if PyFloat_CheckExact(cost) and 0 <= PyFloat_AS_DOUBLE(cost) < INFINITY:
        return PyFloat_AS_DOUBLE(cost)
    return converted_cost(cost)


cdef double converted_cost(cost) except -1:
    cdef double seconds
    try:
        seconds = cost
    except TypeError:
        raise TypeError(f"cost must be a number of seconds, not {type(cost).__name__}") from None
    except OverflowError:
        seconds = INFINITY
    if not 0 <= seconds < INFINITY:
        raise ValueError(f"cost must be finite and not negative, not {cost!r}")
    return seconds


cdef inline double checked_size(size) except -1:
    cdef double amount
    try:
        amount = size
    except TypeError:
        raise TypeError(f"getsizeof must return a number, not {size!r}") from None
    except OverflowError:
        amount = INFINITY if size > 0 else -1
    if not amount >= 0:
        raise ValueError("value size must be non-negative")
    return amount


cdef inline double checked_prediction(answer) except? -1:
    cdef double time
    try:
        time = INFINITY if answer is None else answer
    except TypeError:
        raise TypeError(f"the predictor must return a number, not {answer!r}") from None
    if time != time:
        raise ValueError("the predictor must not return NaN")
    return max(time, -1e308)
