"""Things that stand between a dialler and a listener, on loopback."""

import asyncio
import threading
from contextlib import contextmanager, suppress

from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from securefed.transport.socket_channel import Goodbye
from securefed.transport.socket_tls import dialler_context, listener_context
from securefed.transport.socket_tunnel import Tunnel


class Relay:
    """Passes bytes to one port, whatever it is asked for, and keeps a copy of them."""

    def __init__(self, target, *, proxy=False, intercept=False, answer=None):
        self.target, self.proxy, self.intercept, self.answer = target, proxy, intercept, answer
        self.seen = bytearray()
        self.requests = []
        self.stall_after = None  # bytes seen, after which it neither reads nor closes
        self._writers = []

    @contextmanager
    def running(self):
        ready = threading.Event()
        thread = threading.Thread(target=lambda: asyncio.run(self._serve(ready)))
        thread.start()
        ready.wait()
        try:
            yield self
        finally:
            self._loop.call_soon_threadsafe(self._stop.set)
            thread.join()

    def cut(self):
        self._loop.call_soon_threadsafe(self._abort)

    def _abort(self):
        while self._writers:
            self._writers.pop().transport.abort()

    async def _serve(self, ready):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        self._loop.set_exception_handler(lambda *_: None)
        server = await self._listen()
        self.port = server.sockets[0].getsockname()[1]
        ready.set()
        await self._stop.wait()
        server.close()
        self._abort()

    async def _listen(self):
        context = listener_context()[0] if self.intercept else None
        return await asyncio.start_server(self._carry, "127.0.0.1", 0, ssl=context)

    async def _carry(self, reader, writer):
        self._writers.append(writer)
        if self.proxy or self.answer:
            self.requests.append(await reader.readuntil(b"\r\n\r\n"))
            writer.write(self.answer or b"HTTP/1.1 200 OK\r\n\r\n")
            if self.answer:
                return
        context = dialler_context() if self.intercept else None
        far_reader, far_writer = await asyncio.open_connection(
            "127.0.0.1", self.target, ssl=context
        )
        self._writers.append(far_writer)
        await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader, writer):
        with suppress(OSError):
            while (data := await reader.read(65536)) and not writer.is_closing():
                if self.stall_after is not None and len(self.seen) >= self.stall_after:
                    break
                self.seen += data
                writer.write(data)
                await writer.drain()
        if self.stall_after is not None:
            await self._stop.wait()
        writer.close()


class Interceptor(Relay):
    """Ends TLS and the WebSocket, so it sees unmasked messages and answers pings itself.

    `upward` and `downward` turn each message, to the listener and from it, into a list of messages.
    """

    def __init__(self, target, *, open_tunnel=False):
        super().__init__(target)
        self.open_tunnel = open_tunnel
        self.upward = self.downward = lambda message: [message]

    def close_cleanly(self):
        for connection in list(self._writers):
            asyncio.run_coroutine_threadsafe(connection.close(), self._loop)

    async def _listen(self):
        return await serve(self._carry, "127.0.0.1", 0, ssl=listener_context()[0])

    async def _carry(self, near):
        self.seen += near.request.serialize()
        url = f"wss://127.0.0.1:{self.target}"
        far = await connect(url, ssl=dialler_context(), proxy=None, compression=None)
        self._writers += [near, far]
        ends = [near, far]
        with suppress(ConnectionClosed, Goodbye):
            if self.open_tunnel:
                ends = [Tunnel(near, listener_context()[0]), Tunnel(far, dialler_context())]
                for tunnel in ends:
                    await tunnel.open()
            await asyncio.gather(
                self._forward(*ends, "upward"), self._forward(*reversed(ends), "downward")
            )
        await asyncio.gather(near.close(), far.close())

    async def _forward(self, source, sink, direction):
        while True:
            message = await (source.receive() if self.open_tunnel else source.recv())
            self.seen += message
            for changed in getattr(self, direction)(message):
                await sink.send(changed)
