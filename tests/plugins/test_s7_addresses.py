"""What the S7 driver decides without a PLC: addresses, keys and the plan of a read."""

import re

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epagent.plugin import Place
from epagent_plugins.s7.addresses import parse
from epagent_plugins.s7.requests import ReadPlan
from epagent_plugins.s7.settings import S7Settings


def settings(**keys):
    return msgspec.convert({"host": "127.0.0.1", "read": {"x": "DB1.0:u16"}, "rate": 1} | keys, S7Settings)


@pytest.mark.parametrize(
    ("forms", "place"),
    [
        ("DB10.2:u16, %DB10.DBW2:UINT, db10.dbw2 : Word, DB10.2.0:UInt", Place("DB10", 16, 32, "u16")),
        ("DB10.2:i16, DB10.DBW2:INT", Place("DB10", 16, 32, "i16")),
        ("DB10.4:i32, %DB10.DBD4:DInt", Place("DB10", 32, 64, "i32")),
        ("DB10.4.3:bool, DB10.4.3, DB10.DBX4.3, %DB10.DBX4.3:Bool", Place("DB10", 35, 36, "bool")),
        (
            "DB7.100:f32[15], DB7.DBD100:REAL[15], P#DB7.DBX100.0:Array[1..15] of Real",
            Place("DB7", 800, 1280, "f32", is_array=True),
        ),
        ("DB7.0:text[20], DB7.DBB0:String[20]", Place("DB7", 0, 176, "text", characters=20)),
        ("DB7.0:CHAR[22], DB7.0:Array[0..21] of Char", Place("DB7", 0, 176, "text", characters=22)),
        ("DB7.0:STRING", Place("DB7", 0, 2048, "text", characters=254)),
        ("M20:f64, M20:LREAL", Place("M", 160, 224, "f64")),
        ("%MB1:SINT, M1:i8", Place("M", 8, 16, "i8")),
        ("%IW64:INT, EW64:INT, I64:i16", Place("I", 512, 528, "i16")),
        ("%Q0.0, A0.0, Q0.0:bool", Place("Q", 0, 1, "bool")),
    ],
)
def test_each_way_to_write_an_address_means_the_same(forms, place):
    assert {settings().place(form, written=False) for form in forms.split(", ")} == {place}


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("%DB10.DBD0", "such as REAL, DINT or UDINT"),
        ("%DB10.DBW0", "such as INT or UINT"),
        ("DB10.4.0", "does not say what type"),
        ("DB10.DBW0:REAL", "another size"),
        ("DB10.DBW0.1", "another size"),
        ("DB10.4:bool", "needs a bit"),
        ("DB10.DBX4.8", "needs a bit"),
        ("DB10.4.3:INT", "only a BOOL"),
        ("DB10.4.0:bool[8]", "array of bits"),
        ("DB10.0:Array[0..3] of String", "array of bits or strings"),
        ("DB10.0:WSTRING[8]", "unknown type"),
        ("DB10.0:STRING[255]", "254 characters"),
        ("DB10.0:REAL[0]", "1 or more"),
        ("DB0.0:INT", "block number"),
        ("DB65536.0:INT", "block number"),
        ("DB1.65535:INT", "beyond byte 65535"),
        ("DB1.0:REAL[99999999999]", "beyond byte 65535"),
        ('"Press".force', "Tag names"),
        ("%IW64:P", "unknown type"),
        ("40001:u16", "not an S7 address"),
        ("", "not an S7 address"),
    ],
)
def test_an_address_that_could_be_misread_is_refused(address, words):
    with pytest.raises(msgspec.ValidationError, match=f"read.x: {re.escape(repr(address))} .*{words}"):
        settings(read={"x": address})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"write": {"ready": "I0.0"}}, "write.ready: 'I0.0' is an input"),
        ({"write": {"ready": "DB2.0:INT[2]"}}, "is an array"),
        ({"write": {"ready": "%DB1.DBX1.7"}}, "read.x and write.ready overlap"),
        ({"host": "127.0.0.1:102"}, "`host` is a name or an address alone"),
        ({"slot": 32}, "slot"),
    ],
)
def test_mistakes_in_the_keys(keys, words):
    with pytest.raises(msgspec.ValidationError, match=words):
        settings(**keys)


def test_bits_of_one_byte_and_other_areas_do_not_overlap():
    write = {"ready": "DB1.2.0:bool", "alarm": "DB1.2.1", "notice": "DB2.0.1", "heartbeat": "M0.0"}
    assert len(settings(write=write).places()) == 5


def test_an_id_must_fit_its_copy_by_characters_and_not_by_bytes():
    def with_ids(read, written):
        return settings(
            trigger="counter",
            read={"counter": "DB1.0:INT", "part": f"DB1.100:{read}"},
            write={"result": "DB1.2:INT", "done": "DB1.4:INT", "part": f"DB1.200:{written}"},
        )

    assert with_ids("STRING[12]", "CHAR[12]").write["part"] == "DB1.200:CHAR[12]"
    with pytest.raises(msgspec.ValidationError, match="holds 10 characters, and an id may have 12"):
        with_ids("CHAR[12]", "STRING[10]")


ADDRESSES = st.builds(
    "{}{}{}".format,
    st.sampled_from(["DB1.", "DB2.", "M"]),
    st.integers(0, 1500),
    st.sampled_from(
        [".1", ":u8", ":u8[301]", ":i16", ":f32", ":f32[250]", ":f64[70]", ":text[9]", ":STRING"]
    ),
).map(parse)


@given(
    st.lists(ADDRESSES, min_size=1, max_size=45), st.sampled_from([112, 240, 241, 480, 960]), st.booleans()
)
def test_any_plan_fits_the_pdu_and_cuts_no_number(addresses, pdu_size, share):
    plan = ReadPlan(addresses, pdu_size, share=share)
    for request in plan.requests:
        assert 1 <= len(request) <= 20 and 12 + 12 * len(request) <= pdu_size
        assert 14 + sum(4 + item.size + item.size % 2 for item in request) <= pdu_size
    for address, pieces in zip(addresses, plan.pieces, strict=True):
        covered = []
        for piece in pieces:
            item = plan.items[piece.item]
            covered += range(item.start, item.end)[piece.within]
            assert item.area == address.area
            assert len(covered) % address.value_size == 0 or address.value_size > pdu_size - 19
        assert covered == list(range(address.start, address.end))
