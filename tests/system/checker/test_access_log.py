"""The checker misses no response that is not in the log."""

import pytest

from tests.system.checker.access_log import check_access_log
from tests.system.checker.violation import Violation
from tests.system.history import Disturbance, History

LINE = (
    '127.0.0.1 - - [01/Jan/2026:00:00:00 +0000] "GET /a HTTP/2" 200 5 "-" "-" '
    "host=a.example publisher=a result=hit duration=0.001\n"
)


@pytest.mark.parametrize(
    ("text", "promise"),
    [
        (LINE, "a response is not in the access log"),
        (LINE + LINE.replace(" 200 ", " 304 "), "a response is not in the access log"),
        (LINE + LINE[:50] + LINE, "a line of the access log is malformed"),
    ],
    ids=["missing", "wrong status", "torn"],
)
def test_each_response_needs_a_line_unless_a_process_was_killed(text, promise):
    history = History(answered={0: [("GET", "/a", 200)] * 2})
    check_access_log(LINE * 2, 0, history)

    with pytest.raises(Violation, match=promise):
        check_access_log(text, 0, history)

    history.disturbances.append(Disturbance("killed", 0, 1))
    check_access_log(text, 0, history)
