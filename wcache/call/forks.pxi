# Frees the locks that a forked child has inherited, on free-threaded Python.
#
# A fork first stops the other threads, and each gives up its locks as it stops. But a lock goes
# straight to a thread that has long been waiting for it, and that thread is not in the child.

import os


def free_inherited_locks():
    free_lock(LOCK_OWNERS)
    free_lock(AUDITOR)
    free_lock(AUDITOR.hints)
    for reference in list(LOCK_OWNERS.values()):
        owner = reference()
        free_lock(owner)
        if type(owner) is Account:
            free_lock((<Account>owner).gauge)
        elif type(owner) is Flights:
            for flight in (<Flights>owner).listed():
                free_lock(flight)


# A server that forks without Python's hooks does not stop the other threads either.
if FREE_THREADED and hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=free_inherited_locks)
