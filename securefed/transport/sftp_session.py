"""One SSH connection on which all calls overlap, made again whenever it is lost."""

import asyncio
import concurrent.futures
import logging
import os
import threading
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from securefed.errors import SetupError
from securefed.transport.storage import Unreachable

PASSWORD_VARIABLE = "SECUREFED_SFTP_PASSWORD"
# A connection is given up when requests are waiting and none has been answered for this long.
SILENCE = 25.0
# The longest that one request may wait while others are being answered.
LONGEST_WAIT = 600.0

_THREAD = "securefed-sftp"
BLOCK = 2**15  # what every server must accept
_BLOCKS_UNDER_WAY = 64  # over all calls, so that a poll does not queue behind whole files
_T = TypeVar("_T")


class Link:
    """One connection, which is dropped when it stops answering."""

    def __init__(self, connection: Any, sftp: Any) -> None:
        self.connection = connection
        self.sftp = sftp
        self.lost = False
        self._room = asyncio.Semaphore(_BLOCKS_UNDER_WAY)
        self._waiting = 0
        self._alarm: asyncio.TimerHandle | None = None

    def drop(self) -> None:
        self.lost = True
        self.connection.abort()

    def advance(self) -> None:
        """Keep-alives are not enough: sshd answers them even while its disk hangs."""
        if self._alarm:
            self._alarm.cancel()
        if self._waiting:
            self._alarm = asyncio.get_running_loop().call_later(SILENCE, self.drop)

    async def ask(self, request: Awaitable[_T]) -> _T:
        self._waiting += 1
        if self._waiting == 1:
            self.advance()
        try:
            async with asyncio.timeout(LONGEST_WAIT):
                return await request
        finally:
            self._waiting -= 1
            self.advance()

    async def in_blocks(self, size: int, move: Callable[[int], Awaitable[_T]]) -> list[_T]:
        offsets = range(0, size, BLOCK)
        left, moved = iter(offsets), {}

        async def work() -> None:
            for offset in left:
                async with self._room:
                    moved[offset] = await self.ask(move(offset))

        workers = [asyncio.create_task(work()) for _ in offsets[:_BLOCKS_UNDER_WAY]]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
        return [moved[offset] for offset in offsets]


class Session:
    """`ssh` is the asyncssh module. `prepare` runs on each new connection."""

    def __init__(
        self,
        ssh: Any,
        target: dict[str, Any],
        place: str,
        prepare: Callable[[Link], Awaitable[None]],
    ) -> None:
        self._ssh, self._target, self.place, self._prepare = ssh, target, place, prepare
        self._lock = threading.Lock()
        self._closed = False
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._connecting: asyncio.Task[Link] | None = None
        self._connection: Any = None

    def close(self) -> None:
        with self._lock:
            running, self._running, self._closed = self._running, None, True
        if running:
            loop, thread = running
            asyncio.run_coroutine_threadsafe(self._shut_down(), loop)
            thread.join(SILENCE)

    def run(self, work: Callable[[Link], Coroutine[Any, Any, _T]]) -> _T:
        future = None
        with self._lock:
            if not self._closed:
                self._running = self._running or _start_loop()
                future = asyncio.run_coroutine_threadsafe(self._call(work), self._running[0])
        outcome: _T | Exception = Unreachable(f"The connection to {self.place} is closed.")
        if future:
            with suppress(concurrent.futures.CancelledError):
                outcome = future.result()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _call(self, work: Callable[[Link], Coroutine[Any, Any, _T]]) -> _T | Exception:
        link = None
        try:
            # Calls share one attempt, so that a wrong password is not tried once for each.
            if self._connecting is None or _is_spent(self._connecting):
                self._connecting = asyncio.create_task(self._connect())
            link = await asyncio.shield(self._connecting)
            return await work(link)
        except Exception as error:
            # Returned, not chained: the original may quote the server.
            fault = self._explain(error)
            if link and isinstance(fault, Unreachable) and not isinstance(error, Unreachable):
                link.drop()
            return fault

    async def _connect(self) -> Link:
        self._connection = None
        try:
            async with asyncio.timeout(SILENCE):
                options = await asyncio.to_thread(self._options)
                self._connection = await self._ssh.connect(**self._target, **options)
                link = Link(self._connection, await self._connection.start_sftp_client())
                await self._prepare(link)
                return link
        except BaseException as error:
            if self._connection:
                if isinstance(error, self._ssh.ChannelOpenError) and self._connection.is_closed():
                    raise ConnectionError from None  # it would pass for a refusal of SFTP
                self._connection.abort()
            raise

    def _options(self) -> dict[str, Any]:
        try:
            config = self._ssh.SSHClientConnectionOptions(config=(), **self._target).config
            names = [
                *config.get("UserKnownHostsFile", ["~/.ssh/known_hosts", "~/.ssh/known_hosts2"]),
                *config.get("GlobalKnownHostsFile", ["/etc/ssh/ssh_known_hosts"]),
            ]
            # Always given, even if empty: "UserKnownHostsFile none" would turn the check off.
            known_hosts = self._ssh.import_known_hosts("")
            for file in (Path(name).expanduser() for name in names):
                for line in file.read_text(errors="replace").splitlines() if file.is_file() else ():
                    with suppress(ValueError):  # OpenSSH skips a bad line too
                        known_hosts.load(line)
        except Exception:
            raise SetupError(
                f"Cannot read the SSH settings for {self.place}. Check that ~/.ssh/config is well "
                "formed, and that known_hosts and every key file it names can be read."
            ) from None
        return {
            "known_hosts": known_hosts,
            "password": os.environ.get(PASSWORD_VARIABLE) or None,
            "keepalive_interval": 5,
            "keepalive_count_max": 4,
            "utf8_decode_errors": "replace",
            # As sftp does, whatever the config asks for a shell on this host.
            "agent_forwarding": False,
            "x11_forwarding": False,
            "request_pty": False,
            "command": None,
        }

    async def _shut_down(self) -> None:
        if self._connection:
            self._connection.abort()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        loop = asyncio.get_running_loop()
        loop.call_soon(loop.stop)

    def _explain(self, error: Exception) -> Exception:
        ssh = self._ssh
        if isinstance(error, SetupError | Unreachable):
            return type(error)(*error.args)
        if isinstance(error, ssh.HostKeyNotVerifiable | ssh.KeyExchangeFailed):
            advice = (
                "The server's host key is unknown or has changed"
                + (", or its algorithms differ" if isinstance(error, ssh.KeyExchangeFailed) else "")
                + ". Connect once with sftp, and compare the fingerprint with the one that the "
                "server's administrator gives you."
            )
        elif isinstance(error, ssh.PermissionDenied | ssh.IllegalUserName) or (
            # What sshd says instead when it has been offered many wrong keys.
            isinstance(error, ssh.DisconnectError) and "authentication failures" in error.reason
        ):
            advice = (
                "The server refused the login. Check the user's name, and name your key in "
                f"~/.ssh/config, load it with ssh-add, or set {PASSWORD_VARIABLE}."
            )
        elif (
            isinstance(error, ssh.ChannelOpenError)
            and error.code == ssh.OPEN_REQUEST_SESSION_FAILED
        ):
            advice = "The server offers no SFTP to this user. Ask its administrator to enable it."
        elif isinstance(error, ssh.SFTPPermissionDenied):
            advice = (
                "Permission is denied. Ask the server's administrator to let this user list the "
                "directory, and make and replace files in it."
            )
        elif isinstance(error, ssh.SFTPError) and not isinstance(
            error, ssh.SFTPConnectionLost | ssh.SFTPNoConnection | ssh.SFTPBadMessage
        ):
            advice = (
                "The server cannot do what was asked. Check that its disk is neither full nor "
                "read-only, and that the directory holds only the study's files."
            )
        elif isinstance(error, FileNotFoundError):
            advice = "A program or file that ~/.ssh/config names is missing. Correct its name."
        else:
            return Unreachable(f"The connection to {self.place} failed or timed out.")
        return SetupError(f"Cannot use {self.place}. {advice}")


def _is_spent(attempt: asyncio.Task[Link]) -> bool:
    if not attempt.done():
        return False
    if attempt.cancelled() or attempt.exception():
        return True
    return attempt.result().lost or attempt.result().connection.is_closed()


def _from_elsewhere(record: logging.LogRecord) -> bool:
    """asyncio warns of writes to a lost connection, which the caller is told of anyway."""
    return threading.current_thread().name != _THREAD


def _start_loop() -> tuple[asyncio.AbstractEventLoop, threading.Thread]:
    logging.getLogger("asyncio").addFilter(_from_elsewhere)
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)

    def run() -> None:
        loop.run_forever()
        loop.close()

    thread = threading.Thread(target=run, name=_THREAD, daemon=True)
    thread.start()
    return loop, thread
