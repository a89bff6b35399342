import re
import time

import pytest

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.ore import xml_file
from xva_cluster._jobs.inputs.ore.xml_file import read_records

BODY = '<Portfolio>\n<Trade id="Société €">\n<Name> a&amp;b </Name></Trade>\n</Portfolio>'


def read(tmp_path, content):
    path = tmp_path / "p.xml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_records(path, "Portfolio"))


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>{BODY}'


@pytest.mark.parametrize(
    "content",
    [
        BODY.encode("utf-8-sig"),
        BODY.encode("utf-16"),
        BODY.encode("utf-16-be"),
        BODY.encode("cp1252"),
        BODY.replace("\n", "\r\n"),
        declared("UTF-8").encode("utf-16"),
        declared("UTF-16").encode(),
        declared("ISO-8859-1").encode("cp1252"),
        declared("ISO-8859-15").encode("iso8859-15"),
        declared("GB18030").encode("gb18030"),
        "  " + declared("UTF-8"),
        BODY.replace("a&amp;b", "a<!-- <Name>c</Name> --><![CDATA[&]]>b"),
        BODY.replace("<Portfolio>", '<Portfolio xmlns="urn:ore">').replace("<Trade", '<Trade xsi:schemaLocation="x"'),
        re.sub("<(/?)", r"<\1o:", BODY).replace("<o:Trade", '<o:Trade xmlns:o="urn:ore"'),
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, content):
    (trade,) = read(tmp_path, content)
    assert (trade.tag, trade.line, trade.attributes) == ("Trade", 2, {"id": "Société €"})
    assert trade.need("Name").text() == "a&b"


ENTITIES = '<!ENTITY e0 "lol">' + "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))
BAD = {
    "DOCTYPE, with": f"<!DOCTYPE Portfolio [{ENTITIES}]><Portfolio><Trade>&e12;</Trade></Portfolio>",
    "line 1: a DOCTYPE": '<!DOCTYPE Portfolio SYSTEM "p.dtd"><Portfolio/>',
    "undefined entity": "<Portfolio>&e;</Portfolio>",
    "50 levels": "<Portfolio>" + "<a>" * 100_000,
    "100,000 elements": "<Portfolio><Trade>" + "<a/>" * 200_000,
    "10,000 different names": "<Portfolio>" + "".join(f"<a{k}/>" for k in range(20_000)),
    "a tag or comment": "<Portfolio><!--" + "x" * (xml_file.LONGEST_TOKEN + (2 << 20)),
    "line 3: not well-formed XML: mismatched": BODY.replace("</Name>", "</Nme>"),
    "cut short": BODY[:-12],
    "junk after": BODY + BODY,
    "stray text 'oops'": BODY.replace("</Portfolio>", "oops</Portfolio>"),
    "expected <Portfolio>": "<NettingSetDefinitions/>",
    "unknown encoding 'base64'": declared("base64"),
    "not valid UTF-8": declared("UTF-8").encode("cp1252"),
    "no element found": " \n",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused_quickly(tmp_path, message):
    started = time.process_time()
    with pytest.raises(InputError, match=message):
        read(tmp_path, BAD[message])
    assert time.process_time() - started < 3


@pytest.mark.parametrize(("limit", "message"), [("MOST_BYTES", "bytes is over"), ("MOST_RECORDS", "2 records")])
def test_size_is_limited(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(xml_file, limit, 2)
    with pytest.raises(InputError, match=message):
        read(tmp_path, "<Portfolio><a/><a/><a/></Portfolio>")


def test_records_may_span_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(xml_file, "_CHUNK", 7)
    assert read(tmp_path, BODY)[0].need("Name").text() == "a&b"
