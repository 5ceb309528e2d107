"""Tables and JSON with columns of the user's own, and pasted server formats."""

import pytest

from tests.logs.support import START, keys, notes, read, rows
from wcache._errors import InputError

ROW = [(START, "a", 1500, 0.25)]


@pytest.mark.parametrize(
    "content",
    [
        f"time,key,size,cost\n{START},a,1500,0.25\n",
        f"TS\tCache Key\tBytes\tLatency_MS\n{START}000\ta\t1500\t250\n",
        f"Zeit;time;KEY;size;cost\nx;{START};a;1.500;0,25\n",
        f'time, key, size, cost\n{START}, "a", "1,500", "0,25"\n',
        f"Requests, by key\n\nexported today\ntime,key,size,cost,,\n,,,,,\n{START},a,1500,.25,,\n",
        f"sep=|\ntime|obj_id|size_kb|elapsed\n{START}|a|1.5|250 ms\n",
        f"# time key size cost\n{START} a  1500 00:00:00.25\n",
        f'note,time,key,size,cost\n"two\n\nlines",{START},a,1500,0.25\n',
        "date,time,key,size,cost\n14.03.2024,10:00:00,a,1500,0.25\n",
        f'{{"ts":{START},"key":"a","meta":{{"bytes":1500}},"durationMs":250}}\n',
        f"time,op,key,size,cost\n1,SET,a,1500,9\n1,SET,b,1,9\n{START},GET,a,0,0.25\n",
    ],
)
def test_spellings_of_one_row(tmp_path, content):
    trace = read(tmp_path, content)
    assert rows(trace) == ROW
    assert trace.names == ["a"]
    assert "unreadable" not in notes(trace)


@pytest.mark.parametrize(
    ("delimiter", "size", "latency", "seconds", "assumption"),
    [
        (";", "1.500", "2.500", 2.5, "point in the cost '2.500' marks thousands"),
        (";", "1500", "2.500", 0.0025, "point in the cost '2.500' is a decimal point"),
        (";", "1500", "2,500", 0.0025, "comma in the cost '2,500' is a decimal comma"),
        ("\t", "1,500", "2,500", 2.5, "comma in the cost '2,500' marks thousands"),
    ],
)
def test_a_mark_with_two_readings_is_noted(tmp_path, delimiter, size, latency, seconds, assumption):
    table = [("time", "key", "size", "latency_ms"), (str(START), "a", size, latency)]
    trace = read(tmp_path, "".join(delimiter.join(row) + "\n" for row in table))
    assert rows(trace) == [(START, "a", 1500, seconds)]
    assert assumption in notes(trace)


@pytest.mark.parametrize(
    "content",
    [
        f"wann,was,menge,dauer\n{START},a,1500,250\n",
        f'{{"wann":{START},"was":"a","menge":1500,"dauer":250}}\n',
    ],
)
def test_options_name_the_other_columns(tmp_path, content):
    with pytest.raises(InputError, match=r"'was'.*--key-column"):
        read(tmp_path, content)
    named = {"time_column": "wann", "size_column": "menge", "cost_column": "Dauer"}
    trace = read(tmp_path, content, key_column="was", **named)
    assert rows(trace) == ROW
    assert "assumed that 'dauer' is a latency in milliseconds" in notes(trace)
    with pytest.raises(InputError, match="--cost-column: no column 'nope'"):
        read(tmp_path, content, key_column="was", cost_column="nope")


def test_table_without_a_header_needs_column_numbers(tmp_path):
    with pytest.raises(InputError, match="number from 1"):
        read(tmp_path, "1,a,5\n2,b,6\n")
    trace = read(tmp_path, "1,a,5\n2,b,6\n", key_column="2", size_column="3")
    assert rows(trace) == [(None, "a", 5, None), (None, "b", 6, None)]


@pytest.mark.parametrize(
    ("row", "cost", "assumed"),
    [("a;1.125", 1.125, False), ("a;1,125", 1.125, True), ("a\t1,125", 1125, True)],
)
def test_ambiguous_comma_is_stated(tmp_path, row, cost, assumed):
    trace = read(tmp_path, f"key{row[1]}cost\n{row}\n")
    assert trace.costs.tolist() == [cost]
    assert ("assumed that the comma" in notes(trace)) == assumed


def test_status_column_may_hold_cache_statuses(tmp_path):
    log = "key,status,cost\na?,miss,2\na?,hit,0.001\n"
    assert rows(read(tmp_path, log)) == [(None, "a?", None, 2)] * 2


@pytest.mark.parametrize(
    "content",
    [
        "version,time,op,size,lbn\n1,5,2a,512,42\n1,5,28,1024,7\n1,6,28,512,42\n",
        "# time, object, size, next_access_vtime\n5, 42, 512, 3\n5, 7, 1024, -1\n6, 42, 512, -1\n",
        "5 42 512\n5 7 1024\n6 42 512\n",
    ],
)
def test_libcachesim_tables(tmp_path, content):
    expected = [(5, "42", 512, None), (5, "7", 1024, None), (6, "42", 512, None)]
    assert rows(read(tmp_path, content)) == expected


def test_unclosed_quote_costs_one_line(tmp_path):
    trace = read(tmp_path, 'key,size\na,1\n"b,2\nc,3\n"d",4\n')
    assert keys(trace) == ["a", "c", "d"]
    assert "input.log:3:" in notes(trace)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("2024-03-14T11:00:00+01:00", {}),
        ("2024-03-14 10:00:00,000", {}),
        ("2024/03/14 10:00:00 UTC", {}),
        ("2024-03-14 11:00:00 +0100 CET", {}),
        ("14/MAR/2024:05:00:00 -0500", {}),
        ("Thu, 14 Mar 2024 10:00:00 GMT", {}),
        ("Mar 14, 2024 @ 10:00:00.000", {}),
        ("3/14/24 10:00 AM", {}),
        ("14/03/2024 10:00", {}),
        (f"{START}000000000", {}),
        ("2024-03-14 11:00:00", {"timezone": "Europe/Oslo"}),
        ("2024-03-14 15:30:00", {"timezone": "+05:30"}),
        ("20240314100000", {"time_format": "%Y%m%d%H%M%S"}),
    ],
)
def test_times(tmp_path, text, options):
    assert read(tmp_path, f"time\tkey\n{text}\ta\n", **options).times.tolist() == [START]


def test_ambiguous_date_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"line 2: .*01/02/2024.*--time-format"):
        read(tmp_path, "time,key\n01/02/2024 10:00,a\n")


def test_times_of_day_keep_their_order_over_midnight(tmp_path):
    assert keys(read(tmp_path, "time,key\n23:59:59,a\n00:00:01,b\n")) == ["a", "b"]


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            "$time_iso8601|$request_method|$uri$is_args$args|$status|$bytes_sent|$request_time",
            "2024-03-14T10:00:00+00:00|GET|/a?x=1|200|1500|0.250",
        ),
        (
            """log_format timed escape=default '[$time_local] "$request" '
                   '$upstream_response_time $status ${body_bytes_sent}B';""",
            '[14/Mar/2024:10:00:00 +0000] "GET /a?x=1 HTTP/1.1" 0.200, 0.050 200 1500B',
        ),
        (
            "$msec $scheme://$host$request_uri $http_user_agent $status $bytes_sent $request_time",
            f"web-1  | {START}.000 https://example.com/a?x=1 Agent/1.0 (X11; a b) 200 1500 0.250",
        ),
        (
            '{"t":"$msec","u":"$request_uri","n":$bytes_sent,"d":$request_time}',
            f'{{"t":"{START}.000","u":"/a?x=1","n":1500,"d":0.250}}',
        ),
        (
            r'LogFormat "%v %h %t \"%r\" %>s %b %D \"%{User-Agent}i\"" timed',
            'a.test ::1 [14/Mar/2024:10:00:00 +0000] "GET /a?x=1 HTTP/1.1" 200 1500 250000 "\\""',
        ),
        (
            r"%{%Y-%m-%d %H:%M:%S}t\t%m\t%U%q\t%{ms}T\t%B\t%{X-Cache}o\t100%%",
            "2024-03-14 10:00:00\tGET\t/a?x=1\t250\t1500\tMISS\t100%",
        ),
        (
            '"%r" %t %O %T %D',
            '"GET /a?x=1 HTTP/1.1" [14/Mar/2024:10:00:00 +0000] 1500 0 250000',
        ),
    ],
)
def test_pasted_format(tmp_path, log_format, line):
    expected = [(START, "/a?x=1", 1500, 0.25)]
    assert rows(read(tmp_path, line + "\n", log_format=log_format)) == expected
    assert rows(read(tmp_path, line + "\n", format=log_format)) == expected


def test_pasted_format_knows_a_cache_hit(tmp_path):
    log_format = "$request_uri $request_time $upstream_cache_status"
    trace = read(tmp_path, "/a 0.250 MISS\n/a 0.001 HIT\n", log_format=log_format)
    assert trace.costs.tolist() == [0.25, 0.25]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_format": " - [] "}, "single quotes"),
        ({"log_format": "$status $msec"}, "no key or URL"),
        ({"log_format": "[$msec] $uri"}, "does not fit"),
        ({"latency_unit": "days"}, "--latency-unit"),
        ({"timezone": "Mars/Olympus"}, "time zone"),
        ({"ttl": "soon"}, "--ttl: 'soon' is not a length of time"),
        ({"ttl": "0"}, "--ttl: a lifetime must be above 0"),
        ({"ttl": "5m"}, "--ttl needs times"),
        ({"max_expansion": "lots"}, "--max-expansion lots"),
        ({"encoding": "morse"}, "morse"),
    ],
)
def test_bad_option_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "a\n", **options)
