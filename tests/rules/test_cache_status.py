import http_sf
import pytest

from tenure.rules import cache_status
from tenure.rules.cache_status import Forward
from tenure.rules.results import Refusal


def parameters(value):
    [(name, found)] = http_sf.parse(value, tltype="list")
    assert name == "Tenure"
    return found


@pytest.mark.parametrize("refusal", Refusal)
def test_every_refusal_is_a_valid_detail(refusal):
    value = cache_status.forwarded(Forward.URI_MISS, 200, detail=refusal)
    assert parameters(value) == {"fwd": "uri-miss", "fwd-status": 200, "detail": refusal.value}


def test_the_other_forms_are_structured_fields():
    assert parameters(cache_status.hit(-3)) == {"hit": True, "ttl": -3}
    assert parameters(cache_status.generated("no_publisher")) == {"detail": "no_publisher"}
    shared = cache_status.forwarded(Forward.STALE, stored=True, collapsed=True)
    assert parameters(shared) == {"fwd": "stale", "stored": True, "collapsed": True}
