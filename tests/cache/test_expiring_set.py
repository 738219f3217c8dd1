from tenure.cache.expiring_set import ExpiringSet


def test_a_key_is_forgotten_in_time():
    now = 0
    recent = ExpiringSet(10, lambda: now)
    recent.add(b"a")
    assert b"a" in recent
    now = 10
    assert b"a" not in recent


def test_the_key_added_longest_ago_makes_room():
    recent = ExpiringSet(10, lambda: 0, limit=2)
    for key in (b"a", b"b", b"a", b"c"):
        recent.add(key)
    assert [key in recent for key in (b"a", b"b", b"c")] == [True, False, True]


def test_a_longer_stay_is_not_cut_short():
    now = 0
    recent = ExpiringSet(10, lambda: now)
    recent.add(b"a", at_least=30)
    recent.add(b"a")
    now = 29
    assert b"a" in recent
    now = 30
    assert b"a" not in recent
