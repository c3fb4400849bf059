"""A TCP proxy on loopback that stalls and cuts connections to order."""

import asyncio
import contextlib


class Proxy:
    """Forwards to `target`, a port. While that is None, connections are closed at once."""

    def __init__(self, target):
        self.target = target
        self.port = 0
        self.connections = 0
        self.sent = bytearray()
        """Every byte that clients have sent."""
        self._flowing = {"requests": asyncio.Event(), "answers": asyncio.Event()}
        self._writers, self._tasks = set(), set()
        self.resume()

    @property
    def url(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    async def start(self):
        self._listener = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._listener.sockets[0].getsockname()[1]

    async def stop(self):
        """Refuse connections until the next `start`."""
        self._listener.close()
        self.cut()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def stall(self, *directions):
        """Hold back "requests", "answers" or both, and deliver them on `resume`."""
        for direction in directions or self._flowing:
            self._flowing[direction].clear()

    def resume(self):
        for flowing in self._flowing.values():
            flowing.set()

    def cut(self):
        """Break every connection. What was held back is lost."""
        for task in self._tasks:
            task.cancel()
        for writer in self._writers:
            writer.transport.abort()

    async def _serve(self, client_reader, client_writer):
        self.connections += 1
        task, writers = asyncio.current_task(), {client_writer}
        self._tasks.add(task)
        self._writers |= writers
        try:
            with contextlib.suppress(OSError, asyncio.CancelledError):
                if self.target is not None:
                    reader, writer = await asyncio.open_connection("127.0.0.1", self.target)
                    writers.add(writer)
                    self._writers.add(writer)
                    await asyncio.gather(
                        self._pump(client_reader, writer, "requests"),
                        self._pump(reader, client_writer, "answers"),
                    )
        finally:
            for writer in writers:
                writer.close()
            self._writers -= writers
            self._tasks.discard(task)

    async def _pump(self, reader, writer, direction):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(1 << 16):
                if direction == "requests":
                    self.sent += data
                await self._flowing[direction].wait()
                writer.write(data)
