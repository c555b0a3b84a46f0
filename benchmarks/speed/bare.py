"""The references: `count PORT N` only parses N messages, and `echo PORT FILE` syncs and returns each."""

import json
import os
import socket
import sys
import time

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


def main(role: str, port: str, argument: str) -> None:
    client = Client(CallbackAPIVersion.VERSION2, f"bare-{role}", clean_session=False)
    count, start = 0, 0.0

    def parse(_client, _data, message) -> None:
        nonlocal count, start
        json.loads(message.payload)
        if count == 0:
            start = time.perf_counter()
        count += 1
        if count == int(argument):
            print(count / (time.perf_counter() - start), flush=True)
            client.disconnect()

    def echo(_client, _data, message) -> None:
        os.write(file, message.payload)
        os.fsync(file)
        client.publish("echo/out", message.payload, qos=1)

    def subscribed(*_) -> None:
        if role == "echo":
            print("subscribed", flush=True)
        elif int(argument) == 0:  # only the session was wanted
            client.disconnect()

    client.on_subscribe = subscribed
    if role == "echo":
        file = os.open(argument, os.O_WRONLY | os.O_CREAT)
        client.on_message = echo
    else:
        client.on_message = parse
    client.connect("127.0.0.1", int(port))
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe("echo/in" if role == "echo" else "plant/arm/ft", qos=1)
    client.loop_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
