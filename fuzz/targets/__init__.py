"""Every target, by name."""

from fuzz.target import Target
from fuzz.targets import fields, files, stored, wire

TARGETS = {
    name: value
    for module in (wire, fields, files, stored)
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
