"""A directory on an SFTP server as shared storage. All calls overlap on one connection."""

import asyncio
import concurrent.futures
import logging
import os
import re
import threading
import warnings
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, unquote_to_bytes

from securefed._extras import require
from securefed.errors import SetupError
from securefed.transport.storage import MAX_FILE_BYTES, Unreachable, is_plain

PASSWORD_VARIABLE = "SECUREFED_SFTP_PASSWORD"
# A connection is given up when requests are waiting and none has been answered for this long.
SILENCE = 25.0
# The longest that one request may wait while others are being answered.
LONGEST_WAIT = 600.0

_THREAD = "securefed-sftp"
_BLOCK = 2**15  # what every server must accept
_BLOCKS_UNDER_WAY = 64  # over all calls, so that a poll does not queue behind whole files
_REGULAR, _DIRECTORY = 1, 2
# An @ in the path is refused, as it may be the end of a password that holds a slash.
_URL = re.compile(
    r"(?i:sftp)://(?:([^:;/?#]+)@)?(\w[\w.-]*|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?(/[^?#@]*)"
)
_T = TypeVar("_T")


class _Link:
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
        offsets = range(0, size, _BLOCK)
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


class SftpStorage:
    def __init__(self, url: str) -> None:
        found = _URL.fullmatch(url)
        if (
            not found
            or not unquote(url).isprintable()
            or ":" in unquote(found[1] or "")
            or not 0 < int(found[3] or 22) < 2**16
        ):
            raise SetupError(
                "Write the server's address as sftp://USER@HOST:PORT/PATH, with no password, key "
                "or query string, and with %40 for an @ in the path. Keys come from ~/.ssh or the "
                f"agent, and a password from {PASSWORD_VARIABLE}."
            )
        self.place = url
        # What the address leaves out is up to ~/.ssh/config.
        self._target: dict[str, Any] = {
            "host": found[2].strip("[]"),
            "port": int(found[3]) if found[3] else (),
            "username": unquote(found[1]) if found[1] else (),
        }
        path = unquote_to_bytes(found[4])
        self._directory = re.sub(rb"^/~(?=/|$)", b".", path).rstrip(b"/") or b"/"
        with warnings.catch_warnings(action="ignore"):  # it names ciphers that are deprecated
            self._ssh = require("asyncssh", "sftp", "A study on an SFTP server")
        self._lock = threading.Lock()
        self._closed = False
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._connecting: asyncio.Task[_Link] | None = None
        self._connection: Any = None
        self._tidying: set[asyncio.Task[None]] = set()

    def sizes(self, prefix: str) -> dict[str, int]:
        return self._run(lambda link: self._sizes(link, prefix))

    def read(self, name: str) -> bytes | None:
        return self._run(lambda link: self._read(link, name))

    def write(self, name: str, content: bytes) -> None:
        if not is_plain(name):
            raise ValueError("A file's name must be printable and hold no slash.")
        self._run(lambda link: self._write(link, name, content))

    def delete(self, name: str) -> None:
        self._run(lambda link: self._delete(link, name))

    def close(self) -> None:
        with self._lock:
            running, self._running, self._closed = self._running, None, True
        if running:
            loop, thread = running
            asyncio.run_coroutine_threadsafe(self._shut_down(), loop)
            thread.join(SILENCE)

    async def _sizes(self, link: _Link, prefix: str) -> dict[str, int]:
        async def scan() -> dict[str, int]:
            sizes = {}
            # As bytes, so that one name that is not UTF-8 does not spoil the listing.
            async for entry in link.sftp.scandir(self._directory):
                link.advance()
                name = entry.filename.decode(errors="surrogateescape")
                if name.startswith(prefix) and is_plain(name) and entry.attrs.type == _REGULAR:
                    sizes[name] = entry.attrs.size or 0
            return sizes

        with suppress(self._ssh.SFTPNoSuchFile):
            return await link.ask(scan())
        await self._make_directory(link)
        return {}

    async def _read(self, link: _Link, name: str) -> bytes | None:
        if not is_plain(name):
            return None
        try:
            # Look first: opening would follow a link, and a pipe would block the server.
            found = await link.ask(link.sftp.lstat(self._path(name)))
        except self._ssh.SFTPNoSuchFile:
            return None
        size = found.size or 0
        if found.type != _REGULAR or size > MAX_FILE_BYTES:
            return None
        try:
            file = await link.ask(link.sftp.open(self._path(name), "rb"))
            try:
                blocks = await link.in_blocks(
                    size, lambda at: file.read(min(_BLOCK, size - at), at)
                )
            finally:
                self._close_later(link, file)
        except (self._ssh.SFTPNoSuchFile, self._ssh.SFTPPermissionDenied, self._ssh.SFTPFailure):
            return None
        return b"".join(blocks)[:size]

    async def _write(self, link: _Link, name: str, content: bytes) -> None:
        file = await self._create(link, self._path(name))
        try:
            await link.in_blocks(len(content), lambda at: file.write(content[at : at + _BLOCK], at))
        except Exception:
            self._close_later(link, file)
            raise
        await link.ask(file.close())  # some servers store the file only now

    async def _create(self, link: _Link, path: bytes) -> Any:
        """Exclusively, which follows no link. With no mode given, the server's umask decides."""
        ssh = self._ssh
        for _ in range(3):
            try:
                return await link.ask(link.sftp.open(path, "xb"))
            except ssh.SFTPNoSuchFile as error:
                fault = error
                await self._make_directory(link)
            except (ssh.SFTPFailure, ssh.SFTPFileAlreadyExists, ssh.SFTPPermissionDenied) as error:
                fault = error
                # Servers differ in how they say that a name is taken, so removing is the test.
                with suppress(ssh.SFTPNoSuchFile):
                    await link.ask(link.sftp.remove(path))
                    fault = Unreachable(f"Another writer is using the same name in {self.place}.")
        raise fault

    async def _delete(self, link: _Link, name: str) -> None:
        if is_plain(name):
            ssh = self._ssh
            with suppress(ssh.SFTPNoSuchFile, ssh.SFTPPermissionDenied, ssh.SFTPFailure):
                await link.ask(link.sftp.remove(self._path(name)))

    def _path(self, name: str) -> bytes:
        return self._directory.rstrip(b"/") + b"/" + name.encode()

    def _close_later(self, link: _Link, file: Any) -> None:
        """Spares the caller a round trip."""

        async def close() -> None:
            with suppress(Exception):
                await link.ask(file.close())

        task = asyncio.create_task(close())
        self._tidying.add(task)
        task.add_done_callback(self._tidying.discard)

    async def _make_directory(self, link: _Link) -> None:
        ssh = self._ssh
        with suppress(ssh.SFTPNoSuchFile):
            if (await link.ask(link.sftp.stat(self._directory))).type == _DIRECTORY:
                return
        # Another party may be making it at the same moment.
        with suppress(ssh.SFTPNoSuchFile, ssh.SFTPFailure, ssh.SFTPFileAlreadyExists):
            await link.ask(link.sftp.mkdir(self._directory))
        with suppress(ssh.SFTPNoSuchFile):
            if (await link.ask(link.sftp.stat(self._directory))).type == _DIRECTORY:
                return
        raise SetupError(
            f"{self.place} is not a directory and cannot be made. Check the path, and create the "
            "directory above it."
        )

    def _run(self, work: Callable[[_Link], Coroutine[Any, Any, _T]]) -> _T:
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

    async def _call(self, work: Callable[[_Link], Coroutine[Any, Any, _T]]) -> _T | Exception:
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

    async def _connect(self) -> _Link:
        self._connection = None
        try:
            async with asyncio.timeout(SILENCE):
                options = await asyncio.to_thread(self._options)
                self._connection = await self._ssh.connect(**self._target, **options)
                link = _Link(self._connection, await self._connection.start_sftp_client())
                await self._make_directory(link)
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


def _is_spent(attempt: asyncio.Task[_Link]) -> bool:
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
