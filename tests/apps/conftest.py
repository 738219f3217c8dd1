"""Each application has one long test, so that it is set up once however the tests are spread."""

import pytest

pytest.register_assert_rewrite("tests.apps.hosting", "tests.apps.visitors")

from tests.apps.hosting import Hosting  # noqa: E402


@pytest.fixture
def hosting(tmp_path):
    with Hosting(tmp_path) as started:
        yield started
