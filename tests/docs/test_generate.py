from docs.generate import pages
from tenure.config.schema import shape_of
from tenure.config.settings import Settings


def test_the_reference_tables_are_up_to_date():
    outdated = [path.name for path, text in pages().items() if path.read_text("utf-8") != text]
    assert not outdated, "run: python docs/generate.py"


def test_every_key_has_a_description():
    assert [path for path, field in shape_of(Settings).walk() if not field.description] == []
