# The compiled call of a decorated function.

include "accounts.pxi"
include "keys.pxi"
include "key_maker.pxi"
include "results.pxi"
include "context.pxi"
include "flights.pxi"
include "forks.pxi"
include "caller.pxi"
include "entrance.pxi"
