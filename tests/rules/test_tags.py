from tenure.rules.messages import Request, Response
from tenure.rules.tags import TAG_FIELDS, tags_of


def tags(fields, host=b"a.example", scheme=b"https"):
    request = Request(b"GET", b"/", [], {}, host, scheme=scheme)
    return tags_of(request, Response(200, b"OK", fields))


def test_each_tag_field_is_split_at_spaces_and_commas():
    for name in TAG_FIELDS:
        assert tags([(name, b"a b,c, a"), (name.upper(), b"d")]) == (b"a", b"b", b"c", b"d")


def test_a_group_belongs_to_one_scheme_host_and_port():
    group = [(b"Cache-Groups", b'"g"')]
    assert tags(group) == tags(group, b"a.example:443") != ()
    others = [tags(group, b"a.example:80"), tags(group, b"b.example"), tags(group, scheme=b"http")]
    assert len({tags(group), *others}) == 4


def test_a_list_of_groups_that_is_malformed_is_ignored():
    for value in (b'"a', b'"\xff"', b"token", b'("inner")', b""):
        assert tags([(b"Cache-Groups", value), (b"xkey", b"k")]) == (b"k",)
