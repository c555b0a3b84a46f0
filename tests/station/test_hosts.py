"""Every driver takes the same hosts. Nothing here connects."""

import msgspec
import pytest

from epagent_plugins.modbus.settings import ModbusSettings
from epagent_plugins.opcua.settings import OpcUaSettings
from epagent_plugins.s7.settings import S7Settings

ADDRESSES = {ModbusSettings: "0:u16", OpcUaSettings: "nsu=urn:a;s=x", S7Settings: "DB1.0:INT"}
EACH_DRIVER = pytest.mark.parametrize("kind", ADDRESSES)


def settings(kind, **keys):
    return msgspec.convert({"rate": 1, "read": {"x": ADDRESSES[kind]}} | keys, kind)


@EACH_DRIVER
@pytest.mark.parametrize("host", ["127.0.0.1", "::1", "fe80::1%lo", "press-7.invalid", "plc_1"])
def test_a_name_or_an_address_is_taken(kind, host):
    assert host in settings(kind, host=host).device


@EACH_DRIVER
@pytest.mark.parametrize("host", ["127.000.000.010", "127.0.10", "127.0.0.256"])
def test_digits_that_would_reach_another_machine_or_none_are_refused(kind, host):
    with pytest.raises(msgspec.ValidationError, match="four numbers from 0 to 255, without leading zeros"):
        settings(kind, host=host)


def test_a_url_is_held_to_the_same():
    with pytest.raises(msgspec.ValidationError, match=r"in `url`.*without leading zeros"):
        settings(OpcUaSettings, url="opc.tcp://127.000.000.010:4840")


@EACH_DRIVER
@pytest.mark.parametrize("host", ["plc:502", "[::1]", "127,0,0,1", "plc\xa0", "me:hunter2@plc"])
def test_anything_more_is_refused_and_not_quoted(kind, host):
    with pytest.raises(msgspec.ValidationError, match="a name or an address alone") as refusal:
        settings(kind, host=host)
    assert host not in str(refusal.value)
