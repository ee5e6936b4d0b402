"""A bucket as shared storage, on Amazon S3 or a store that speaks its protocol."""

import io
import logging
import re
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, TypeVar

from securefed._extras import require
from securefed.errors import SetupError
from securefed.transport.storage import MAX_FILE_BYTES, Unreachable, is_plain

# A call is given up after this long without progress, however long it has been running.
SILENCE = 25.0

_THREAD = "securefed-s3"
_CHUNK = 2**16
_URL = re.compile(r"(?i:s3)://([A-Za-z0-9][\w.-]{1,254})(?:/([^?#]*))?", re.ASCII)
_T = TypeVar("_T")

_CREDENTIALS = "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, to valid ones."
_ENDPOINT = "Check AWS_ENDPOINT_URL and AWS_DEFAULT_REGION, or the same settings in the profile."
_DENIED = (
    "Access is denied. Ask the bucket's owner to grant s3:ListBucket, s3:GetObject, s3:PutObject "
    "and s3:DeleteObject."
)
_REFUSALS = {
    code: advice
    for codes, advice in {
        "AccessDenied AllAccessDisabled": _DENIED,
        "InvalidAccessKeyId SignatureDoesNotMatch InvalidToken InvalidClientTokenId": (
            f"The credentials are wrong. {_CREDENTIALS}"
        ),
        "ExpiredToken TokenRefreshRequired": "The credentials have expired. Renew them.",
        "NoSuchBucket InvalidBucketName": "There is no such bucket. Check its name, or create it.",
        "PermanentRedirect AuthorizationHeaderMalformed IllegalLocationConstraintException": (
            f"The bucket is in another region. {_ENDPOINT}"
        ),
        "RequestTimeTooSkewed": "This machine's clock is wrong. Set it.",
        "QuotaExceeded XMinioAdminBucketQuotaExceeded": "The bucket is full. Ask for more room.",
    }.items()
    for code in codes.split()
}
_PASSING = {
    *("SlowDown", "Throttling", "ThrottlingException", "RequestLimitExceeded", "InternalError"),
    *("RequestTimeout", "OperationAborted", "ConditionalRequestConflict", "IncompleteBody"),
}


class _Call:
    """What a caller shares with the thread that does its work."""

    def __init__(self) -> None:
        self.ended = threading.Event()
        self.moved = time.monotonic()
        self.result: Any = None
        self.fault: Exception | None = None

    def advance(self) -> None:
        if self.ended.is_set():
            raise Unreachable  # nobody waits any more, and a late write could undo a later call
        self.moved = time.monotonic()


class _Upload(io.BytesIO):
    def __init__(self, content: bytes, call: _Call) -> None:
        super().__init__(content)
        self._call = call

    def read(self, size: int | None = -1, /) -> bytes:
        self._call.advance()
        return super().read(size)


class S3Storage:
    def __init__(self, url: str) -> None:
        found = _URL.fullmatch(url)
        folders = [part for part in (found[2] or "").split("/") if part] if found else []
        if not found or not all(map(is_plain, folders)):
            raise SetupError(
                "Write a bucket's address as s3://BUCKET/PREFIX, with no key, password or query "
                "string. Credentials come from AWS_PROFILE or the other usual AWS settings."
            )
        self._bucket = found[1]
        self._prefix = "".join(f"{folder}/" for folder in folders)
        self.place = "/".join([f"s3://{self._bucket}", *folders])
        self._boto3 = require("boto3", "s3", "A study in an S3 bucket")
        self._botocore = require("botocore", "s3", "A study in an S3 bucket")
        self._client: Any = None
        self._connecting = threading.Lock()
        self._lock = threading.Lock()
        self._calls: set[_Call] = set()
        self._closed = False

    def sizes(self, prefix: str) -> dict[str, int]:
        def work(client: Any, call: _Call) -> dict[str, int]:
            start, sizes = self._prefix + prefix, {}
            pages = client.get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=self._bucket, Prefix=start, Delimiter="/"):
                call.advance()
                if "IsTruncated" not in page:
                    raise ValueError("not a listing")
                for entry in page.get("Contents", ()):
                    name = entry["Key"][len(self._prefix) :]
                    if entry["Key"].startswith(start) and is_plain(name):
                        sizes[name] = entry["Size"]
            return sizes

        return self._run(work)

    def read(self, name: str) -> bytes | None:
        def work(client: Any, call: _Call) -> bytes | None:
            answer = self._if_there(client.get_object, name)
            if answer is None:
                return None
            with closing(answer["Body"]) as body:
                if answer.get("ContentLength", 0) > MAX_FILE_BYTES:
                    return None
                content = io.BytesIO()
                while chunk := body.read(_CHUNK):
                    call.advance()
                    content.write(chunk)
                    if content.tell() > MAX_FILE_BYTES:
                        return None
                return content.getvalue()

        return self._run(work)

    def write(self, name: str, content: bytes) -> None:
        if not is_plain(name):
            raise ValueError("A file's name must be printable and hold no slash.")
        self._run(
            lambda client, call: client.put_object(
                Bucket=self._bucket, Key=self._prefix + name, Body=_Upload(content, call)
            )
        )

    def delete(self, name: str) -> None:
        self._run(lambda client, _: self._if_there(client.delete_object, name))

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for call in self._calls:
                call.ended.set()
        if self._client:
            self._client.close()

    def _if_there(self, request: Callable[..., Any], name: str) -> Any:
        try:
            return request(Bucket=self._bucket, Key=self._prefix + name) if is_plain(name) else None
        except self._botocore.exceptions.ClientError as error:
            # The bare status is what is left of an answer that was cut off after its headers.
            if error.response.get("Error", {}).get("Code") not in ("NoSuchKey", "404"):
                raise
            return None

    def _run(self, work: Callable[[Any, _Call], _T]) -> _T:
        """In a thread, as boto3 cannot be interrupted and waits anew on each address of a host."""
        call = _Call()
        thread = threading.Thread(target=self._work, args=(work, call), name=_THREAD, daemon=True)
        with self._lock:
            if self._closed:
                raise Unreachable(f"The connection to {self.place} is closed.")
            self._calls.add(call)
        try:
            thread.start()
            while not call.ended.wait(call.moved + SILENCE - time.monotonic()):
                if time.monotonic() >= call.moved + SILENCE:
                    raise Unreachable(f"{self.place} does not answer.")
        finally:
            call.ended.set()
            with self._lock:
                self._calls.remove(call)
        if self._closed:
            raise Unreachable(f"The connection to {self.place} is closed.")
        thread.join()
        if call.fault:
            raise call.fault
        result: _T = call.result
        return result

    def _work(self, work: Callable[[Any, _Call], object], call: _Call) -> None:
        try:
            with self._connecting:
                call.advance()
                self._client = self._client or self._connect()
            call.advance()
            call.result = work(self._client, call)
        except Exception as error:
            # Not chained: the original may quote the server, or a credential.
            call.fault = self._explain(error)
        finally:
            call.ended.set()
            if self._closed and self._client:
                self._client.close()

    def _connect(self) -> Any:
        for name in list(logging.root.manager.loggerDict):
            if name.partition(".")[0] in ("boto3", "botocore", "urllib3"):
                logging.getLogger(name).addFilter(_from_elsewhere)
        config = require("botocore.config", "s3", "A study in an S3 bucket").Config(
            connect_timeout=10,
            read_timeout=20,
            retries={"mode": "standard", "total_max_attempts": 1},
            max_pool_connections=32,
            # Many compatible stores refuse the checksums that boto3 would send unasked.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        session = self._boto3.Session()
        if session.get_credentials() is None:
            raise self._botocore.exceptions.NoCredentialsError
        client = session.client("s3", config=config)
        client.meta.events.register("before-sign.s3.PutObject", _send_at_once)
        return client

    def _explain(self, error: Exception) -> Exception:
        kinds = self._botocore.exceptions
        if isinstance(error, kinds.ClientError):
            code = str(error.response.get("Error", {}).get("Code"))
            status = int(error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))
            said = f"HTTP {status}" + (f", {code}" if code in {*_REFUSALS, *_PASSING} else "")
            if code in _PASSING or status in (408, 429) or status >= 500:
                return Unreachable(f"{self.place} is throttling or out of service ({said}).")
            otherwise = _DENIED if status in (401, 403) else _ENDPOINT
            return SetupError(f"{self.place} refuses ({said}). {_REFUSALS.get(code, otherwise)}")
        causes = list(_causes(error))
        reasons = {
            getattr(cause, "reason", None) for cause in causes if type(cause) is ssl.SSLError
        }
        if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes):
            advice = (
                "Its certificate is not trusted. Check the endpoint's name, and set AWS_CA_BUNDLE "
                "to the file of the authority that issued the certificate."
            )
        elif isinstance(error, kinds.SSLError) and (
            "NO_CERTIFICATE_OR_CRL_FOUND" in reasons
            or any(isinstance(cause, FileNotFoundError | PermissionError) for cause in causes)
        ):
            advice = "Set AWS_CA_BUNDLE to a file of certificates that can be read."
        elif reasons & {"WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"}:
            advice = f"The endpoint does not speak HTTPS. {_ENDPOINT}"
        elif isinstance(
            error, kinds.ConnectionError | kinds.HTTPClientError | kinds.IncompleteReadError
        ) or any(isinstance(cause, ssl.SSLError | ConnectionError) for cause in causes):
            return Unreachable(f"The connection to {self.place} failed or timed out.")
        elif isinstance(error, kinds.NoCredentialsError | kinds.PartialCredentialsError):
            advice = f"No credentials were found. {_CREDENTIALS}"
        elif isinstance(
            error, kinds.CredentialRetrievalError | kinds.SSOError | kinds.TokenRetrievalError
        ):
            advice = "The profile gave no credentials. Sign in again, or check its settings."
        elif isinstance(
            error, kinds.ProfileNotFound | kinds.ConfigParseError | kinds.InvalidConfigError
        ):
            advice = "The profile is missing or malformed. Check AWS_PROFILE and ~/.aws/config."
        elif isinstance(error, RuntimeError) and "expired" in str(error):
            advice = _REFUSALS["ExpiredToken"]
        else:
            advice = f"A setting is wrong, or the endpoint is not an S3 store. {_ENDPOINT}"
        return SetupError(f"Cannot use {self.place}. {advice}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__context__


def _from_elsewhere(record: logging.LogRecord) -> bool:
    """The libraries log keys, tokens and the server's words. Others' use of them is left alone."""
    return threading.current_thread().name != _THREAD


def _send_at_once(request: Any, **_: object) -> None:
    """Asking leave to send costs a round trip, which only a large file is worth."""
    if len(request.data.getvalue()) <= 2**20:
        del request.headers["Expect"]
