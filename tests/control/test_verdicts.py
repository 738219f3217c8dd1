import pytest

from tenure.control.plan import Guarantee
from tenure.control.state import Binding, Standing, TargetStatus
from tenure.control.verdicts import judge

FLOOR, CAP = Guarantee(min_share=0.5), Guarantee(max_share=0.2)
TARGET = Guarantee(target_hit_ratio=0.8)
NO_ROOM = TargetStatus.TOO_LITTLE_ROOM


@pytest.mark.parametrize(
    ("guarantee", "standing", "space", "outcome"),
    [
        (FLOOR, Standing(binding=Binding.FLOOR), 49, "met"),
        (FLOOR, Standing(binding=Binding.FLOOR), 30, "missed"),
        (FLOOR, Standing(), 30, "unused"),
        (CAP, Standing(), 21, "met"),
        (CAP, Standing(), 30, "missed"),
        (Guarantee(budget=3), Standing(floor=25, binding=Binding.FLOOR), 25, "met"),
        (TARGET, Standing(requests=5), 0, "unused"),
        (TARGET, Standing(requests=1000, hits=790), 0, "met"),
        (TARGET, Standing(requests=1000, hits=700), 0, "missed"),
        (TARGET, Standing(requests=1000, hits=700, target_status=NO_ROOM), 0, "too-little-room"),
    ],
)
def test_outcomes(guarantee, standing, space, outcome):
    assert [each.outcome for each in judge(guarantee, standing, space, 100)] == [outcome]
