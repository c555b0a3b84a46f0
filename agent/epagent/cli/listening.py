"""Runs one source for a command that only listens, also while the agent is running."""

import asyncio
import math
import sys
import time
from collections.abc import Callable, Sequence

from epagent.cli.failure import Failure
from epagent.config.settings import Config
from epagent.plugin import Message, PluginError
from epagent.plugin.standalone_context import StandaloneContext
from epagent.remedies import with_remedy

TICK_SECONDS = 0.05


async def listen(
    config: Config,
    name: str,
    seconds: float | None,
    tick: Callable[[Sequence[Message]], None],
    notice: str,
    show: Callable[[str], None] | None = None,
    reached: Callable[[float], None] | None = None,
) -> None:
    """Runs the source `name`, and calls `tick` regularly with what has arrived, even if that is nothing.

    `notice` is printed once the source is up. For a PLC, `show` gets the lines that describe what was found
    in it, and `reached` gets the polls per second.
    """
    arrivals: list[Message] = []
    context, source = StandaloneContext(name, config.agent.name, arrivals.extend), config.sources[name]
    context.is_text, context.whole_cycles = source.keys.format != "binary", config.takes_whole_cycles(name)
    context.show, context.state_dir = show or context.show, config.state_dir
    context.reached = reached or context.reached
    plugin, running = source.plugin(source.settings, context), None
    try:
        await plugin.start()
        print(f"epagent: {notice}", file=sys.stderr, flush=True)
        running, end = asyncio.create_task(plugin.run()), time.monotonic() + (seconds or math.inf)
        while time.monotonic() < end:
            await asyncio.wait([running], timeout=TICK_SECONDS)
            tick(arrivals)
            arrivals.clear()
            if running.done():
                return running.result()
    except (PluginError, OSError) as error:
        raise Failure(with_remedy(f"{name}: {error}")) from None
    finally:
        if running:
            running.cancel()
            await asyncio.wait([running], timeout=1)
        await plugin.stop()
