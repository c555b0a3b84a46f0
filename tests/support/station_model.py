"""The station's own code between a model PLC and a model daemon, on a clock that the test owns."""

import asyncio
import selectors
from dataclasses import dataclass, field

import msgspec
from msgspec.structs import replace

from epagent.plugin import BadValue, PluginError, Station, StationSettings
from epagent.plugin.station.contract import LAST_PART, PartResult

SCAN = 0.002
DEADLINE = 0.5
GIVES_UP = 1.0  # the PLC's own timeout


class World:
    """The PLC's program runs whenever time passes, also while the agent stands still."""

    def __init__(self, handshake, parts):
        self.now, self.stall, self.is_flag = 0.0, 0.0, handshake == "flag"
        self.memory = {"trigger": 0, "part": 0, "a": [0.0], "b": [0.0], "result": 0, "done": 0}
        self.bad, self.writes = set(), []
        self.answers, self.waited = {}, {}  # by part; None where the PLC gave up
        self.history, self.positions, self.refusals = [], {}, []
        self.disk_free_at = self.fitted_at = 0.0
        self.before = lambda step: None  # called ahead of each request and each job, to bring trouble
        self.is_over, self._program, self._scanned = False, self._run_program(parts), 0.0

    def monotonic(self):
        return self.now

    def pass_time(self, seconds):
        self.now, self.stall = self.now + seconds + self.stall, 0.0
        while self._scanned + SCAN <= self.now:
            self._scanned += SCAN
            self.is_over = next(self._program, True)

    def truth(self, part):
        return "alarm" if part % 2 else "ok"

    def _run_program(self, parts):
        memory = self.memory
        for part in range(1, parts + 1):
            for name in ("a", "b"):  # over several scans
                memory[name] = [float(part)]
                yield from [False] * 4
            memory["part"], memory["trigger"] = part, 1 if self.is_flag else part
            began = self._scanned
            while memory["done"] != memory["trigger"] and self._scanned < began + GIVES_UP:
                yield False
            self.answers[part] = memory["result"] if memory["done"] == memory["trigger"] else None
            self.waited[part] = self._scanned - began
            if self.is_flag:
                memory["trigger"] = 0
                yield from [False] * 15
                while memory["done"]:
                    yield False

    def run(self):
        """Returns once the PLC has made all its parts, and all is stored."""
        world = self

        class Selector(selectors.SelectSelector):
            def select(self, timeout=None):
                if timeout:
                    world.pass_time(timeout)
                return []

        loop = asyncio.SelectorEventLoop(Selector())
        loop.time, errors = self.monotonic, []
        loop.set_exception_handler(lambda _, context: errors.append(context))
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(self._supervise())
        assert not errors

    def crash(self):
        """Nothing that this life of the daemon does from here on has any effect."""
        self.daemon.is_dead = True

    async def _supervise(self):
        read = {name: name for name in ("trigger", "part", "a", "b")}
        settings = StationSettings(
            read=read,
            write={"result": "result", "done": "done"},
            trigger="trigger",
            handshake="flag" if self.is_flag else "counter",
            deadline=DEADLINE,
        )
        self.daemon = Daemon(self)
        while not self.is_over:
            assert self.now < 600, "the line stands still"
            if self.daemon.is_dead:
                self.daemon = Daemon(self)
            await self.daemon.load_positions()
            driver = Driver(settings, self.daemon)
            running = asyncio.create_task(driver.run())
            while not (running.done() or self.is_over or self.daemon.is_dead):
                await asyncio.sleep(0.02)
            running.cancel()
            (end,) = await asyncio.gather(running, return_exceptions=True)
            assert isinstance(end, PluginError | asyncio.CancelledError), repr(end)
            await driver.stop()
            await asyncio.sleep(0.1)
        await asyncio.sleep(10)


class Driver(Station):
    is_busy = False

    async def connect(self):
        pass

    async def close(self):
        assert not self.is_busy

    async def read(self, addresses):
        world, values = self.context.world, []
        for address in addresses:
            self._begin(f"read {address}")
            values.append(BadValue("bad status") if address in world.bad else world.memory[address])
            await self._reply()
        return values

    async def write(self, values):
        for address, value in values.items():
            self._begin(f"write {address}")
            self.context.world.memory[address] = int(value)
            self.context.world.writes.append((address, int(value)))
            await self._reply()
            self._begin(f"wrote {address}")
            self.is_busy = False

    def _begin(self, step):
        assert not self.is_busy, "two calls overlap"
        if not self.context.is_dead:
            self.context.world.before(step)
        if self.context.is_dead:
            raise PluginError("killed")
        self.is_busy = True

    async def _reply(self):
        try:
            await asyncio.sleep(0.001)
        finally:
            self.is_busy = False


@dataclass
class Daemon:
    """As the real one, it runs jobs in order, and lets nothing out ahead of its commit."""

    world: World
    positions: dict = field(default_factory=dict)
    monitors: dict = field(default_factory=dict)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    unfinished: set = field(default_factory=set)
    is_dead: bool = False
    alive: bool = True
    temporary: bool = False

    def run_to_completion(self, work):
        self.unfinished.add(task := asyncio.create_task(work))
        task.add_done_callback(self.unfinished.discard)
        return task

    async def load_positions(self):
        while self.unfinished:
            await asyncio.wait(self.unfinished)
        async with self.turn:
            self.positions = msgspec.to_builtins(self.world.positions, builtin_types=[bytes])

    async def judge(self, part, *, can_wait):
        async with self.turn:
            world = self.world
            is_fitting = world.now < world.fitted_at
            if can_wait and is_fitting:
                return None
            result = "invalid" if part.problem or world.now > part.due else None
            if not result:
                assert part.values["a"] == part.values["b"] == [part.values["part"]], "a torn read was judged"
                result = "learning" if is_fitting else world.truth(part.values["part"])
            answer = PartResult(result)
            if await self._commit(
                "judge", part.record if part.problem else replace(part.record, answer=answer)
            ):
                world.history.append((part.label or part.values["part"], result, part.problem))
            return answer

    async def deliver(self, messages, positions):
        await asyncio.shield(self.deliver_unhurried(messages, positions))

    def deliver_unhurried(self, messages, positions):
        async def store():
            async with self.turn:
                await self._commit("store", positions[LAST_PART])

        return asyncio.create_task(store())

    async def _commit(self, step, kept):
        if not self.is_dead:
            self.world.before(step)
        await asyncio.sleep(max(0.003, self.world.disk_free_at - self.world.now))
        if not self.is_dead:
            self.world.positions[LAST_PART] = kept
        return not self.is_dead

    def refused(self, reason, detail):
        self.world.refusals.append(reason)

    def cannot_read(self, problem):
        pass
