"""Every target, by name."""

from fuzz.target import Target
from fuzz.targets import fields, files, http2, stored, wire

TARGETS = {
    name: value
    for module in (wire, http2, fields, files, stored)
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
