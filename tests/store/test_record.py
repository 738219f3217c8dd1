from hypothesis import given
from hypothesis import strategies as st

from tenure.store import record
from tests.support.stores import make_object


@given(st.binary(max_size=300), st.binary(max_size=40), st.lists(st.binary(), max_size=3))
def test_a_record_reads_back_as_written(body, variant, tags):
    stored = make_object(body=body, variant=variant, tags=tuple(tags))

    assert record.decode(record.encode(stored)) == stored


def test_no_truncation_or_changed_byte_goes_unnoticed():
    data = record.encode(make_object())
    soft_purge_flag = 1

    for position in range(len(data)):
        changed = data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :]
        assert record.decode(data[:position]) is None
        assert record.decode(changed) is None or position == soft_purge_flag


def test_a_record_keeps_the_esi_parse():
    decoded = record.decode(record.encode(make_object(esi=b"\x01\xff")))
    assert (decoded.esi, decoded.suspect) == (b"\x01\xff", False)
