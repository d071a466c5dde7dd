"""Makes Wine's clock tick as Windows' does. Dask waits for it to give one reading five times."""

import functools
import time

_fine_time = time.time
time.time = functools.partial(lambda: _fine_time() // 2**-10 * 2**-10)  # It is never bound.
