from dataclasses import replace

import countzoo as cz


def altered(fit, **changes):
    """A fit with some of its plain data replaced."""
    return cz.Fit(replace(fit._data, **changes))
