"""One target under atheris, which takes over the process: `engine NAME LIBFUZZER_ARGUMENT...`."""

import sys

import atheris

if __name__ == "__main__":
    with atheris.instrument_imports(include=["tenure", "http_sf"]):
        from fuzz.targets import TARGETS
    atheris.Setup(sys.argv[1:], TARGETS[sys.argv[1]].check)
    atheris.Fuzz()
