"""Files in a local folder or in object storage, behind one interface.

Every write is atomic, so a process that is killed never leaves half a file under the file's name.
"""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .errors import StorageUnavailable
from .redaction import redacted

if TYPE_CHECKING:
    from zarr.abc.store import Store

PARTIAL = ".partial"
# Azure writes container@account; anything more before the host, or any query, could be a secret.
_URL = re.compile(r"(?P<bucket>(?:(?:s3a?|gs|az|azure|adl)://|abfss?://(?:[\w-]+@)?)[\w.-]+)/(?P<key>[\w.=+@/-]+?)/*")
Bytes = bytes | memoryview


@dataclass(frozen=True)
class LocalFile:
    """A file or a folder on a mounted file system."""

    path: Path

    def __truediv__(self, name: str) -> LocalFile:
        return LocalFile(self.path / name)

    def __str__(self) -> str:
        return str(self.path)

    def read_bytes(self) -> bytes:
        try:
            return self.path.read_bytes()
        except (NotADirectoryError, IsADirectoryError) as error:
            raise FileNotFoundError(self.path) from error

    def write_bytes(self, *parts: Bytes) -> None:
        """Write the parts to a temporary file, and then rename it, so that readers see all of it or none."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            with draft.open("wb") as file:
                file.writelines(parts)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def create(self, content: bytes) -> bool:
        """Write the file only if it is absent, and return whether it was.

        The test and the write are not one atomic step, as a local folder is already locked by its driver.
        """
        if is_absent := not self.exists():
            self.write_bytes(content)
        return is_absent

    def exists(self) -> bool:
        return self.path.is_file()

    def unlink(self) -> None:
        self.path.unlink(missing_ok=True)

    def remove_folder(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def names(self) -> list[str]:
        """Return the sorted names of the files and folders directly inside, without unfinished writes."""
        return sorted(path.name for path in self.path.glob("*") if path.suffix != PARTIAL)

    def zarr_reader(self) -> Store:
        from zarr.storage import LocalStore

        return LocalStore(self.path, read_only=True)

    def guarded(self) -> AbstractContextManager[None]:
        """Do nothing, as a local folder's errors need no translation; compare `StoredObject.guarded`."""
        return nullcontext()


@dataclass(frozen=True)
class StoredObject:
    """An object, or a prefix of objects, in S3, GCS or Azure storage.

    Each process takes its credentials from its own environment, so they are never sent or stored.
    """

    bucket: str  # scheme://bucket
    key: str

    def __truediv__(self, name: str) -> StoredObject:
        return StoredObject(self.bucket, f"{self.key}/{name}".lstrip("/"))

    def __str__(self) -> str:
        return f"{self.bucket}/{self.key}"

    def read_bytes(self) -> bytes:
        with self._client() as client:
            return bytes(client.get(self.key).bytes())

    def write_bytes(self, *parts: Bytes) -> None:
        with self._client(may_be_missing=False) as client:
            client.put(self.key, b"".join(parts), use_multipart=False)

    def create(self, content: bytes) -> bool:
        """Write the object only if it is absent, in one atomic request, and return whether it was."""
        from obstore.exceptions import AlreadyExistsError

        with self._client(may_be_missing=False) as client:
            try:
                client.put(self.key, content, mode="create")
            except AlreadyExistsError:
                return False
        return True

    def exists(self) -> bool:
        with suppress(FileNotFoundError), self._client() as client:
            return bool(client.head(self.key))
        return False

    def unlink(self) -> None:
        with suppress(FileNotFoundError), self._client() as client:
            client.delete(self.key)

    def remove_folder(self) -> None:
        with self._client(may_be_missing=False) as client:
            for key in [entry["path"] for batch in client.list(f"{self.key}/") for entry in batch]:
                StoredObject(self.bucket, key).unlink()

    def names(self) -> list[str]:
        """Return the sorted names of the objects and prefixes directly inside."""
        with self._client(may_be_missing=False) as client:
            listing = client.list_with_delimiter(self.key)
        paths = [*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])]
        return sorted(path.rpartition("/")[2] for path in paths if path != self.key)

    def zarr_reader(self) -> Store:
        from zarr.storage import ObjectStore

        with self.guarded():
            return ObjectStore(_open(str(self)), read_only=True)

    @contextmanager
    def guarded(self, may_be_missing: bool = True) -> Iterator[None]:
        """Turn the client's errors into ours, without secrets. It has already retried what can be retried."""
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, FileNotFoundError) as error:
            if may_be_missing and isinstance(error, FileNotFoundError):
                raise FileNotFoundError(str(self)) from None
            cause = redacted(str(error).partition("\n\nDebug source")[0])
            raise StorageUnavailable(f"{self}: {' '.join(cause.split())[:500]}") from None

    @contextmanager
    def _client(self, may_be_missing: bool = True) -> Iterator[Any]:
        with self.guarded(may_be_missing):
            yield _open(self.bucket)


Location = LocalFile | StoredObject


def locate(text: str | os.PathLike[str]) -> Location:
    """Return the location that a path, or an S3, GCS or Azure URL, names."""
    text = os.fspath(text)
    if not re.match(r"[A-Za-z][\w+.-]+:/", text):
        return LocalFile(Path(text).resolve())
    # The text is never echoed: a secret that holds a slash or a bracket does not parse as a password.
    url = _URL.fullmatch(text)
    if not url or not all(re.search(r"\w", part) for part in url["key"].split("/")):
        raise ValueError(
            "expected a folder, or a URL such as s3://bucket/run, gs://bucket/run or az://box/run. "
            "A URL must hold no credentials or query; give those through the environment"
        )
    return StoredObject(url["bucket"], url["key"])


@cache
def _open(url: str) -> Any:
    from obstore.store import from_url

    return from_url(url)
