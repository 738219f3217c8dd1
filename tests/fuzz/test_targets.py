"""Without atheris: every target still runs, and no input that once failed it does so again."""

import pytest

from fuzz.__main__ import FINDINGS
from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_takes_its_seeds_whole_and_cut_short(name):
    target = TARGETS[name]
    assert target.seeds
    for seed in target.seeds:
        for length in (0, len(seed) // 2, len(seed) - 1, len(seed)):
            target.check(seed[:length])


@pytest.mark.parametrize("finding", sorted(FINDINGS.iterdir()), ids=lambda path: path.name)
def test_a_finding_stays_fixed(finding):
    TARGETS[finding.name.partition("-")[0]].check(finding.read_bytes())
