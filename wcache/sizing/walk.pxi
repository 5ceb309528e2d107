# Follows references from a key and a value, without recursion, and draws a graph of their parts.
#
# It first opens what is surely the entry's own: the objects whose references it has all found.
# What is left is either in a cycle or held by the program. That is opened nearest first, and only
# as far as the walk's allowance goes. Stopping early leaves references unfound, so it can only make
# more parts look live, and those are measured again by an audit.

cimport cython
from cpython.dict cimport PyDict_Check, PyDict_GetItem, PyDict_Next, PyDict_Size
from cpython.object cimport Py_TYPE, PyObject, PyTypeObject, visitproc
from cpython.ref cimport Py_XDECREF, Py_XINCREF
from cpython.tuple cimport PyTuple_Check
from cpython.type cimport PyType_Check
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t, uintptr_t

cdef extern from "Python.h":
    ctypedef struct ListFields "PyListObject":
        Py_ssize_t allocated

    ctypedef struct FunctionFields "PyFunctionObject":
        PyObject* func_closure
        PyObject* func_defaults
        PyObject* func_kwdefaults
        PyObject* func_dict

    Py_ssize_t references_to "Py_REFCNT"(PyObject* value) noexcept
    Py_ssize_t item_count "Py_SIZE"(value) noexcept
    PyObject** items_of "PySequence_Fast_ITEMS"(value) noexcept
    bint is_collected "PyObject_IS_GC"(value) noexcept
    int CO_NESTED

cdef enum:
    SAMPLE_SIZE = 256  # of one container; one of up to four times as many is walked whole
    SMALLEST_SAMPLE = 8  # of a container within a sample
    MOST_GLANCES = 4096  # at a sampled container's items, to find large strings and shared parts
    WIDELY_SHARED = 16  # references; fewer may just be the caller's variables
    SMALL_BYTES = 4200  # so little is charged, whoever else holds it
    INSTANCE_VALUES_BYTES = 24  # beside a pointer each, for attributes that have no dict yet
    TAG_BYTES = 280  # in the ledger, for a tag that no other entry has
    ITEM_BYTES = 40  # in a dict or a set that cannot be asked
    OBJECT_WORK = 4  # where a number or a string takes 1
    PART_WORK = 24

cdef struct ArrayFields:  # how numpy's arrays begin, which is part of its ABI
    PyObject head
    PyObject** items

cdef struct Step:
    PyObject* value  # a reference of our own
    double weight  # how many objects it stands for: more than one in a sample
    bint is_inner  # see `inner_kinds`


cdef inline Py_ssize_t stride_for(Py_ssize_t count, double weight) noexcept:
    if count <= 4 * SMALLEST_SAMPLE:
        return 1
    cdef Py_ssize_t sample = max(<Py_ssize_t>(SAMPLE_SIZE / weight), SMALLEST_SAMPLE)
    return 1 if count <= 4 * sample else count // sample


cdef inline Py_ssize_t chosen_from(Py_ssize_t start, Py_ssize_t stride) noexcept:
    """Not always the first of its stretch, since rows may repeat with the stride's period."""
    return start if stride == 1 else start + scramble(start + 1) % <uint64_t>stride


cdef int count_referent(PyObject* value, void* count) noexcept:
    (<Py_ssize_t*>count)[0] += 1
    return 0


cdef int meet_referent(PyObject* value, void* walk) except -1:
    return (<Walk>walk).meet(value)


cdef int traverse(value, Walk walk) except -1:
    return Py_TYPE(value).tp_traverse(<PyObject*>value, <visitproc>meet_referent, <void*>walk)


cdef inline Py_ssize_t count_referents(PyTypeObject* cls, value) noexcept:
    cdef Py_ssize_t count = 0
    if is_collected(value) and cls.tp_traverse != NULL:
        cls.tp_traverse(<PyObject*>value, <visitproc>count_referent, &count)
    return count


@cython.final
cdef class Walk:
    """Listing an object's references runs no other code. Other threads may change the value
    between two objects."""

    cdef Graph graph
    cdef Step* steps
    cdef size_t count, room
    cdef uint32_t current  # the part that is being opened
    cdef double size  # of that part so far
    cdef Hints hints  # None to open everything
    cdef int hints_met  # all of them together
    cdef double work, allowance
    cdef bint doubting  # what is surely the entry's own has all been opened
    cdef bint cut_short, exact, in_sample, sample_failed
    # The object whose references are being listed. One of each `stride` that it alone holds is met.
    cdef double weight
    cdef Py_ssize_t stride, listed, chosen
    cdef int inner  # its `inner_kinds`
    cdef list foreign  # (part, object), for those whose memory is read once their owner is known
    cdef bint has_unseen, shares_foreign

    def __cinit__(self):
        self.graph, self.foreign = Graph(), []
        self.reset()

    def __dealloc__(self):
        self.drop_steps(0)
        free(self.steps)

    cdef inline int reset(self) except -1:
        self.graph.clear()
        if self.foreign:
            self.foreign = []
        self.hints, self.hints_met, self.work, self.allowance = None, 0, 0, INFINITY
        self.doubting = self.cut_short = self.has_unseen = self.shares_foreign = False
        return 0

    cdef inline void drop_steps(self, size_t kept) noexcept:
        while self.count > kept:
            self.count -= 1
            Py_XDECREF(self.steps[self.count].value)

    # Starting and finishing.

    cdef inline uint32_t add_entry(self) except 0:
        self.current = self.graph.add(NULL, 0)
        self.size = 0
        self.start_listing(1, 1)
        return self.current

    cdef inline uint32_t add_value(self, value, Py_ssize_t others, Py_ssize_t known=0) except? 0:
        """Add the entry's value, which has `others` references beside the call's. Of those, `known`
        are the cache's. Return its part, or 0 if it needs none."""
        if is_leaf(value) and (others == 0 or leaf_bytes(value) <= SMALL_BYTES):
            self.size += leaf_bytes(value)
            return 0
        if known_layout(<PyObject*>value) == PROGRAM_PART:
            return 0
        cdef uint32_t number = self.graph.numbers.get(<uintptr_t><PyObject*>value)
        return self.link(<PyObject*>value, number, others, known)

    cdef int add_key(self, PyObject* pointer, int depth, Py_ssize_t known) except -1:
        """A key's tuples and short strings are made for it, so they count whoever holds them.
        The cache has `known` references to it."""
        cdef Py_ssize_t at, size, references = references_to(pointer)
        cdef uint32_t number
        key = <object>pointer
        if is_leaf(key):
            size = leaf_bytes(key)
            if size <= SMALL_BYTES:
                self.size += size / (references if depth and references > WIDELY_SHARED else 1.0)
                return 0
        elif type(key) is tuple and depth < DEEPEST_KEY or depth == 0 and PyTuple_Check(key):
            self.size += header_bytes(Py_TYPE(key)) + Py_TYPE(key).tp_basicsize
            self.size += sizeof(void*) * item_count(key)
            if type(key) is not tuple and type(key).__name__ == "TaggedKey":
                tags = key.tags
                self.size += TAG_BYTES * len(tags) + sys.getsizeof(vars(key))
                self.add_key(<PyObject*>tags, 1, 2)
            for at in range(item_count(key)):
                self.add_key(items_of(key)[at], depth + 1, 1)
            return 0
        elif layout_of(key) == PROGRAM_PART:
            return 0
        number = self.graph.numbers.get(<uintptr_t>pointer)
        number = self.link(pointer, number, references, known)
        self.graph.parts[number].in_key = True
        return 0

    cdef inline void end_entry(self) noexcept:
        self.graph.parts[self.current].size = self.size

    cdef inline int explore(self) except -1:
        cdef Graph graph = self.graph
        cdef uint32_t number = 1
        while graph.queued:
            self.open_part(graph.dequeue())
        self.doubting = True
        while number <= graph.count:
            if not graph.parts[number].opened and self.may_open(&graph.parts[number]):
                graph.parts[number].doubted = True
                self.open_part(number)
            number += 1
        return 0

    cdef inline bint may_open(self, Part* part) except -1:
        cdef int hint = 0 if self.hints is None else self.hints.get(part)
        if hint and is_anchor(part):
            self.hints_met |= hint
            return False
        return not self.is_spent()

    cdef inline bint is_spent(self) noexcept:
        self.cut_short |= self.work > self.allowance
        return self.cut_short

    cdef int read_foreign(self, bint live_too) except -1:
        """Add the memory outside Python's objects. This comes after the graph's `mark_live`."""
        from wcache import _foreign

        cdef Graph graph = self.graph
        cdef uint32_t number, block
        keepers = set()
        for number, value in self.foreign:
            keeper = _foreign.keeper_of(value)
            number = graph.numbers.get(keeper) or number
            self.shares_foreign |= graph.parts[number].live
            if keeper in keepers or graph.parts[number].live and not (
                live_too and graph.parts[number].opened
            ):
                continue
            keepers.add(keeper)
            size, blocks, is_all = _foreign.read(value, not graph.parts[number].live)
            graph.parts[number].size += size
            self.has_unseen |= not is_all
            for address, size in blocks:
                block = graph.numbers.get(address | 1)  # no object has an odd address
                if not block:
                    block = graph.add(NULL, address | 1)
                    graph.parts[block].live = graph.parts[number].live
                graph.parts[block].size = max(graph.parts[block].size, <double>size)
                graph.connect(number, block)
                self.shares_foreign = True
        return 0

    # Meeting a reference. None of this may run Python code.

    cdef inline void start_listing(self, double weight, Py_ssize_t stride) noexcept:
        self.weight, self.stride, self.listed, self.chosen = weight, stride, 0, 0

    cdef inline int meet(self, PyObject* value) except -1:
        """Note a reference from the object that is being listed. Return 1 to stop the listing."""
        if value == NULL:
            return 0
        cdef Py_ssize_t size, references = references_to(value)
        if FREE_THREADED:  # the count is a sum of two, which other threads may be changing
            references = max(references, 1)
        if self.doubting:
            self.work += 1 if is_leaf(<object>value) else OBJECT_WORK
            if self.is_spent():
                return 1
        if is_leaf(<object>value):
            size = leaf_bytes(<object>value)
            if references == 1:
                self.size += self.weight * size
                return 0
            if size <= SMALL_BYTES and (references > WIDELY_SHARED or self.in_sample):
                self.size += self.weight * size / references
                return 0
        elif references == 1:
            return self.meet_unshared(value)
        elif is_free(value):
            return 0
        elif self.in_sample and references > WIDELY_SHARED and is_plain_datum(value):
            return 0
        if self.in_sample:
            self.sample_failed = True
            return 1
        cdef uint32_t number = self.graph.numbers.get(<uintptr_t>value)
        if not number:
            self.work += PART_WORK
            if self.is_spent():
                return 0
        self.link(value, number, references, 1)
        return 0

    cdef inline int meet_unshared(self, PyObject* value) except -1:
        if self.stride > 1:
            self.listed += 1
            if self.listed - 1 != self.chosen:
                return 0
            self.chosen = chosen_from((self.chosen // self.stride + 1) * self.stride, self.stride)
        if self.count == self.room:
            resize(&self.steps, 2 * self.room + 16, sizeof(Step))
            self.room = 2 * self.room + 16
        Py_XINCREF(value)
        self.steps[self.count] = Step(value, self.weight, self.is_inner(value))
        self.count += 1
        return 0

    cdef inline bint is_inner(self, PyObject* value) noexcept:
        return FREE_THREADED and is_among(<object>value, self.inner)

    cdef inline uint32_t link(
        self, PyObject* value, uint32_t number, Py_ssize_t references, Py_ssize_t found
    ) except 0:
        """Lead from the current part to the object's, whose `number` is 0 if it is new."""
        if not number:
            number = self.graph.add(value, <uintptr_t>value)
            self.graph.parts[number].references = references
            if is_leaf(<object>value):
                self.graph.parts[number].size = leaf_bytes(<object>value)
                self.graph.parts[number].opened = True
        cdef Part* part = &self.graph.parts[number]
        part.found += found
        part.is_inner |= self.is_inner(value)
        part.doubted |= found and not part.references  # back to a value that was taken as owned
        if not (self.doubting or part.opened or is_anchor(part)):
            part.opened = True
            self.graph.enqueue(number)
        self.graph.connect(self.current, number)
        return number

    # Opening objects.

    cdef int open_part(self, uint32_t number) except -1:
        self.current, self.size = number, 0
        self.graph.parts[number].opened = True
        self.visit(<object>self.graph.parts[number].value, 1, self.graph.parts[number].is_inner)
        self.take_steps(0)
        self.graph.parts[number].size += self.size
        return 0

    cdef int take_steps(self, size_t kept) except -1:
        cdef Step step
        while self.count > kept:
            if self.sample_failed or self.doubting and self.cut_short:
                self.drop_steps(kept)
                break
            self.count -= 1
            step = self.steps[self.count]
            value = <object>step.value
            Py_XDECREF(step.value)
            self.visit(value, step.weight, step.is_inner)
        return 0

    cdef inline int visit(self, value, double weight, bint is_inner) except -1:
        cdef PyTypeObject* cls = Py_TYPE(value)
        cdef double size = header_bytes(cls)
        cdef Py_ssize_t count
        cdef int layout
        if FREE_THREADED and is_inner:
            size = self.open_inner(value, weight)
        elif type(value) is tuple:
            size += cls.tp_basicsize + sizeof(void*) * item_count(value)
            self.list_references(value, item_count(value), weight, NULL)
        elif type(value) is list:
            with cython.critical_section(lock_of(value)):
                size += cls.tp_basicsize + sizeof(void*) * (<ListFields*><void*>value).allocated
                count = item_count(value)
            self.list_references(value, count, weight, NULL)
        elif type(value) is dict:
            if self.doubting and is_namespace(value):
                return 0
            size += <Py_ssize_t>SIZE_OF_DICT(value)
            self.list_references(value, len(<dict>value), weight, NULL)
        else:
            layout = layout_of(value)
            if layout == PROGRAM_PART:
                return 0
            try:
                size = self.open(value, layout, weight)
            except Exception:  # it cannot say
                size = self.open(value, BARE, weight)
        self.size += weight * size
        return 0

    cdef double open(self, value, int layout, double weight) except -1:
        """The object's own bytes. Its references are met."""
        cdef PyTypeObject* cls = Py_TYPE(value)
        cdef double size = header_bytes(cls)
        if layout == FUNCTION:
            return self.open_function(value, weight)
        if layout == COMPILED_CODE:
            return self.open_code(value, weight)
        if layout == WHOLE:
            return size + checked_size(type(value).__sizeof__(value))
        if layout == WALKED:
            size += checked_size(type(value).__sizeof__(value))
        elif layout == NUMPY:
            size += self.open_array(value, weight)
        else:
            size += <Py_ssize_t>SIZE_OF_OBJECT(value)
        if layout == TENSOR:
            self.open_tensor(value)
        elif layout == FOREIGN or layout == HANDLE or layout == SUSPECT:
            self.put_off(value)
        cdef Py_ssize_t count = 0
        cdef Hold hold
        cdef bint is_listed
        if layout != HANDLE and is_collected(value):
            hold_still(&hold, value, PYTHON_CLASS, False)
            try:
                count = count_referents(cls, value)
                is_listed = self.list_if_few(value, count, weight)
            finally:
                let_go(&hold)
            if not is_listed:
                self.list_references(value, count, weight, NULL)
        if cls.tp_flags & MANAGED_DICT and layout == BARE:
            size += INSTANCE_VALUES_BYTES + sizeof(void*) * count
        return 0 if layout == PASSAGE else size

    cdef double open_inner(self, value, double weight) except -1:
        cdef double size = header_bytes(Py_TYPE(value))
        cdef Py_ssize_t count
        stop_other_threads()
        try:
            count = len(value)
            if type(value) is tuple:
                size += <Py_ssize_t>SIZE_OF_OBJECT(value)
            elif type(value) is list:
                size += <Py_ssize_t>SIZE_OF_LIST(value)
            elif is_locked(value):  # asking it would wait for a thread that has been stopped
                size += Py_TYPE(value).tp_basicsize + ITEM_BYTES * count
            elif type(value) is set:
                size += <Py_ssize_t>SIZE_OF_SET(value)
            elif self.doubting and is_namespace(value):
                return 0
            else:
                size += <Py_ssize_t>SIZE_OF_DICT(value)
            if self.list_if_few(value, count, weight):
                return size
        finally:
            start_other_threads()
        self.list_references(value, count, weight, NULL, True)
        return size

    cdef int put_off(self, value) except -1:
        if self.in_sample:
            self.sample_failed = True
        else:
            self.foreign.append((self.current, value))
        return 0

    cdef double open_function(self, function, double weight) except -1:
        """Its closure and defaults. Its code and its globals are the program's."""
        cdef FunctionFields* fields = <FunctionFields*><void*>function
        cdef Hold hold
        if fields.func_closure == NULL and not function.__code__.co_flags & CO_NESTED:
            return 0
        self.start_listing(weight, 1)
        hold_still(&hold, function, PYTHON_CLASS, False)
        try:
            self.meet(fields.func_closure)
            self.meet(fields.func_defaults)
            self.meet(fields.func_kwdefaults)
            self.meet(fields.func_dict)
        finally:
            let_go(&hold)
        return header_bytes(Py_TYPE(function)) + Py_TYPE(function).tp_basicsize

    cdef double open_code(self, code, double weight) except -1:
        for name in ("co_consts", "co_names", "co_linetable"):
            self.meet_attribute(code, name, weight)
        return SIZE_OF_OBJECT(code)

    cdef uint32_t meet_attribute(self, holder, str name, double weight) except? 0:
        """Meet a reference that the collector is not shown. Return its part, if it has one."""
        value = getattr(holder, name)
        cdef PyObject* pointer = <PyObject*>value
        if references_to(pointer) == 1:  # made just now, so the holder does not keep it
            return 0
        value = None
        self.start_listing(weight, 1)
        self.meet(pointer)
        return self.graph.numbers.get(<uintptr_t>pointer)

    cdef double open_array(self, array, double weight) except -1:
        cdef double size = array.__sizeof__()
        cdef uint32_t base
        if array.base is not None:
            size = min(size, Py_TYPE(array).tp_basicsize + 32)
            shown = array.nbytes
            base = self.meet_attribute(array, "base", weight)
            if base:
                self.graph.parts[base].viewed += <double>shown
            if type(array.base).__name__ == "PyCapsule":  # which does not tell its size
                size += shown
        elif array.dtype.hasobject:
            count = count_objects_in(array)
            if count:
                self.list_references(array, count, weight, (<ArrayFields*><void*>array).items)
            else:
                self.put_off(array)
        return size

    cdef int open_tensor(self, tensor) except -1:
        base = tensor._base
        if base is None or self.in_sample:
            return self.put_off(tensor)
        # However many views there are, torch has one reference to their base, and we have one.
        cdef uint32_t number = self.graph.numbers.get(<uintptr_t><PyObject*>base)
        number = self.link(<PyObject*>base, number, references_to(<PyObject*>base), 0)
        if not self.graph.parts[number].viewed:
            self.graph.parts[number].found += 1 + (self.graph.parts[number].found == 0)
        shown = tensor.nbytes
        self.graph.parts[number].viewed += <double>shown + 1
        return 0

    cdef inline bint list_if_few(self, value, Py_ssize_t count, double weight) except -1:
        """For an object that is already held still. Return False if it needs a sample."""
        if not self.exact and stride_for(count, weight) > 1:
            return False
        if count:
            self.start_listing(weight, 1)
            self.list_held(value, count, NULL, 1)
        return True

    cdef inline int list_references(
        self, value, Py_ssize_t count, double weight, PyObject** items, bint is_inner=False
    ) except -1:
        cdef Py_ssize_t stride = 1 if self.exact else stride_for(count, weight)
        if stride > 1 and self.sample(value, count, weight, items, stride, is_inner):
            return 0
        self.start_listing(weight, 1)
        return self.list_all(value, count, items, 1, is_inner)

    cdef bint sample(
        self, value, Py_ssize_t count, double weight, PyObject** items, Py_ssize_t stride,
        bint is_inner,
    ) except -1:
        """Open only some of a huge container's items. That fails if they share anything, since
        its references would then not all be found."""
        cdef size_t at, kept = self.count
        cdef double size = self.size, work = self.work
        cdef bint was_in_sample = self.in_sample
        self.in_sample = True
        cdef Py_ssize_t skip = 1
        if count > 2 * MOST_GLANCES and (items != NULL or type(value) in (tuple, list, dict)):
            skip = count // MOST_GLANCES
        self.start_listing(weight * skip, max(stride // skip, 2))
        self.list_all(value, count, items, skip, is_inner)
        for at in range(kept, self.count):
            self.steps[at].weight *= self.listed / <double>(self.count - kept)
        if was_in_sample:
            return True
        try:
            self.take_steps(kept)
        finally:
            self.in_sample = False
        if not self.sample_failed:
            return True
        self.sample_failed, self.size, self.work = False, size, work
        return False

    cdef inline int list_all(
        self, value, Py_ssize_t count, PyObject** items, Py_ssize_t skip, bint is_inner
    ) except -1:
        """Meet one item of each `skip`, which is 1 unless they are in an array or a dict."""
        cdef Hold hold
        hold_still(&hold, value, PYTHON_CLASS, is_inner)
        try:
            return self.list_held(value, count, items, skip)
        finally:
            let_go(&hold)

    cdef inline int list_held(
        self, value, Py_ssize_t count, PyObject** items, Py_ssize_t skip
    ) except -1:
        cdef Py_ssize_t at = 0, start = 0
        cdef PyObject* key
        cdef PyObject* item
        if type(value) is tuple or type(value) is list:
            items, count = items_of(value), item_count(value)
        elif type(value) is dict:
            while PyDict_Next(value, &at, &key, &item):
                if self.meet(key) or self.meet(item):
                    break
                if skip > 1:
                    start += skip
                    at = max(at, chosen_from(start, skip))  # a position among the dict's entries
            return 0
        elif items == NULL:
            self.inner = inner_kinds(value)
            try:
                traverse(value, self)
            finally:
                self.inner = NO_CONTAINERS
            # A dict does not show the collector its keys if they are all strings.
            if PyDict_Check(value):
                if count_referents(<PyTypeObject*>dict, value) <= PyDict_Size(value):
                    while PyDict_Next(value, &at, &key, &item) and not self.meet(key):
                        pass
            return 0
        while start + skip <= count and not self.meet(items[chosen_from(start, skip)]):
            start += skip
        return 0


cdef inline bint is_free(PyObject* value) noexcept:
    """Whether an object with several references is part of the program."""
    cdef int layout = known_layout(value)
    if layout == PROGRAM_PART or layout == COMPILED_CODE or PyType_Check(<object>value):
        return True
    if layout == FUNCTION:
        return holds_nothing(<FunctionFields*>value)
    return value == <PyObject*>None or type(<object>value) is tuple and not len(<tuple>value)


cdef inline bint holds_nothing(FunctionFields* function) noexcept:
    return function.func_closure == NULL and function.func_defaults == NULL


cdef inline bint is_plain_datum(PyObject* value) noexcept:
    """Such as a date: small, and with no references."""
    return known_layout(value) == BARE and not is_collected(<object>value)


cdef Py_ssize_t count_objects_in(array) except -1:
    """Asked of numpy's own class, since its items are then read straight from memory."""
    cls = sys.modules["numpy"].ndarray
    if cls.dtype.__get__(array).kind != "O" or not cls.flags.__get__(array).owndata:
        return 0
    return cls.size.__get__(array)


cdef inline bint is_namespace(dict names) noexcept:
    return PyDict_GetItem(names, "__spec__") != NULL
