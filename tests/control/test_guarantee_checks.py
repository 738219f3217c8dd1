import pytest

from tenure.control.guarantee_checks import check_guarantees
from tenure.control.plan import Guarantee
from tenure.control.state import Binding, PublisherState, TargetStatus

FLOOR, CAP = Guarantee(min_share=0.5), Guarantee(max_share=0.2)
TARGET = Guarantee(target_hit_ratio=0.8)
NO_ROOM = TargetStatus.TOO_LITTLE_ROOM


@pytest.mark.parametrize(
    ("guarantee", "publisher_state", "space", "outcome"),
    [
        (FLOOR, PublisherState(binding=Binding.FLOOR), 49, "met"),
        (FLOOR, PublisherState(binding=Binding.FLOOR), 30, "missed"),
        (FLOOR, PublisherState(), 30, "unused"),
        (CAP, PublisherState(), 21, "met"),
        (CAP, PublisherState(), 30, "missed"),
        (Guarantee(budget=3), PublisherState(floor=25, binding=Binding.FLOOR), 25, "met"),
        (TARGET, PublisherState(requests=5), 0, "unused"),
        (TARGET, PublisherState(requests=1000, hits=790), 0, "met"),
        (TARGET, PublisherState(requests=1000, hits=700), 0, "missed"),
        (
            TARGET,
            PublisherState(requests=1000, hits=700, target_status=NO_ROOM),
            0,
            "too-little-room",
        ),
    ],
)
def test_outcomes(guarantee, publisher_state, space, outcome):
    assert [each.outcome for each in check_guarantees(guarantee, publisher_state, space, 100)] == [
        outcome
    ]
