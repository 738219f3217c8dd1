"""Fuzz each target for a bounded time, one after another: `python -m fuzz [TARGET...]`."""

import argparse
import importlib.util
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fuzz.targets import TARGETS

FINDINGS = Path(__file__).parent / "findings"
_BOUNDS = ("-max_len=4096", "-timeout=5", "-rss_limit_mb=1024")
_WORD = re.compile(rb"[A-Za-z][\w-]{2,30}")


def fuzz(name: str, seconds: int, seed: int) -> bool:
    """Return True if the fuzzer found no failure."""
    with tempfile.TemporaryDirectory() as folder:
        options = [
            *_write_seeds(Path(folder), TARGETS[name].seeds),
            *_BOUNDS,
            f"-max_total_time={seconds}",
            f"-seed={seed}",
            f"-artifact_prefix={FINDINGS / name}-",
        ]
        command = [sys.executable, "-m", "fuzz.engine", name, *options]
        run = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    output = run.stdout.decode(errors="replace")
    if run.returncode:
        report = output[max(output.find("==="), 0) :]
        print(f"{name}: FAILED", *report.splitlines()[-40:], sep="\n    ", flush=True)
    else:
        runs = int(re.findall(r"Done (\d+) runs", output)[-1])
        print(f"{name}: nothing found in {runs:,} inputs", flush=True)
    return not run.returncode


def _write_seeds(folder: Path, seeds: tuple[bytes, ...]) -> list[str]:
    """The words of the seeds are included, as coverage cannot see into llhttp or a regex."""
    corpus, dictionary = folder / "corpus", folder / "words"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    words = {rb"\x0d\x0a", *(word for seed in seeds for word in _WORD.findall(seed))}
    dictionary.write_bytes(b"".join(b'"%b"\n' % word for word in sorted(words)))
    return [str(corpus), f"-dict={dictionary}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=15, help="for each target (default 15)")
    parser.add_argument("--seed", type=int, default=0, help="by default, a new one each time")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - TARGETS.keys():
        parser.error(f"there is no target {min(unknown)}; choose from {', '.join(TARGETS)}")
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")
    if importlib.util.find_spec("atheris") is None:
        parser.error("atheris is not installed; run pip install -e '.[fuzz]'")
    names = arguments.targets or list(TARGETS)
    clean = [fuzz(name, arguments.seconds, arguments.seed) for name in names]
    sys.exit(0 if all(clean) else 1)


if __name__ == "__main__":
    main()
