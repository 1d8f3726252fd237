"""When this package was imported. A source file that is newer may not be the code that runs."""

import time

IMPORTED_AT = time.time()
