"""When the package was imported. A source file that has changed since is not what this process runs."""

import time

AT = time.time()
