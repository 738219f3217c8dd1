from dataclasses import replace

from tenure.cache.prepared import PreparedObjects
from tenure.rules.policy import Policy
from tenure.store.objects import StoredObject
from tests.support.messages import NOW, response

POLICY = Policy()


def stored(url=b"a/", padding=""):
    reply = response("Cache-Control: max-age=9", "Age: 2", f"Padding: {padding}")
    return StoredObject("news", "default", b"http", url, b"", reply, NOW, NOW, 4, b"body")


def test_the_work_is_repeated_only_when_the_object_or_its_policy_changes():
    objects, first = PreparedObjects(), stored()
    prepared = objects.of(first, POLICY)
    assert objects.of(replace(first), POLICY) is prepared
    confirmed = replace(first, request_time=NOW + 5, response_time=NOW + 5)
    assert objects.of(confirmed, POLICY).freshness.fresh_until == NOW + 12
    assert objects.of(confirmed, Policy(forced_freshness=60)).freshness.fresh_until == NOW + 65


def test_memory_is_bounded_however_large_the_heads():
    objects, first = PreparedObjects(), stored()
    prepared = objects.of(first, POLICY)
    for number in range(200):
        objects.of(stored(b"a/%d" % number, "x" * 60_000), POLICY)
    assert objects.of(first, POLICY) is not prepared
