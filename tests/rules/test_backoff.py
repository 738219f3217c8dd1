import pytest

from tenure.rules.backoff import LONGEST_BACKOFF, retry_after
from tests.support.messages import NOW, date, request, response


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ([], 0),
        (["Retry-After: 30"], 30),
        (["Retry-After: 99999999999999"], LONGEST_BACKOFF),
        (["Retry-After: soon"], 0),
        (["Retry-After: -5"], 0),
        ([f"Retry-After: {date(30)}"], 30),
        ([f"Retry-After: {date(-30)}"], 0),
        ([f"Retry-After: {date(-270)}", f"Date: {date(-300)}"], 30),
    ],
)
def test_retry_after(lines, expected):
    assert retry_after(request(), response(*lines, status=429), NOW) == expected


def test_one_users_rate_limit_holds_back_nobody_else():
    limited = response("Retry-After: 30", status=429)
    assert retry_after(request("Authorization: ann"), limited, NOW) == 0
