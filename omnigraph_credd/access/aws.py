"""AWS Secrets Manager and S3. boto3 runs in a child process that has the gate's environment, so
credentials, profile, region and endpoint resolve just as they would for the gate itself.
"""

from __future__ import annotations

import functools
from typing import Any, TypedDict

from omnigraph_credd.host import files, worker
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.wire.errors import CredError

_DEADLINE = 20


class _Question(TypedDict, total=False):
    """Either a secret's id, or an object's bucket and key."""

    secret: str
    bucket: str
    key: str


class _Answer(TypedDict, total=False):
    text: str
    data: bytes | None


class Aws:
    def __init__(self, caller: Caller) -> None:
        self._caller: Caller | None = caller
        self._worker: worker.Worker[_Question, _Answer] | None = None

    async def secret(self, secret_id: str) -> Secret:
        return Secret((await self._call({"secret": secret_id}))["text"])

    async def read(self, bucket: str, key: str) -> bytes | None:
        return (await self._call({"bucket": bucket, "key": key}))["data"]

    async def close(self) -> None:
        self._caller = None
        if self._worker:
            await self._worker.close()

    async def _call(self, request: _Question) -> _Answer:
        if self._worker is None:
            assert self._caller is not None
            # It runs in /, and must not find our package through a path of the caller's.
            env = {
                name: value
                for name, value in self._caller.environment().items()
                if not name.startswith(("OMNIGRAPH_", "PYTHON"))
            }
            self._worker = worker.Worker(__name__, "AWS", env | worker.python_variables())
        answer = await self._worker.call(request, _DEADLINE)
        if answer is None:
            raise CredError("unavailable", f"AWS did not answer within {_DEADLINE} s", "try again")
        return answer


@functools.cache
def _client(service: str) -> Any:
    import boto3
    from botocore.config import Config

    limits = Config(connect_timeout=4, read_timeout=4, retries={"total_max_attempts": 2})
    return boto3.client(service, config=limits)


def _secret_text(secret_id: str) -> str:
    found = _client("secretsmanager").get_secret_value(SecretId=secret_id)
    if found.get("SecretString"):
        return str(found["SecretString"])
    return files.decode("the AWS secret", found.get("SecretBinary", b""))


def _object_data(bucket: str, key: str) -> bytes | None:
    s3 = _client("s3")
    try:
        data: bytes = s3.get_object(Bucket=bucket, Key=key)["Body"].read(files.MAX_FILE + 1)
    except s3.exceptions.NoSuchKey:
        return None
    if len(data) > files.MAX_FILE:
        raise CredError("too_large", f"{key} is over the limit of 8 MiB", "keep less in it")
    return data


def _handle(request: _Question) -> _Answer:
    try:
        if "secret" in request:
            return {"text": _secret_text(request["secret"])}
        return {"data": _object_data(request["bucket"], request["key"])}
    except CredError:
        raise
    except ImportError:
        raise CredError(
            "unavailable",
            "AWS support is not installed",
            "install it with: pipx install --force '.[aws]'",
        ) from None
    except Exception as error:
        raise CredError(
            "unavailable",
            f"the request to AWS failed ({type(error).__name__})",
            "check the name, and the gate's AWS credentials and region",
        ) from None


if __name__ == "__main__":
    worker.serve(_handle)
