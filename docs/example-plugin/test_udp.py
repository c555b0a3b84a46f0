import socket

from epagent_udp import UdpSettings, UdpSource

from epagent.plugin.testing import check_source


def test_it_conforms():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as machine:
        check_source(
            UdpSource, UdpSettings(port=15005), lambda line: machine.sendto(line, ("127.0.0.1", 15005))
        )
