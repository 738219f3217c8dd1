"""Lists the different ways in which origins may read one path.

The origin gets a target as it was sent. To nginx `/account/..%2fstatic/a` is a static file, and to
most frameworks it is a page under `/account/`. So a rule is safe to apply only if it holds under
every reading. Each reading is given as a target that `normalise_path` reads in that way.
"""

import re

_DOUBTFUL = re.compile(rb"[;\\]|/\.|%(?:2[3ef]|3f|5c|0[0ad])", re.IGNORECASE)
_PARAMETERS = re.compile(rb";[^/]*")
_ODD_SLASH = re.compile(rb"\\|%2f|%5c", re.IGNORECASE)
_EARLY_END = re.compile(rb"%(?:23|3f|0[0ad])", re.IGNORECASE)
_DOT_SEGMENT = re.compile(rb"/(?:\.|%2e){1,2}(?=/|\Z)", re.IGNORECASE)


def other_readings(target: bytes, *, keeping_dots: bool) -> set[bytes]:
    """Most targets have none. `keeping_dots` also covers origins that do not resolve `..`."""
    path = target.partition(b"?")[0]
    if not _DOUBTFUL.search(path):
        return set()
    # Servlet containers drop `;parameters`, and frameworks split a path before they decode it.
    readings = {path, _PARAMETERS.sub(b"", path)}
    readings |= {_ODD_SLASH.sub(b"_", each) for each in readings}
    if keeping_dots:
        readings |= {_DOT_SEGMENT.sub(b"/_", each) for each in readings}
    # An origin behind a second proxy may get it decoded, and stop at what was `%3F`.
    readings.add(_EARLY_END.split(path, maxsplit=1)[0])
    return readings - {path}
