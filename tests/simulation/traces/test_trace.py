import bz2
import gzip
import io
import json
import lzma
import random
import tracemalloc
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenure.simulation.traces.lines import MAX_LINE_LENGTH
from tenure.simulation.traces.problems import Reason, TraceError
from tenure.simulation.traces.trace import Trace

START = 1_706_695_200
ROWS = [(0, "/a", 1200), (0, "/b?q=1", 30), (2, "/a", 1200), (7, "/é", 4_500_000), (61, "/a", 1200)]
CLEAN = [(float(time), key, size, "default", 0.0) for time, key, size in ROWS]


def read(data):
    with Trace(io.BytesIO(data.encode() if isinstance(data, str) else data)) as trace:
        return list(trace)


def skipped(text):
    with Trace(io.BytesIO(text.encode())) as trace:
        return {entry.reason: (entry.lines, entry.first_line) for entry in trace.skipped}


def written(pattern, header=""):
    def line(time, key, size):
        date = datetime.fromtimestamp(START + time, UTC)
        return pattern.format(
            time=time,
            epoch=START + time,
            date=date,
            local=date.astimezone(timezone(timedelta(hours=time % 3))),
            key=key,
            size=size,
            german=f"{size:,}".replace(",", "."),
        )

    return header + "".join(line(*row) + "\n" for row in ROWS)


CSV = written("{time},{key},{size}", "time,key,size\n")
COMMON = '10.0.0.1 - - [{local:%d/%b/%Y:%H:%M:%S %z}] "GET {key} HTTP/1.1" 200 {size}'
COMBINED = COMMON + ' "-" "Agent [1] \\"x\\" 200 5"'
NGINX = '"status":"200","body_bytes_sent":"{size}","bytes_sent":"9"'


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        CSV.rstrip(),
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace("\n", "\n\n,,\n"),
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-le"),
        CSV.encode("utf-16-be"),
        CSV.encode("utf-32"),
        gzip.compress(CSV.encode("utf-16")),
        gzip.compress(CSV[:20].encode()) + gzip.compress(CSV[20:].encode()),
        bz2.compress(CSV.encode()),
        lzma.compress(CSV.encode()),
        "\0" * 999 + CSV,
        "Requests by time and URL, January\n\n" + CSV,
        "sep=;\n" + CSV.replace(",", ";"),
        "# " + CSV,
        CSV.replace(",", "\t"),
        CSV.replace(",", " , "),
        CSV.replace(",", "  "),
        written("{time},{key},{size}"),
        written("{time},0;{key};{size}"),
        written("{epoch:,};{key};{size:,}").replace(",", " "),
        written("{time},{key},{size}", "zeit,objekt,größe\n"),
        written("{size},x,{key},{time}", "Size (bytes),Note,KEY,Time\n"),
        written('"{time}","{key}","{size:,}"', '"time","key","size"\n'),
        written("{time},00;{key};{german}", "time;key;size\n"),
        written("{time}.0,{key},{size}.0,", "time,key,size\n"),
        written("{epoch}000,{key},{size}", "timestamp,url,bytes\n"),
        written("{time}000,{key},{size}", "time_ms,key,size\n"),
        written("{local:%Y-%m-%dT%H:%M:%S%z},{key},{size}", "time,key,size\n"),
        written("{date:%Y-%m-%dT%H:%M:%S.000Z},{key},{size}"),
        written("{date:%d.%m.%Y %H:%M:%S};{key};{size}", "time;key;size\n"),
        written("{date:%m/%d/%Y %I:%M:%S %p},{key},{size}", "time,key,size\n"),
        written("{date:%Y-%m-%d,%H:%M:%S},{key},{size}", "date,time,key,size\n"),
        written("pc{time},-,{epoch},{key},{size}", "host,logname,time,url,bytes\n"),
        written("{time},{key},{size},HIT", "time,key,size,status\n"),
        written(COMMON),
        '{"msg":"starting"}\n' + written(COMMON),
        written(COMMON.replace(" HTTP/1.1", "").replace("- -", "- Ann Lee")),
        written(COMMON.replace("10.0.0.1", "10.0.0.1, 10.0.0.2")),
        written(COMBINED).encode("utf-16"),
        written(COMBINED + ' "10.1.1.1" 0.003 HIT', "Yesterday's log\n"),
        written('{{"msec":"{epoch}.000","request":"GET {key} HTTP/2.0",' + NGINX + "}}"),
        written('{{"time_local":"{date:%d/%b/%Y:%H:%M:%S %z}","uri":"{key}",' + NGINX + "}}"),
    ],
    ids=lambda data: "",
)
def test_every_form_gives_the_clean_result(data):
    assert read(data) == CLEAN


@pytest.mark.parametrize(
    "pattern",
    [
        "News.Example:443 " + COMBINED,
        COMMON.replace("10.0.0.1", "10.0.0.1 news.example"),
        COMMON.replace("] ", "] news.example "),
    ],
)
def test_a_host_field_names_the_publisher_and_is_part_of_the_key(pattern):
    assert read(written(pattern))[1] == (0.0, "news.example/b?q=1", 30, "news.example", 0.0)


def test_caddy_lines_among_its_other_messages():
    request = {"method": "GET", "host": "a.example", "uri": "/x", "headers": {"Host": ["b"]}}
    entry = {"ts": START + 0.25, "request": request, "duration": 0.5, "size": 9, "status": 200}
    lines = [{"ts": START, "msg": "serving", "file": "x"}, entry, {**entry, "ts": START + 1.5}]
    text = "\n".join(map(json.dumps, lines))
    assert read(text) == [(time, "a.example/x", 9, "a.example", 0.5) for time in (0, 1.25)]
    assert skipped(text) == {Reason.NO_KEY: (1, 1)}


def test_nginx_json_with_a_separate_query_its_own_escapes_and_several_origin_times():
    line = r'{"time":1,"uri":"/\x22","args":"a=1","bytes":5,"upstream_response_time":"0.1, 0.25"}'
    assert read(line) == [(0.0, '/"?a=1', 5, "default", 0.25)]


def test_a_304_or_a_dash_takes_the_size_that_the_object_has_elsewhere():
    rows = ["a,180,304", "a,500,200", "a,-,200", "a,700,200", "a,0,304", "b,-,304", "c,0,200"]
    text = "time,key,size,status\n" + "".join(f"1,{row}\n" for row in rows)
    with Trace(io.BytesIO(text.encode())) as trace:
        assert [size for _, _, size, _, _ in trace] == [700, 500, 500, 700, 700, 700, 1]
        assert "1 objects never show a size" in trace.cautions()[0]


def test_publishers_share_no_object_and_their_spellings_are_one():
    text = "time,key,size,publisher\n1,k,1,News\n2,k,1,blog\n3,k,1, news\n"
    assert [(key, name) for _, key, _, name, _ in read(text)] == [
        ("k", "News"),
        ("blog:k", "blog"),
        ("k", "News"),
    ]


def test_keys_that_are_urls_or_in_a_legacy_code_page_stay_distinct():
    data = b"1,http://a:81/\xe9,1\n2,http://a:81/\xe8,1\n3,https://a:81/\xe8,1\n"
    assert [key.encode(errors="surrogateescape") for _, key, *_ in read(data)] == [
        line.split(b",")[1] for line in data.splitlines()
    ]


def test_skipped_lines_are_counted_by_reason_with_the_first_of_each():
    bad = ["nan,k,1", "soon,k,1", "1,k,-5", "1,,5", "1,k", '1,"k,5', "time,key,size"]
    text = CSV + "\n".join([*bad, "1," + "k" * 3 * MAX_LINE_LENGTH + ",1", "# note", ""])
    assert read(text) == CLEAN
    assert skipped(text) == {
        Reason.BAD_TIME: (2, 7),
        Reason.BAD_SIZE: (1, 9),
        Reason.NO_KEY: (1, 10),
        Reason.FIELD_COUNT: (2, 11),
        Reason.TITLE: (2, 13),
        Reason.TOO_LONG: (1, 14),
    }


def test_a_log_keeps_only_what_a_cache_could_serve():
    others = written(COMMON.replace("GET", "POST")) + written(COMMON.replace("200", "404"))
    text = written(COMMON) + others + "\x1b[2J\n"
    assert read(text) == CLEAN
    assert skipped(text) == {
        Reason.METHOD: (5, 6),
        Reason.STATUS: (5, 11),
        Reason.MALFORMED: (1, 16),
    }
    with Trace(io.BytesIO(text.encode())) as trace:
        assert "\x1b" not in "".join(map(str, trace.skipped))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (" \n", "empty"),
        ("time,key,size\n", "no requests"),
        (written(COMMON.replace("GET", "PUT")), "5 lines: method is not GET"),
        ("key,size\n1,2\n", "no time column"),
        ("time,size,publisher\n1,2,a\n", "no key column"),
        ("time,key,size\nnoon,a,1\n", "no row under this header has a time"),
        ("Dear reader\n", "It starts: Dear reader"),
        (random.Random(0).randbytes(200_000) + b"\n1,a,1\n", "this is not"),
        ('{"ts":1}\n', "no URL"),
        ('{"uri":"/"}\n', "no time"),
        ('[{"ts":1,"uri":"/"}]', "one object a line"),
        ("time,key,size\n01/02/2024 10:00,a,1\n", "line 2: .*day or the month"),
        ("time;key;size\n5;a;1\n1,234;a;1\n", "line 3: .*thousands or a fraction"),
        (gzip.compress(CSV.encode())[:-12], "cut short"),
        (gzip.compress(CSV.encode())[:-8] + bytes(8), "damaged"),
        (b"PK\x03\x04", "zip archive"),
    ],
    ids=lambda value: "",
)
def test_an_unusable_file_is_refused_with_its_cause(data, cause):
    with pytest.raises(TraceError, match=cause):
        read(data)


def test_a_host_field_that_holds_clients_is_pointed_out():
    text = "time,host,key\n" + "".join(f"1,10.0.0.{client},/\n" for client in range(30))
    with Trace(io.BytesIO(text.encode())) as trace:
        assert "clients' addresses" in trace.cautions()[0]


def test_spreadsheet_days_are_pointed_out():
    with Trace(io.BytesIO(b"45322.41,a,1\n45322.42,b,1\n")) as trace:
        assert "count of days" in trace.cautions()[0]


@pytest.mark.parametrize("disorder", ["slight", "rotated", "reversed", "shuffled"])
def test_requests_come_in_time_order_and_ties_in_line_order(disorder):
    generator = random.Random(1)
    times = [index // 7 for index in range(70_000)]
    times = {
        "slight": [max(0, time - generator.randrange(4)) for time in times],
        "rotated": times[40_000:] + times[:40_000],
        "reversed": times[::-1],
        "shuffled": generator.sample(times, len(times)),
    }[disorder]
    rows = [(time, f"k{index % 101}") for index, time in enumerate(times)]
    requests = read("".join(f"{time},{key},1\n" for time, key in rows))
    assert [request[:2] for request in requests] == sorted(rows, key=lambda row: row[0])


def test_memory_does_not_grow_with_requests():
    def peak(requests):
        data = io.BytesIO(b"".join(b"5,%d,1\n" % (index % 50) for index in range(requests)))
        tracemalloc.start()
        with Trace(data) as trace:
            assert sum(1 for _ in trace) == requests
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(170_000) < 1.1 * peak(85_000)


@given(
    st.sampled_from([CSV, written(COMBINED), '{"ts":1,"uri":"/","size":3}\n']),
    st.integers(0, 200),
    st.binary(max_size=12) | st.text('0123456789,;:."-[]{}e\n ', max_size=12).map(str.encode),
)
def test_damage_gives_sound_requests_or_a_named_error(text, place, damage):
    data = text.encode()
    try:
        requests = read(data[:place] + damage + data[place:])
    except TraceError as error:
        assert str(error)
    else:
        assert all(time >= 0 and key and size > 0 for time, key, size, *_ in requests)


def test_an_object_over_the_size_limit_is_skipped():
    text = f"time,key,size\n0,/a,{2**44}\n1,/b,{2**44 + 1}\n"
    assert skipped(text) == {Reason.BAD_SIZE: (1, 3)}


def test_a_header_is_looked_for_only_near_the_start():
    text = "# title\n" * 49 + "time,size,key\n0,7,/a\n"
    assert read(text) == [(0.0, "/a", 7, "default", 0.0)]
    with pytest.raises(TraceError, match="It starts: # title"):
        read("# title\n" + text)


def test_publishers_over_the_limit_share_one_name():
    rows = "".join(f"{number},/a,1,site{number}\n" for number in range(10_002))
    publishers = [request[3] for request in read("time,key,size,publisher\n" + rows)]
    assert publishers[-3:] == ["site9999", "other", "other"]
