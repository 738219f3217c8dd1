import pytest

from tenure.content_codings import FREE_EXPANSION, CodingError, Decoder, Encoder, decode
from tests.support.pages import ENCODERS, prose

TEXT = prose(700_000)
each_coding = pytest.mark.parametrize("coding", ENCODERS)


def decoded(coding, data, size, piece_size=2**18):
    decoder = Decoder(coding.encode())
    for start in range(0, len(data), size):
        yield from decoder.decode(data[start : start + size], piece_size)
    decoder.finish()


@each_coding
@pytest.mark.parametrize(("size", "piece_size"), [(7, 2**18), (2**30, 2**18), (2**14, 2**14)])
@pytest.mark.parametrize("text", [TEXT, bytes(2**20), b""], ids=len)
def test_a_body_is_decoded_however_it_is_cut(coding, size, piece_size, text):
    assert b"".join(decoded(coding, ENCODERS[coding](text), size, piece_size)) == text


@pytest.mark.parametrize("coding", ["gzip", "zstd"])
def test_a_body_may_have_several_members(coding):
    data = ENCODERS[coding](b"one") + ENCODERS[coding](b"two")
    assert decode(data * 2000, coding.encode(), 2**20) == b"onetwo" * 2000


@each_coding
def test_each_encoded_piece_can_be_decoded_at_once(coding):
    encoder, decoder = Encoder(coding.encode()), Decoder(coding.encode())
    for piece, last in ((b"a", False), (TEXT, False), (b"", True)):
        assert b"".join(decoder.decode(encoder.encode(piece, last))) == piece
    decoder.finish()


@each_coding
def test_a_damaged_body_is_an_error(coding):
    data = ENCODERS[coding](TEXT)
    for damaged in (data[:-1], data + b"trailing bytes", b"\xff" * 50):
        with pytest.raises(CodingError):
            decode(damaged, coding.encode(), len(TEXT))


@each_coding
def test_expansion_ends_at_its_limit_and_comes_in_small_pieces(coding):
    sizes = []
    with pytest.raises(CodingError, match="expands"):
        sizes.extend(map(len, decoded(coding, ENCODERS[coding](bytes(3 * FREE_EXPANSION)), 2**30)))
    assert max(sizes) <= 2**19
    assert FREE_EXPANSION / 2 < sum(sizes) < 2 * FREE_EXPANSION
