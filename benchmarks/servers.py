"""Throw-away S3 and SFTP servers on loopback, for tests and benchmarks.

A client process should get `server.environ()`. That is `server.environment`, on top of this
process's variables less those that could lead to real credentials or other hosts.
"""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import quote

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

SSHD = shutil.which("sshd", path="/usr/sbin:/usr/local/sbin:/usr/bin")
BUCKET = "studies"


def have_sshd():
    return SSHD is not None


class Port:
    """Runs `serve(connection)` in a thread for each client. Stopping cuts them all off."""

    def __init__(self, serve):
        self._serve = serve
        self._listener = None
        # Never listens, but keeps the system from giving the port away during an outage.
        self._claim = self._bind(0)
        self.number = self._claim.getsockname()[1]
        self.start()

    def start(self):
        if self._listener is None:
            self._listener, self._clients = self._bind(self.number), {}
            self._listener.listen(128)
            self._listener.settimeout(0.05)
            self._stopping = threading.Event()
            self._acceptor = threading.Thread(target=self._accept, daemon=True)
            self._acceptor.start()

    def stop(self):
        if self._listener is not None:
            self._stopping.set()
            self._acceptor.join()
            self._listener.close()
            self._listener = None
            for connection, thread in self._clients.copy().items():
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
                thread.join(5)

    def close(self):
        self.stop()
        self._claim.close()

    @staticmethod
    def _bind(number):
        bound = socket.socket()
        if number:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bound.bind(("127.0.0.1", number))
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        return bound

    def _accept(self):
        while not self._stopping.is_set():
            with suppress(OSError):
                connection, _ = self._listener.accept()
                thread = threading.Thread(target=self._client, args=(connection,), daemon=True)
                self._clients[connection] = thread
                thread.start()

    def _client(self, connection):
        clients = self._clients
        with connection, suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._serve(connection)
        del clients[connection]


class _Server:
    def __init__(self, folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.home = Path(tempfile.mkdtemp(prefix="home-", dir=folder)).resolve()
        self.environment = {
            "HOME": str(self.home),
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(self.home / "aws-config"),
            "AWS_SHARED_CREDENTIALS_FILE": str(self.home / "aws-credentials"),
            "BOTO_CONFIG": str(self.home / "boto"),
            "SSH_AUTH_SOCK": "",
            "NO_PROXY": "*",
            "no_proxy": "*",
        }

    def environ(self):
        kept = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("AWS_", "SSH_", "SECUREFED_SFTP_", "MOTO_"))
            and not name.lower().endswith("_proxy")
        }
        return kept | self.environment


class S3Server(_Server):
    def __init__(self, folder, stack):
        super().__init__(folder)
        self.url = f"s3://{BUCKET}"
        self.secrets = [f"KEY{secrets.token_hex(8).upper()}", secrets.token_hex(20)]
        self.environment |= {
            "AWS_ACCESS_KEY_ID": self.secrets[0],
            "AWS_SECRET_ACCESS_KEY": self.secrets[1],
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        self._lock = threading.Lock()
        self._process = stack.enter_context(
            subprocess.Popen(
                [sys.executable, __file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stack.enter_context((self.home / "moto.log").open("w")),
                env=self.environ(),
                text=True,
            )
        )
        stack.callback(self._process.kill)
        self.port = self._answer()
        self.environment["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{self.port}"

    def stop(self):
        self._tell("stop")

    def start(self):
        self._tell("start")

    def throttle(self, count, status=503, code="SlowDown"):
        """Answer the next `count` requests with this error."""
        self._tell("set", faults=count, status=status, code=code)

    def delay(self, seconds):
        self._tell("set", latency=seconds)

    def page(self, keys):
        """List at most this many keys at a time."""
        self._tell("set", page=keys)

    def requests(self):
        """How many requests have arrived so far."""
        return self._tell("set")

    def _tell(self, order, **settings):
        with self._lock:
            print(json.dumps([order, settings]), file=self._process.stdin, flush=True)
            return self._answer()

    def _answer(self):
        if line := self._process.stdout.readline():
            return json.loads(line)
        raise RuntimeError(f"moto has stopped: {(self.home / 'moto.log').read_text()}")


class SftpServer(_Server):
    """One sshd for each connection, as under inetd, so that the port is ours to pick and hold."""

    def __init__(self, folder, stack):
        import pwd  # not on Windows

        super().__init__(folder)
        if os.geteuid() == 0 and sys.platform == "linux":
            # Root's sshd needs this empty folder, which its service makes where there is one.
            Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)
        base = Path(tempfile.mkdtemp(prefix="sshd-", dir=folder)).resolve()
        if set(str(base)) & set(" \t%"):
            # internal-sftp knows no quoting, and would start in the user's real home instead.
            raise ValueError("Give sshd a folder with no space or % in its path.")
        self.directory = base / "files"
        self.directory.mkdir()
        self._config, self._log = base / "sshd_config", base / "sshd.log"
        ssh = self.home / ".ssh"
        ssh.mkdir(mode=0o700)
        host_key = make_key(base / "host_key")
        (base / "authorized_keys").write_text(make_key(ssh / "id_ed25519"))
        self.secrets = (ssh / "id_ed25519").read_text().splitlines()[2:-2]
        self._config.write_text(
            f'HostKey "{base}/host_key"\nAuthorizedKeysFile "{base}/authorized_keys"\n'
            "StrictModes no\nUsePAM no\nPasswordAuthentication no\nDisableForwarding yes\n"
            "KbdInteractiveAuthentication no\nPermitUserRC no\nSubsystem sftp internal-sftp\n"
        )
        self.deny()
        self._processes = set()
        self._port = Port(self._serve)
        stack.callback(self._port.close)
        stack.callback(self.stop)
        self.port, self.start = self._port.number, self._port.start
        (ssh / "known_hosts").write_text(f"[127.0.0.1]:{self.port} {host_key}\n")
        user = pwd.getpwuid(os.geteuid()).pw_name
        self.url = f"sftp://{user}@127.0.0.1:{self.port}{quote(str(self.directory))}"

    def stop(self):
        self._port.stop()
        for process in self._processes.copy():
            process.kill()

    def deny(self, *requests):
        """Deny new connections these SFTP requests, such as "open". It binds root too."""
        denied = f" -P {','.join(requests)}" if requests else ""
        self._command = f"ForceCommand internal-sftp -u 022 -d {self.directory}{denied}"

    def _serve(self, connection):
        command = [SSHD, "-i", "-f", self._config, "-E", self._log, "-o", self._command]
        streams = {"stdin": connection, "stdout": connection, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, cwd="/", env={}, **streams) as process:
            self._processes.add(process)
        self._processes.discard(process)


@contextmanager
def s3_server(folder):
    with ExitStack() as stack:
        yield S3Server(folder, stack)


@contextmanager
def sftp_server(folder):
    with ExitStack() as stack:
        yield SftpServer(folder, stack)


def make_key(path):
    """Write a private key, and return the public one."""
    key, forms = Ed25519PrivateKey.generate(), serialization
    path.touch(mode=0o600)
    path.write_bytes(
        key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.OpenSSH, forms.NoEncryption())
    )
    return (
        key.public_key().public_bytes(forms.Encoding.OpenSSH, forms.PublicFormat.OpenSSH).decode()
    )


def _serve_moto():
    """Behind a front of our own, as moto's closes the connection after every request."""
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.test import Client

    moto, lock = Client(create_backend_app("s3"), use_cookies=False), threading.Lock()
    moto.put(f"/{BUCKET}")
    state = {"requests": 0, "faults": 0, "latency": 0, "page": 1000}

    class Front(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            length = int(self.headers.get("Content-Length", 0))
            content = self.rfile.read(length)
            if len(content) < length:
                raise ConnectionError
            with lock:
                state["requests"] += 1
            time.sleep(state["latency"])
            with lock:  # moto is not safe for threads
                status, headers, body = self.answer(content)
            self.send_response_only(status)
            for name, value in (headers | {"Content-Length": len(body)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_HEAD = do_PUT = do_DELETE = relay

        def answer(self, content):
            signature = self.headers.get("Authorization", "")
            if state["faults"]:
                state["faults"] -= 1
                status, code = state["status"], state["code"]
            elif f"={os.environ['AWS_ACCESS_KEY_ID']}/" not in signature:
                status, code = 403, "InvalidAccessKeyId"
            elif any("checksum" in name.lower() for name in self.headers):
                status, code = 400, "InvalidArgument"  # as older compatible stores do
            else:
                path = self.path + (f"&max-keys={state['page']}" * ("list-type=" in self.path))
                headers = dict(self.headers) | {"Host": "localhost"}
                reply = moto.open(path, method=self.command, headers=headers, data=content)
                return reply.status_code, dict(reply.headers), reply.get_data()
            # Real stores quote the request too.
            text = f"<Error><Code>{code}</Code><Message>server-text {signature}</Message></Error>"
            return status, {}, text.encode()

    port = Port(lambda connection: Front(connection, ("127.0.0.1", 0), None))
    print(port.number, flush=True)
    for line in sys.stdin:  # ends with the parent, however that ends
        order, settings = json.loads(line)
        state.update(settings)
        if order != "set":
            getattr(port, order)()
        print(state["requests"], flush=True)


if __name__ == "__main__":
    _serve_moto()
