import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.control.controller import Controller
from tests.support.control import plan, tracked_object

RECORD = struct.pack("<BBdffffff", 1, 3, 1.8e9, 2.5, 3.25, 0.5, 4.0, 8.0, 0.125)


def test_the_first_layout_reads_and_writes_back():
    read = tracked_object(history=RECORD)
    assert (read.cohort, read.last, read.began) == (3, 1.8e9, 1.8e9 - 2.5)
    assert (read.score, read.gap, read.samples) == (3.25, 0.5, 4.0)
    assert read.pack_history() == RECORD


def test_fields_that_a_later_release_appends_are_ignored():
    assert tracked_object(history=RECORD + b"more").pack_history() == RECORD


@pytest.mark.parametrize("record", [b"", RECORD[:-1], b"\x02" + RECORD[1:], b"\x01" + b"\xff" * 40])
def test_an_unreadable_record_means_unseen(record):
    assert tracked_object(history=record).samples == 0


@given(st.binary(min_size=33, max_size=33), st.sampled_from(["frecency", "max-min", "lfu"]))
def test_any_record_can_be_used_and_written(tail, utility):
    damaged = tracked_object(history=b"\x01" + tail)
    Controller(plan(utility=utility)).record_requests(damaged, 1.8e9, False)
    assert math.isfinite(damaged.deadline)
    assert len(damaged.pack_history()) <= 44
