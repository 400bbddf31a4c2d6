"""AWS Secrets Manager and S3. boto3 runs in a child process that has the gate's environment, so
credentials, profile, region and endpoint resolve just as they would for the gate itself.
"""

from __future__ import annotations

import functools
import os
import re
from typing import Any, TypedDict

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host import files, library_child
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.library_process import LibraryProcess
from omnigraph_credd.wire.errors import CredError

_DEADLINE = 20
_ANY_HINT = "check the name, and the gate's AWS credentials and region"
_HINTS = (
    ("NoRegion", "set AWS_REGION, or name the secret by its ARN"),
    ("NotFound|NoSuchBucket", "check the name, and the region in AWS_REGION or in the ARN"),
    ("AccessDenied|Decryption", "let the gate's role read it, and decrypt it with its KMS key"),
    (
        "Credentials|Token|Signature|AccessKey|UnrecognizedClient",
        "renew the gate's AWS credentials",
    ),
)


class _AwsQuestion(TypedDict, total=False):
    """Either a secret's id, or an object's bucket and key."""

    secret: str
    bucket: str
    key: str


class _AwsAnswer(TypedDict, total=False):
    text: str
    data: bytes | None


class Aws:
    def __init__(self, caller: Caller) -> None:
        self._caller: Caller | None = caller
        self._worker: LibraryProcess[_AwsQuestion, _AwsAnswer] | None = None

    async def secret(self, secret_id: str) -> Secret:
        return Secret((await self._call({"secret": secret_id}))["text"])

    async def read(self, bucket: str, key: str) -> bytes | None:
        return (await self._call({"bucket": bucket, "key": key}))["data"]

    async def close(self) -> None:
        self._caller = None
        if self._worker:
            await self._worker.close()

    async def _call(self, request: _AwsQuestion) -> _AwsAnswer:
        if self._worker is None:
            assert self._caller is not None
            # It runs in /, and must not find our package through a path of the caller's.
            env = {
                name: value
                for name, value in self._caller.environment().items()
                if not name.startswith(("OMNIGRAPH_", "PYTHON"))
            }
            # With our own, it finds the same packages as we do.
            env |= {name: value for name, value in os.environ.items() if name.startswith("PYTHON")}
            self._worker = LibraryProcess(__name__, "AWS", env)
        answer = await self._worker.call(request, _DEADLINE)
        if answer is None:
            raise CredError("unavailable", f"AWS did not answer within {_DEADLINE} s", "try again")
        return answer


@functools.cache
def _client(service: str, region: str | None) -> Any:
    import boto3
    from botocore.config import Config

    limits = Config(connect_timeout=4, read_timeout=4, retries={"total_max_attempts": 2})
    return boto3.client(service, region_name=region, config=limits)


def _region(resource: str) -> str | None:
    """An ARN's own, else AWS_REGION, which boto3 alone of AWS's SDKs does not read."""
    fields = resource.split(":")
    in_arn = fields[3] if fields[0] == "arn" and len(fields) > 5 else None
    return in_arn or os.environ.get("AWS_REGION", "").strip() or None


def _secret_text(secret_id: str) -> str:
    found = _client("secretsmanager", _region(secret_id)).get_secret_value(SecretId=secret_id)
    if found.get("SecretString"):
        return str(found["SecretString"])
    return files.decode("the AWS secret", found.get("SecretBinary", b""))


def _object_data(bucket: str, key: str) -> bytes | None:
    s3 = _client("s3", _region(bucket))
    try:
        data: bytes = s3.get_object(Bucket=bucket, Key=key)["Body"].read(files.MAX_FILE + 1)
    except s3.exceptions.NoSuchKey:
        return None
    if len(data) > files.MAX_FILE:
        raise CredError("too_large", f"{key} is over the limit of 8 MiB", "keep less in it")
    return data


def _handle(request: _AwsQuestion) -> _AwsAnswer:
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
        raise _failure(error) from None


def _failure(error: Exception) -> CredError:
    """By the service's own code. Its message is left out, since it may quote the request."""
    answer = getattr(error, "response", None)
    code = str(answer.get("Error", {}).get("Code", "")) if isinstance(answer, dict) else ""
    cause = code if re.fullmatch(r"[\w.]{1,64}", code) else type(error).__name__
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, cause)), _ANY_HINT)
    return CredError("unavailable", f"the request to AWS failed ({cause})", hint)


if __name__ == "__main__":
    library_child.serve(_handle)
