"""Files over SFTP, FTP and S3, through fsspec."""

import ftplib
import logging
import os
import re
import time
from base64 import b64encode
from collections.abc import Callable, Generator
from contextlib import suppress
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from hashlib import sha256
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from threading import Timer
from typing import Any
from urllib.parse import SplitResult, quote, unquote, unquote_to_bytes

from fsspec import AbstractFileSystem
from fsspec.implementations.ftp import FTPFileSystem

from pv_pipeline.core.errors import ServiceError
from pv_pipeline.core.secrets import expand_url
from pv_pipeline.sites.remote_sources import UrlSource
from pv_pipeline.sources.files.finding import is_leftover
from pv_pipeline.sources.remote.connection import Connection, FileRefused, Interrupted, Transfer

_MOST_MATCHES = 100_000
# This code page has a letter for every byte, so that any name passes through ftplib unchanged.
_BYTES = "cp437"
# A profile with one of these can sign requests. Any other would make botocore look for a key on the
# network.
_AWS_LOGINS = {"aws_access_key_id", "credential_process", "role_arn", "sso_role_name"}
_REFUSED_LOGIN = "It refused the login. Check the user and the secret."
_NO_PERMISSION = "This user may not read it. Check the login and its permissions."


def _split(url: str) -> tuple[str, str]:
    """Return a URL's server and its path, in which ? and # are ordinary characters."""
    scheme, _, rest = url.partition("://")
    server, _, path = rest.partition("/")
    return f"{scheme}://{server}", "/" + unquote(path)


def _modified(info: dict[str, Any]) -> float:
    """Return a file's modification time in seconds since 1970, or 0 if the server gives none."""
    moment = info.get("mtime") or info.get("LastModified")
    with suppress(KeyError, ValueError):
        moment = moment or datetime.strptime(info["modify"][:14] + "Z", "%Y%m%d%H%M%S%z")
    return moment.astimezone(UTC).timestamp() if isinstance(moment, datetime) else 0


def _require(package: str, extra: str) -> None:
    if not find_spec(package):
        raise ServiceError(
            f'It needs {package}. Run `pip install ".[{extra}]"` in the folder of pv-pipeline.'
        )


class FileServer(Connection):
    """A server with folders, which says each file's size and modification time."""

    system: AbstractFileSystem

    def __init__(self) -> None:
        self._folders: dict[str, dict[str, dict[str, Any]]] = {}
        self._listed: dict[str, dict[str, Any]] = {}

    def _own(self, path: str) -> str:
        """Return a path as the file system takes it."""
        return path

    def _list(self, folder: str) -> list[dict[str, Any]]:
        return self.system.ls(self._own(folder), detail=True)

    def _info(self, path: str) -> dict[str, Any]:
        return self.system.info(self._own(path))

    def _read(self, path: str, offset: int) -> Generator[bytes, None, None]:
        with self.system.open(self._own(path), "rb", block_size=2**18) as file:
            file.seek(offset)
            while chunk := file.read(32_768):
                yield chunk

    def _entries(self, folder: str) -> dict[str, dict[str, Any]]:
        if folder not in self._folders:
            try:
                listed = self._list(folder or "/")
            except FileNotFoundError:
                listed = []
            self._folders[folder] = {info["name"].rpartition("/")[2]: info for info in listed}
        return self._folders[folder]

    def matches(self, url: str) -> dict[str, str]:
        """Return the files that `*` and `?` match. fsspec's glob would hide a failure to list."""
        server, path = _split(url)
        if not (fixed := re.match(r"[^*?]*/(?=[^/]*[*?])", path)):
            return {url: ""}
        found: dict[str, dict[str, Any]] = {fixed[0][:-1]: {"type": "directory"}}
        for pattern in path[fixed.end() :].replace("[", "[[]").split("/"):
            found = {
                f"{folder}/{name}": info
                for folder, parent in found.items()
                if parent["type"] != "file"
                for name, info in self._entries(folder).items()
                if name and fnmatchcase(name, pattern) and not is_leftover(name)
            }
            if len(found) > _MOST_MATCHES:
                raise FileRefused(f"Over {_MOST_MATCHES:,} files match. Narrow `path`.")
        self._listed |= {name: info for name, info in found.items() if info["type"] == "file"}
        names = [name for name, info in found.items() if info["type"] != "directory"]
        names.sort(key=lambda name: (_modified(found[name]), name))
        return {server + quote(name): name[fixed.end() :] for name in names}

    def open(self, url: str, offset: int, known: list[str]) -> Transfer | None:
        """Compare the file's size and time with the `known` ones, and start to read it."""
        path = _split(url)[1]
        try:
            info = self._listed.pop(path, None) or self._info(path)
        except PermissionError:
            raise FileRefused(_NO_PERMISSION) from None
        if info["type"] == "directory":
            raise FileRefused("It is a folder. Name its files, like /*.csv.")
        size, modified = int(info["size"]), _modified(info)
        validators = [str(size), info.get("ETag") or str(modified or info.get("modify", ""))]
        if validators == known:
            return None
        reliable = "ETag" in info or (bool(validators[1]) and abs(time.time() - modified) > 2)
        offset = offset if offset < size else 0

        def chunks() -> Generator[bytes, None, None]:
            try:
                yield from self._read(path, offset)
            except PermissionError:
                raise FileRefused(_NO_PERMISSION) from None

        return Transfer(validators, reliable, size, offset, chunks())


def _spellings(path: str) -> list[str]:
    """Return each way in which an FTP server may spell a path, part by part, UTF-8 first."""

    def of(part: str) -> list[str]:
        forms = [part.encode(), part.encode("latin-1", "replace")]
        return [form.decode(_BYTES) for form in dict.fromkeys(forms) if _shown(form) == part]

    return ["/".join(parts) for parts in product(*map(of, path.split("/")))]


def _shown(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


class FtpServer(FileServer):
    """FTP, also with the few commands that a data logger knows. Names are in UTF-8 or Latin-1."""

    def __init__(self, source: UrlSource, url: SplitResult, root: Path, timeout: float) -> None:
        super().__init__()
        self._spelled: dict[str, str] = {}
        login = [
            unquote_to_bytes(part or "").decode(_BYTES) for part in (url.username, url.password)
        ]
        try:
            self.system = FTPFileSystem(
                url.hostname, url.port or 21, *login, timeout=timeout, encoding=_BYTES
            )
        except ftplib.error_perm:
            raise ServiceError(_REFUSED_LOGIN) from None

    def _list_as(self, folder: str) -> list[dict[str, Any]]:
        with suppress(FileNotFoundError):
            if listed := self.system.ls(folder, detail=True):
                return listed
        # fsspec does not understand the listing of a Windows server.
        with suppress(ftplib.error_perm):
            return [{"name": name, "type": "link"} for name in self.system.ftp.nlst(folder)]
        return []

    def _list(self, folder: str) -> list[dict[str, Any]]:
        entries = []
        for spelled in _spellings(folder):
            for info in self._list_as(spelled):
                name = info["name"].rpartition("/")[2]
                path = f"{folder.rstrip('/')}/{_shown(name.encode(_BYTES))}"
                self._spelled[path] = f"{spelled.rstrip('/')}/{name}"
                entries.append(info | {"name": path})
        return entries

    def _info_as(self, path: str) -> dict[str, Any]:
        """Ask for this file alone, because fsspec would list its whole folder."""
        ftp = self.system.ftp
        try:
            ftp.voidcmd("TYPE I")
            size, modified = ftp.size(path), ftp.sendcmd(f"MDTM {path}")[4:]
        except ftplib.error_perm as error:
            if str(error).startswith("550"):
                raise FileNotFoundError from None
            return self.system.info(path)
        return {"type": "file", "size": size, "modify": modified}

    def _info(self, path: str) -> dict[str, Any]:
        for spelled in _spellings(path):
            with suppress(FileNotFoundError):
                info, self._spelled[path] = self._info_as(spelled), spelled
                return info
        raise FileNotFoundError

    def _read(self, path: str, offset: int) -> Generator[bytes, None, None]:
        ftp, path, skip = self.system.ftp, self._spelled[path], 0
        ftp.voidcmd("TYPE I")
        try:
            try:
                data = ftp.transfercmd(f"RETR {path}", offset or None)
            except ftplib.error_perm:
                # The server may be unable to resume.
                data, skip = ftp.transfercmd(f"RETR {path}"), offset
        except ftplib.error_perm:
            raise PermissionError from None
        try:
            while chunk := data.recv(65_536):
                yield chunk[skip:]
                skip = max(skip - len(chunk), 0)
        except GeneratorExit:
            data.close()
            with suppress(*ftplib.all_errors):
                ftp.voidresp()
            raise
        finally:
            data.close()
        ftp.voidresp()

    def close(self) -> None:
        """End the connection."""
        self.system.ftp.close()


class _HostKeyCheck:
    """paramiko's policy for a key that `known_hosts` lacks. fsspec's own accepts any key."""

    def __init__(self, accepted: tuple[str, ...]) -> None:
        self._accepted = [fingerprint.rstrip("=") for fingerprint in accepted]

    def missing_host_key(self, client: Any, host: str, key: Any) -> None:
        found = "SHA256:" + b64encode(sha256(key.asbytes()).digest()).decode().rstrip("=")
        if found not in self._accepted:
            cause = "is not the one in `host_key`" if self._accepted else "is not known"
            raise ServiceError(
                f"The server's {key.get_name()} key {cause}, so no login was sent. Ask its "
                f"administrator whether this fingerprint is right, and then set `host_key: {found}`"
            )


class SftpServer(FileServer):
    """SFTP, with a server whose key is in `host_key` or in the user's `known_hosts`."""

    def __init__(self, source: UrlSource, url: SplitResult, root: Path, timeout: float) -> None:
        super().__init__()
        _require("paramiko", "sftp")
        import paramiko
        from fsspec.implementations.sftp import SFTPFileSystem

        # It would log a traceback for each failure, which is reported here in one line.
        logging.getLogger("paramiko").setLevel(logging.CRITICAL)
        key = root / Path(source.key_file).expanduser() if source.key_file else None
        if key and not key.is_file():
            raise ServiceError(f"There is no file {key}. Correct `key_file`.")
        self._client = client = paramiko.SSHClient()
        client.set_missing_host_key_policy(_HostKeyCheck(source.host_key))
        if not source.host_key:
            client.load_system_host_keys()
        own_keys = not (key or url.password)
        # paramiko has no time-out for starting the SFTP session.
        watchdog = Timer(4 * timeout, client.close)
        watchdog.daemon = True
        watchdog.start()
        try:
            client.connect(
                url.hostname or "",
                url.port or 22,
                unquote(url.username or "") or None,
                unquote(url.password or "") or None,
                key_filename=key and str(key),
                allow_agent=own_keys,
                look_for_keys=own_keys,
                compress=True,
                timeout=timeout,
                banner_timeout=timeout,
                auth_timeout=timeout,
            )
            session = client.open_sftp()
        except BaseException as error:
            transport = client.get_transport()
            refused = transport and transport.is_active() and not transport.is_authenticated()
            client.close()
            if isinstance(error, paramiko.BadHostKeyException):
                raise ServiceError(
                    "The server's key is not the one in known_hosts, so no login was sent. Ask its "
                    f"administrator whether {error.key.fingerprint} is right, and put it in "
                    "`host_key`."
                ) from None
            if refused and isinstance(error, paramiko.SSHException) and "timeout" not in str(error):
                raise ServiceError(_REFUSED_LOGIN) from None
            raise
        finally:
            watchdog.cancel()
        session.get_channel().settimeout(timeout)

        class Checked(SFTPFileSystem):
            cachable = False

            def _connect(self) -> None:
                self.client, self.ftp = client, session

        self.system = Checked(url.hostname)

    def _own(self, path: str) -> str:
        return re.sub(r"^/~(?=/|$)", ".", path)

    def close(self) -> None:
        """End the connection."""
        self._client.close()


class S3Server(FileServer):
    """S3, with the key in the URL, the environment or the default profile, or else anonymous."""

    def __init__(self, source: UrlSource, url: SplitResult, root: Path, timeout: float) -> None:
        super().__init__()
        _require("s3fs", "s3")
        from botocore.session import Session
        from s3fs import S3FileSystem

        self._bucket = url.netloc.rpartition("@")[2]
        if url.username or os.environ.get("AWS_ACCESS_KEY_ID") or os.environ.get("AWS_PROFILE"):
            anonymous = [False]
        elif _AWS_LOGINS.intersection(Session().full_config["profiles"].get("default", {})):
            # The profile may be for another server, and this bucket public.
            anonymous = [False, True]
        else:
            anonymous = [True]
        self._systems = [
            S3FileSystem(
                anon=anon,
                key=unquote(url.username or "") or None,
                secret=unquote(url.password or "") or None,
                endpoint_url=source.endpoint and expand_url(source.endpoint),
                config_kwargs={"retries": {"total_max_attempts": 1}},
                skip_instance_cache=True,
            )
            for anon in anonymous
        ]
        for system in self._systems:
            system.retries = 1
            system.connect_timeout = system.read_timeout = timeout
        self.system = self._systems[0]

    def _own(self, path: str) -> str:
        return self._bucket + path

    def _with_any_login(self, ask: Callable[[str], Any], path: str) -> Any:
        from botocore.exceptions import ConnectionError as Unreachable

        for system in sorted(self._systems, key=lambda system: system is not self.system):
            self.system = system
            try:
                with suppress(PermissionError):
                    return ask(path)
            except Unreachable:
                raise Interrupted("It cannot be reached. Check the link and `endpoint`.") from None
        raise FileRefused(_NO_PERMISSION)

    def _list(self, folder: str) -> list[dict[str, Any]]:
        return self._with_any_login(super()._list, folder)

    def _info(self, path: str) -> dict[str, Any]:
        return self._with_any_login(super()._info, path)

    def close(self) -> None:
        """Do nothing, because s3fs closes its connections when it is deleted."""


FILE_SERVERS: dict[str, Callable[..., FileServer]] = {
    "ftp": FtpServer,
    "sftp": SftpServer,
    "s3": S3Server,
}
