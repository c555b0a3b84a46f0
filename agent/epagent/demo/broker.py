"""An MQTT 3.1.1 broker on loopback, so the demo needs no Mosquitto: python -m epagent.demo.broker PORT"""

import asyncio
import logging
import sys

from amqtt.broker import Broker


async def serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(config).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable()  # the broker would log an error for every client that first tries MQTT 5
    asyncio.run(serve(int(sys.argv[1])))
