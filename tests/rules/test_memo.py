import tracemalloc

from tenure.rules.memo import bounded_memo


def recording_memo(entries, longest):
    calls = []

    @bounded_memo(entries, longest)
    def total_length(*arguments):
        calls.append(sum(map(len, arguments)))
        return calls[-1]

    return total_length, calls


def test_the_most_recently_used_results_are_kept():
    total_length, calls = recording_memo(2, 8)
    words = [b"a", b"bb", b"a", b"ccc", b"a", b"bb"]
    assert [total_length(word, "") for word in words] == [1, 2, 1, 3, 1, 2]
    assert calls == [1, 2, 3, 2]


def test_long_arguments_do_not_pile_up():
    total_length, _ = recording_memo(1024, 256)
    tracemalloc.start()
    try:
        for number in range(1024):
            assert total_length(b"a", b"%04d" % number * 16_000) == 64_001
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * 1024 * 256


def test_short_arguments_are_kept_again_after_long_ones():
    total_length, calls = recording_memo(2, 8)
    for word in (b"x" * 100, b"a", b"bb", b"a", b"bb"):
        total_length(word)
    assert calls == [100, 1, 2]
