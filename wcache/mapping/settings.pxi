# The state of a mapping. `Reader`, `Remover` and `Core` extend it in turn with the operations.
#
# Each operation has three parts. First it runs the user's code that it needs: hash, getsizeof,
# getcost, the timer, the predictor, and last of all the search, which may compare keys. Then it
# changes the store, running no Python code, which the interpreter lock therefore makes atomic.
# Last it tells the listener. So there is no lock to deadlock on, or for a fork to inherit.

cdef enum:  # methods that a subclass has replaced, and that cachetools would call
    OWN_CONTAINS = 1
    OWN_GETITEM = 2
    OWN_SETITEM = 4
    OWN_DELITEM = 8
    OWN_POP = 16
    OWN_POPITEM = 32
    OWN_EXPIRE = 64
    OWN_READING = OWN_CONTAINS | OWN_GETITEM
    OWN_REMOVAL = OWN_DELITEM | OWN_POP

OVERRIDABLE = (
    "__contains__", "__getitem__", "__setitem__", "__delitem__", "pop", "popitem", "expire",
)

cdef object ABSENT = object()


cdef class Settings:
    cdef Store store
    cdef readonly Timer timer
    cdef readonly object _getcost
    cdef object default_ttl, sizer, predictor, recorder
    cdef int overrides
    cdef bint uses_shape, fractional_sizes
    # Notes that an operation leaves for the overridden method that it calls, by thread.
    cdef dict quiet_reads  # the key that is being read without a request
    cdef dict evicting  # the key whose deletion is an eviction
    cdef dict just_listed  # the key that an iterator found alive, and that may be read once

    def __cinit__(self):
        self.quiet_reads, self.evicting, self.just_listed = {}, {}, {}

    @classmethod
    def __class_getitem__(cls, parameters):
        return GenericAlias(cls, parameters)

    def _start(
        self, Engine engine not None, *, getsizeof, getcost, ttl, timer, predictor, on_removal,
        recorder, int overrides,
    ):
        if ttl is not None:
            check_ttl(ttl)
        self.timer = timer if type(timer) is Timer else Timer(timer)
        self.default_ttl, self.sizer, self._getcost = ttl, getsizeof, getcost
        self.predictor, self.recorder, self.overrides = predictor, recorder, overrides
        self.uses_shape = engine.learner is not None and engine.learner.forest.uses_shape
        self.store = Store(engine, on_removal)

    @property
    def ttl(self):
        """The time to live of entries that are stored without their own, or None."""
        return self.default_ttl

    def _use_model(self, Forest forest not None):
        cdef Learner learner = Learner(forest)
        cdef Store store = self.started()
        if store.engine.learner is None:
            raise ValueError("a cache with a callable predictor cannot load a model")
        if forest.uses_shape and not self.uses_shape:
            store.find_shapes()
        store.engine.learner, self.uses_shape = learner, forest.uses_shape

    def _last_prediction(self):
        return self.started().engine.latest_wait()

    cdef inline Store started(self):
        if self.store is None:
            raise RuntimeError(
                f"{type(self).__name__} has not called its base class's __init__ or __setstate__"
            )
        return self.store

    cdef inline double now_if_needed(self, Store store) except? -1:
        return self.timer.seconds() if store.table.deadlines.count else -INFINITY

    cdef inline int64_t find(self, Store store, key, uint32_t hashed, double* now) except -1:
        """The key's entry, expired or not, and the time to judge that by."""
        now[0] = self.now_if_needed(store)
        return store.table.find(key, hashed)

    cdef inline double predict(self, Store store, key) except? -1:
        return checked_prediction(self.predictor(key, store.engine.pool.lookups))


cdef inline object take_note(dict notes):
    """Remove and return the key that this thread has left in `notes`, or else ABSENT."""
    return notes.pop(thread_number(), ABSENT)


cdef bint take_note_of(dict notes, key) except -1:
    """Whether this thread has left a note of `key`. If so, remove it."""
    return notes.get(thread_number(), ABSENT) is key and take_note(notes) is key
