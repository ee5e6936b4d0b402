"""Real nginx and Squid on loopback, each in front of one port. Tests skip if one is missing."""

import datetime
import ipaddress
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.transport.support import until

NOBODY = 65534
SQUID_HELPERS = "/usr/lib/squid:/usr/lib64/squid:/usr/libexec/squid"

NGINX = """
daemon off;
master_process off;
pid {folder}/pid;
error_log {folder}/errors;
events {{}}
http {{
    access_log {folder}/access;
    client_body_temp_path {folder}/body;
    proxy_temp_path {folder}/proxy;
    fastcgi_temp_path {folder}/fastcgi;
    uwsgi_temp_path {folder}/uwsgi;
    scgi_temp_path {folder}/scgi;
    server {{
        listen 127.0.0.1:{port} ssl;
        ssl_certificate {folder}/server.pem;
        ssl_certificate_key {folder}/server.pem;
        location / {{ return 404; }}
        location /securefed {{
            proxy_pass {upstream}://127.0.0.1:{target};
            {upgrade}
        }}
    }}
}}
"""
NGINX_UPGRADE = """
proxy_http_version 1.1;
proxy_set_header Upgrade $http_upgrade;
proxy_set_header Connection upgrade;
"""

SQUID = """
visible_hostname proxy.invalid
pid_filename none
cache_log {folder}/errors
logformat brief %rm %ru %>Hs %ssl::bump_mode
access_log stdio:{folder}/access brief
coredump_dir {folder}
netdb_filename none
# By default these two name the client, for which Squid would make a reverse DNS query.
url_rewrite_extras "-"
store_id_extras "-"
hosts_file {folder}/hosts
pinger_enable off
dns_nameservers 127.0.0.1
udp_incoming_address 127.0.0.1
max_filedescriptors 1024
cache deny all
cache_mem 0
digest_generation off
acl coordinator dst -n 127.0.0.1
acl coordinator_port port {target}
http_access allow coordinator coordinator_port
http_access deny all
"""
SQUID_BUMP = """
http_port 127.0.0.1:{port} ssl-bump tls-cert={folder}/server.pem generate-host-certificates=on
sslcrtd_program {generator}
sslcrtd_children 1 startup=1
acl step1 at_step SslBump1
ssl_bump stare step1
ssl_bump bump all
"""


@dataclass(frozen=True)
class Proxy:
    url: str  # what to dial for nginx, and the value of HTTPS_PROXY for Squid
    port: int
    folder: Path

    @property
    def certificate(self):
        return (self.folder / "certificate.pem").read_text()

    def access_log(self):
        """A connection is logged when it ends."""
        return (self.folder / "access").read_text()


@contextmanager
def nginx(target, *, upstream="https", upgrade=True):
    """Ends TLS, and forwards /securefed to a listener at wss:// ("https") or ws:// ("http")."""
    program, port = _find("nginx"), _free_port()
    with _folder() as folder:
        settings = NGINX.format(
            folder=folder,
            port=port,
            target=target,
            upstream=upstream,
            upgrade=NGINX_UPGRADE if upgrade else "",
        )
        (folder / "settings").write_text(settings)
        command = [program, "-p", folder, "-e", folder / "errors", "-c", folder / "settings"]
        with _running(command, folder, ready=(folder / "pid").exists):
            yield Proxy(f"wss://127.0.0.1:{port}/securefed", port, folder)


@contextmanager
def squid(target, *, bump=True, upgrade=True, verify=False, trust=None):
    """A forward proxy that reaches only the port `target`, and inspects TLS if `bump`.

    It takes any certificate unless it is to `verify`, or is given the one to `trust`.
    """
    program, port = _find("squid"), _free_port()
    generator = shutil.which("security_file_certgen", path=SQUID_HELPERS)
    if bump and not generator:
        pytest.skip("this Squid cannot inspect TLS")
    with _folder() as folder:
        lines = [SQUID, SQUID_BUMP if bump else "http_port 127.0.0.1:{port}"]
        if upgrade:
            lines.append("http_upgrade_request_protocols websocket allow coordinator")
        if trust:
            (folder / "trusted.pem").write_text(trust)
            lines.append("tls_outgoing_options cafile={folder}/trusted.pem")
        elif bump and not verify:
            lines.append("sslproxy_cert_error allow coordinator")
        settings = "\n".join([*lines, ""]).format(
            folder=folder, port=port, target=target, generator=generator
        )
        (folder / "settings").write_text(settings)
        (folder / "hosts").write_text("127.0.0.1 localhost\n")
        name = f"securefed{secrets.token_hex(6)}"
        command = [program, "-N", "-n", name, "-f", folder / "settings"]
        try:
            with _running(command, folder, ready=lambda: "Accepting " in _errors(folder)):
                yield Proxy(f"http://127.0.0.1:{port}", port, folder)
        finally:
            for segment in Path("/dev/shm").glob(f"{name}-*"):
                segment.unlink()


def _find(name):
    program = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not program or os.name != "posix":
        pytest.skip(f"{name} is not installed")
    return program


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def _folder():
    # Not under pytest's own folder, which only its owner may enter.
    with tempfile.TemporaryDirectory(prefix="securefed-proxy-") as name:
        folder = Path(name)
        certificate, key = _certificate()
        (folder / "certificate.pem").write_bytes(certificate)
        (folder / "server.pem").write_bytes(certificate + key)
        (folder / "errors").touch()
        yield folder


def _certificate():
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "127.0.0.1")])
    address = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    now = datetime.datetime.now(datetime.UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))
        .not_valid_after(now + datetime.timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    return certificate.public_bytes(pem), key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _errors(folder):
    return (folder / "errors").read_text(errors="replace")


@contextmanager
def _running(command, folder, ready):
    """Never runs as root. Squid's one helper ends when its pipe from Squid closes."""
    account = {}
    if os.geteuid() == 0:
        account = {"user": NOBODY, "group": NOBODY, "extra_groups": []}
        for path in (folder, *folder.iterdir()):
            os.chown(path, NOBODY, NOBODY)
    with (
        (folder / "errors").open("ab") as log,
        subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **account
        ) as process,
    ):
        try:
            until(lambda: process.poll() is not None or ready())
            assert process.poll() is None, _errors(folder)
            yield
        finally:
            process.kill()  # Squid takes seconds to stop when asked
