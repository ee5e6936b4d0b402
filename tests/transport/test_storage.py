"""The bucket and the SFTP directory, against real servers on loopback."""

import asyncio
import datetime
import logging
import os
import random
import socket
import ssl
import subprocess
import sys
import threading
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from unittest import mock

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from benchmarks.servers import Port, have_sshd, make_key, s3_server, sftp_server
from securefed.errors import SetupError
from securefed.transport import s3, sftp, sftp_session
from securefed.transport.s3 import S3Storage
from securefed.transport.sftp import SftpStorage
from securefed.transport.storage import Unreachable

pytestmark = pytest.mark.filterwarnings("ignore:::asyncssh")

SECRET = "hunter2"
SAID = "server-text"
CALLS = [
    lambda storage: storage.sizes(""),
    lambda storage: storage.read("a"),
    lambda storage: storage.write("a", b"x"),
    lambda storage: storage.delete("a"),
]


class Client:
    """Opens storage in a server's environment, with a home and a study of its own."""

    def __init__(self, server, stack, tmp_path):
        self.server, self.stack, self.study = server, stack, uuid.uuid4().hex
        self.url = f"{server.url}/{self.study}"
        self.kind = S3Storage if server.url.startswith("s3") else SftpStorage
        self.secrets = [*server.secrets, SECRET, SAID]
        self.ssh = tmp_path / ".ssh"
        self.ssh.mkdir()
        for file in server.home.glob(".ssh/*"):
            (self.ssh / file.name).touch(mode=0o600)
            (self.ssh / file.name).write_bytes(file.read_bytes())
        environ = dict(os.environ) | server.environ() | {"HOME": str(tmp_path)}
        stack.enter_context(mock.patch.dict(os.environ, environ, clear=True))

    @property
    def directory(self):
        return self.server.directory / self.study

    def open(self, url=None):
        storage = self.stack.enter_context(closing(self.kind(url or self.url)))
        assert not any(secret in f"{storage!r} {storage.place}" for secret in self.secrets)
        return storage

    def listen(self, serve):
        return self.stack.enter_context(closing(Port(serve))).number

    def route(self, port):
        """Send the next connection to another port of ours."""
        if self.kind is S3Storage:
            os.environ["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{port}"
        else:
            known = self.ssh / "known_hosts"
            known.write_text(known.read_text().replace(f":{self.server.port} ", f":{port} "))
            self.url = self.url.replace(f":{self.server.port}/", f":{port}/")

    def fails(self, kind, words, storage=None, call=CALLS[0]):
        storage = storage or self.open()
        with pytest.raises(kind, match=words) as caught:
            call(storage)
        assert caught.value.__context__ is None
        text = "".join(traceback.format_exception(caught.value))
        assert not any(secret in text for secret in self.secrets)


class Relay:
    """Passes bytes on, and can keep back the server's."""

    def __init__(self, client):
        self.flowing, self.held = threading.Event(), threading.Event()
        self.flowing.set()
        self._target = ("127.0.0.1", client.server.port)
        client.route(client.listen(self._serve))
        client.stack.callback(self.flowing.set)

    def _serve(self, near):
        with socket.create_connection(self._target) as far:
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            back = threading.Thread(target=self._pump, args=(far, near, True))
            back.start()
            self._pump(near, far, False)
            back.join()

    def _pump(self, source, sink, gated):
        with suppress(OSError):
            while data := source.recv(2**16):
                if gated and not self.flowing.is_set():
                    self.held.set()
                    self.flowing.wait()
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@pytest.fixture(scope="module", autouse=True)
def sealed_off(moto):
    """Whatever goes wrong, no test finds a real home, a real credential or another host."""
    with mock.patch.dict(os.environ, moto.environ(), clear=True):
        yield


@pytest.fixture(scope="module")
def moto(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(scope="module")
def sshd(tmp_path_factory):
    if not have_sshd():
        pytest.skip("needs sshd")
    with sftp_server(tmp_path_factory.mktemp("sftp")) as server:
        yield server


@pytest.fixture
def connect(tmp_path, capfd, caplog):
    """Afterwards checks that nothing was printed, warned of or given away, and no thread left."""
    caplog.set_level(logging.DEBUG)
    secrets = []
    with ExitStack() as stack:

        def make(server):
            secrets.extend([*server.secrets, SECRET])
            return Client(server, stack, tmp_path)

        yield make
    for thread in threading.enumerate():
        if thread.name in ("securefed-s3", "securefed-sftp"):
            thread.join(10)
            assert not thread.is_alive()
    assert capfd.readouterr().err == ""
    records = caplog.get_records("call") + caplog.records
    assert [record for record in records if record.levelno >= logging.WARNING] == []
    logged = "\n".join(map(logging.Formatter().format, records))
    assert not any(secret in logged for secret in secrets)


@pytest.fixture
def bucket(connect, moto):
    yield connect(moto)
    moto.throttle(0)
    moto.page(1000)


@pytest.fixture
def remote(connect, sshd):
    yield connect(sshd)
    sshd.deny()


@pytest.fixture(params=["bucket", "remote"])
def either(request):
    return request.getfixturevalue(request.param)


def test_the_contract(either):
    storage, other = either.open(), either.open(f"{either.url}-other/")
    other.write("a-0", b"of another study")
    assert storage.sizes("") == {}
    assert storage.read("a-1") is None
    storage.delete("a-1")
    large = random.Random(1).randbytes(3 * 2**20 + 5)
    files = {"a-1": b"a longer one", "a-2": b"", "a é+%20&": b"odd", "b": large}
    for name, content in files.items():
        storage.write(name, content)
    assert {name: storage.read(name) for name in files} == files
    assert storage.sizes("") == {name: len(content) for name, content in files.items()}
    storage.write("a-1", b"short")
    assert storage.read("a-1") == b"short"
    assert storage.sizes("a-") == {"a-1": 5, "a-2": 0}
    storage.delete("a-1")
    assert storage.read("a-1") is None
    assert storage.sizes("a-") == {"a-2": 0}

    outside = f"../{either.study}-other/a-0"
    assert storage.read(outside) is None
    storage.delete(outside)
    with pytest.raises(ValueError, match="slash"):
        storage.write(outside, b"")
    assert other.read("a-0") == b"of another study"

    storage.close()
    storage.close()
    for call in CALLS:
        either.fails(Unreachable, "closed", storage, call)


def test_a_file_that_is_too_long_is_not_fetched(either, monkeypatch):
    monkeypatch.setattr(sys.modules[either.kind.__module__], "MAX_FILE_BYTES", 4)
    storage = either.open()
    storage.write("a", b"1234")
    storage.write("b", b"12345")
    assert (storage.read("b"), storage.read("a")) == (None, b"1234")


def test_many_threads_share_one_storage(either):
    storage = either.open()

    def use(number):
        content = random.Random(number).randbytes(100_000)
        storage.write(f"n{number}", content)
        return storage.read(f"n{number}") == content and f"n{number}" in storage.sizes("n")

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(use, range(32)))


def test_an_outage_passes(either):
    storage = either.open()
    storage.write("a", b"kept")
    either.server.stop()
    try:
        for call in CALLS:
            either.fails(Unreachable, "connection", storage, call)
    finally:
        either.server.start()
    assert storage.read("a") == b"kept"


def test_a_silent_link_is_given_up_and_made_anew(either, monkeypatch):
    relay, storage = Relay(either), either.open()
    storage.write("a", b"kept")
    relay.flowing.clear()
    with monkeypatch.context() as patch:
        for module in (s3, sftp_session):
            patch.setattr(module, "SILENCE", 0.2)
        either.fails(Unreachable, "answer|timed out", storage)
    relay.flowing.set()
    assert storage.read("a") == b"kept"


@pytest.mark.parametrize("connected", [False, True])
def test_closing_ends_a_call_under_way(either, connected):
    relay, storage = Relay(either), either.open()
    if connected:
        storage.sizes("")
    relay.flowing.clear()
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(storage.read, "a")
        assert relay.held.wait(20)
        storage.close()
        assert isinstance(call.exception(), Unreachable)
        assert "closed" in str(call.exception())


@pytest.mark.parametrize(
    "url",
    [
        f"s3://KEY:{SECRET}@bucket/a",
        f"s3://KEY:ab/{SECRET}@bucket/a",
        f"s3://{SECRET}@bucket",
        f"s3://bucket/a?key={SECRET}",
        f"s3://bucket/a#{SECRET}",
        f"s3://bucket/../{SECRET}",
        f"s3:///{SECRET}",
        f"sftp://ann:{SECRET}@127.0.0.1/a",
        f"sftp://ann%3A{SECRET}@127.0.0.1/a",
        f"sftp://ann:12/{SECRET}@127.0.0.1/a",
        f"sftp://ann;key={SECRET}@127.0.0.1/a",
        f"sftp://127.0.0.1/a?password={SECRET}",
        f"sftp://127.0.0.1:{SECRET}/a",
        f"sftp://127.0.0.1:99999/{SECRET}",
        f"sftp://127.0.0.1/{SECRET}%00",
        f"sftp://{SECRET}",
    ],
)
def test_a_bad_address_is_refused_and_not_quoted(url):
    with pytest.raises(SetupError, match="address as") as caught:
        (S3Storage if url.startswith("s3") else SftpStorage)(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("kind", "url", "module", "extra"),
    [(S3Storage, "s3://bucket", "boto3", "s3"), (SftpStorage, "sftp://h/a", "asyncssh", "sftp")],
)
def test_a_missing_extra_is_named(kind, url, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SetupError, match=f"'{extra}' extra"):
        kind(url)


def test_each_call_on_a_bucket_is_one_request(bucket):
    before = bucket.server.requests()
    storage = bucket.open(bucket.server.url)
    assert bucket.server.requests() == before
    for number, call in enumerate(CALLS, 1):
        call(storage)
        assert bucket.server.requests() == before + number


def test_calls_on_a_bucket_overlap(bucket):
    everyone = threading.Barrier(16, timeout=20)

    def serve(connection):
        connection.recv(2**16)
        everyone.wait()
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nConnection: close\r\n\r\nx")

    bucket.route(bucket.listen(serve))
    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(bucket.open().read, ["a"] * 16)) == [b"x"] * 16


def test_a_listing_of_several_pages_holds_only_plain_files(bucket, monkeypatch):
    storage = bucket.open()
    with monkeypatch.context() as patch:
        patch.setattr(s3, "is_plain", lambda name: True)
        for name in [*"abcdefg", "", "deeper/a", "red\x1b[31m"]:
            storage.write(name, b"x")
    bucket.server.page(3)
    before = bucket.server.requests()
    assert storage.sizes("") == dict.fromkeys("abcdefg", 1)
    assert bucket.server.requests() - before >= 3


def test_throttling_is_not_retried_and_passes(bucket):
    storage = bucket.open()
    for status, code in [(503, "SlowDown"), (429, SAID), (500, SAID), (400, "RequestTimeout")]:
        for call in CALLS:
            bucket.server.throttle(1, status, code)
            bucket.fails(Unreachable, f"HTTP {status}", storage, call)
    assert storage.sizes("") == {}


def test_a_refusal_by_the_store_has_a_remedy(bucket):
    storage = bucket.open()
    for status, code, words in [
        (403, "AccessDenied", "s3:ListBucket"),
        (403, "SignatureDoesNotMatch", "credentials are wrong"),
        (400, "ExpiredToken", "Renew"),
        (403, "RequestTimeTooSkewed", "clock"),
        (404, SAID, "AWS_ENDPOINT_URL"),
    ]:
        for call in CALLS:
            bucket.server.throttle(1, status, code)
            bucket.fails(SetupError, words, storage, call)
    storage = bucket.open("s3://no-such-bucket/a")
    for call in CALLS:
        bucket.fails(SetupError, "no such bucket", storage, call)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, "No credentials"),
        ({"AWS_SECRET_ACCESS_KEY": ""}, "No credentials"),
        ({"AWS_ACCESS_KEY_ID": SECRET}, "credentials are wrong"),
        ({"AWS_CREDENTIAL_EXPIRATION": "2020-01-01T00:00:00Z"}, "expired"),
        ({"AWS_PROFILE": "absent"}, "profile is missing"),
        ({"AWS_ENDPOINT_URL": f"not an address {SECRET}"}, "AWS_ENDPOINT_URL"),
    ],
)
def test_a_bad_aws_setting_has_a_remedy(bucket, settings, words):
    os.environ.update(settings)
    bucket.fails(SetupError, words)


def test_a_missing_file_whose_answer_is_cut_off_is_still_just_missing(bucket):
    def serve(connection):
        connection.recv(2**16)
        connection.sendall(b"HTTP/1.1 404 Not Found\r\n")

    bucket.route(bucket.listen(serve))
    assert bucket.open().read("absent") is None


@pytest.mark.parametrize(
    ("length", "kind", "words"), [(18, SetupError, "not an S3"), (99, Unreachable, "connection")]
)
def test_an_answer_that_is_foreign_or_cut_short(bucket, length, kind, words):
    def serve(connection):
        connection.recv(2**16)
        head = f"HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n"
        connection.sendall(f"{head}<p>{SAID}</p>".encode())

    bucket.route(bucket.listen(serve))
    bucket.fails(kind, words)
    if kind is Unreachable:
        bucket.fails(kind, words, call=CALLS[1])


def test_faults_of_tls(bucket, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={SAID}")
    dates = datetime.datetime(2020, 1, 1), datetime.datetime(2099, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (tmp_path / "tls").write_bytes(
        builder.sign(key, hashes.SHA256()).public_bytes(pem)
        + key.private_bytes(pem, form, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "tls")

    def plain(connection):
        connection.recv(2**16)
        connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    for serve, kind, words in [
        (lambda link: context.wrap_socket(link, server_side=True), SetupError, "not trusted"),
        (plain, SetupError, "does not speak HTTPS"),
        (lambda link: link.recv(2**16), Unreachable, "connection"),
    ]:
        os.environ["AWS_ENDPOINT_URL"] = f"https://127.0.0.1:{bucket.listen(serve)}"
        bucket.fails(kind, words)
    os.environ["AWS_CA_BUNDLE"] = str(tmp_path / "absent")
    bucket.fails(SetupError, "AWS_CA_BUNDLE")


def test_only_regular_files_count_and_no_link_is_followed(remote, tmp_path):
    storage, directory = remote.open(), remote.directory
    names = [f"n{number}" for number in range(250)]  # sshd lists 100 at a time
    assert storage.sizes("") == {}
    for name in [*names, "red\x1b[31m", os.fsdecode(b"\xff")]:
        (directory / name).touch()
    (tmp_path / "private").write_bytes(b"private")
    (directory / "link").symlink_to(tmp_path / "private")
    (directory / "dangling").symlink_to(tmp_path / "absent")
    (directory / "a").mkdir()
    os.mkfifo(directory / "pipe")
    assert storage.sizes("") == dict.fromkeys(names, 0)
    assert [storage.read(name) for name in ("link", "dangling", "a", "pipe")] == [None] * 4
    storage.delete("a")
    remote.fails(SetupError, "only the study's files", storage, CALLS[2])
    for name in ("link", "dangling", "pipe"):
        storage.write(name, b"ours")
        assert (directory / name).lstat().st_mode == 0o100644
    assert (tmp_path / "private").read_bytes() == b"private"
    assert not (tmp_path / "absent").exists()


def test_the_directory_is_made_only_where_its_parent_is(remote):
    remote.fails(SetupError, "directory above", remote.open(f"{remote.url}/deeper"))
    storage = remote.open(f"sftp://{remote.url.split('/')[2]}/~/a%20b")
    assert storage.sizes("") == {}
    (remote.server.directory / "a b").rmdir()
    storage.write("a", b"x")
    assert (remote.server.directory / "a b" / "a").read_bytes() == b"x"


def test_a_denied_file_is_passed_over_but_a_denied_directory_is_not(remote):
    remote.open().write("a", b"x")
    remote.server.deny("open", "remove", "opendir", "mkdir")
    storage = remote.open()
    assert storage.read("a") is None
    storage.delete("a")
    remote.fails(SetupError, "Permission is denied", storage, CALLS[0])
    remote.fails(SetupError, "Permission is denied", storage, CALLS[2])
    remote.fails(SetupError, "Permission is denied", remote.open(f"{remote.url}-new"))


@pytest.mark.parametrize("case", ["missing", "empty", "changed", "none", "/dev/null"])
def test_the_host_key_is_always_checked(remote, case, tmp_path):
    known = remote.ssh / "known_hosts"
    known.unlink()
    if case == "empty":
        known.touch()
    elif case == "changed":
        known.write_text(f"[127.0.0.1]:{remote.server.port} {make_key(tmp_path / 'other')}\n")
    elif case != "missing":
        (remote.ssh / "config").write_text(f"StrictHostKeyChecking no\nUserKnownHostsFile {case}\n")
    remote.fails(SetupError, "compare the fingerprint")
    assert not remote.directory.exists()


def test_the_ssh_config_is_followed(remote):
    key = (remote.ssh / "id_ed25519").rename(remote.ssh / "study")
    remote.fails(SetupError, "refused the login")
    known = (remote.ssh / "known_hosts").rename(remote.ssh / "hosts")
    known.write_text(f"a bad line\n@bad\n{known.read_text()}")
    (remote.ssh / "config").write_text(
        f"Host 127.0.0.1\nIdentityFile {key}\nUserKnownHostsFile {known} ~/absent\n"
        "RemoteCommand tmux\nRequestTTY force\n"
    )
    assert remote.open().sizes("") == {}
    key.write_text(SECRET)
    remote.fails(SetupError, "SSH settings")


def test_many_wrong_keys_are_a_refused_login(remote):
    keys = [remote.ssh / f"key{number}" for number in range(8)]
    for key in keys:
        make_key(key)
    (remote.ssh / "config").write_text("".join(f"IdentityFile {key}\n" for key in keys))
    remote.fails(SetupError, "refused the login")


def test_a_key_comes_from_the_agent(remote, tmp_path_factory):
    os.environ["SSH_AUTH_SOCK"] = address = str(tmp_path_factory.mktemp("a") / "s")
    with subprocess.Popen(["ssh-agent", "-D", "-a", address], stdout=subprocess.PIPE) as agent:
        try:
            agent.stdout.readline()
            subprocess.run(["ssh-add", "-q", remote.ssh / "id_ed25519"], check=True)
            (remote.ssh / "id_ed25519").unlink()
            assert remote.open().sizes("") == {}
        finally:
            agent.terminate()


def imitate(remote, files):
    """A server that takes only a password, which sshd cannot do without a real account."""
    import asyncssh

    class Login(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return password == SECRET

        def session_requested(self):
            return asyncssh.SSHServerSession()

    key = asyncssh.generate_private_key("ssh-ed25519")

    async def serve(link):
        options = {"server_factory": Login, "server_host_keys": [key], "sftp_factory": files}
        with suppress(asyncssh.Error):
            await (await asyncssh.run_server(link.dup(), **options)).wait_closed()

    port = remote.listen(lambda link: asyncio.run(serve(link)))
    remote.route(port)
    (remote.ssh / "known_hosts").write_text(
        f"[127.0.0.1]:{port} {key.export_public_key().decode()}"
    )
    os.environ[sftp.PASSWORD_VARIABLE] = SECRET


def test_a_password_comes_from_the_environment(remote):
    import asyncssh

    class Full(asyncssh.SFTPServer):
        def write(self, *_):
            raise asyncssh.SFTPFailure(SAID)

    imitate(remote, Full)
    assert remote.open().sizes("") == {}
    remote.fails(SetupError, "disk", call=CALLS[2])
    os.environ[sftp.PASSWORD_VARIABLE] = f"not {SECRET}"
    remote.fails(SetupError, "refused the login")


def test_a_server_without_sftp_is_named(remote):
    imitate(remote, None)
    remote.fails(SetupError, "no SFTP")


def test_calls_on_a_directory_overlap(remote, monkeypatch):
    import asyncssh

    everyone, lstat = asyncio.Barrier(16), asyncssh.SFTPClient.lstat

    async def together(*arguments):
        await everyone.wait()
        return await lstat(*arguments)

    storage = remote.open()
    storage.write("a", b"x")
    monkeypatch.setattr(asyncssh.SFTPClient, "lstat", together)
    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(storage.read, ["a"] * 16)) == [b"x"] * 16
