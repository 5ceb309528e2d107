# How much memory a key and a value take, for a cache with a budget in bytes.

include "layouts.pxi"
include "walk.pxi"
