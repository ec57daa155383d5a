"""Hidden drafts of an output on a local disk, and how a finished one takes the output's place."""

import ctypes
import errno
import glob
import os
import platform
import re
import shutil
import stat
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

# What may lie in an output's folder and is no part of it: the file system's own, and our drafts with their locks.
IGNORED_NAMES = re.compile(r"lost\+found|\..*\.parts|\..*\.[0-9a-f]{8}\.(partial|earlier|lock-[0-9a-f]{8})")
_AT_FDCWD, _RENAME_EXCHANGE, _RENAME_SWAP = -100, 2, 2


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """Yield a hidden path, and clear it afterwards. It is no more open to others than what it is to replace."""
    with _hidden_path(_draft_folder(target), target.name) as draft:
        if target.is_dir():
            draft.mkdir(0o700)
        elif target.exists():
            draft.touch(0o600)
        if target.exists():
            _copy_access(target, draft, extra=stat.S_IRWXU)
        yield draft


@contextmanager
def work_folder_of(target: Path) -> Iterator[Path]:
    """Yield a hidden folder whose name is the same in every run, and keep other runs out of it."""
    folder = _draft_folder(target) / f".{_stem(target.name)}.parts"
    folder.mkdir(exist_ok=True)
    if target.is_dir():
        _copy_access(target, folder, extra=stat.S_IRWXU)
    with (folder / "lock").open("w") as file:
        if _lock(file) is False:
            raise FileExistsError(f"Another run is writing {target}. Wait for it to end, or choose another path.")
        yield folder


def _draft_folder(target: Path) -> Path:
    """Drafts lie beside ``target``, or inside it if it cannot be replaced, as a container's volume cannot."""
    is_volume = os.path.ismount(target) or os.path.exists(target / "lost+found")
    is_fixed = target.is_dir() and (is_volume or not os.access(target.parent, os.W_OK))
    return target if is_fixed else target.parent


def _stem(name: str) -> str:
    return os.fsencode(name)[:200].decode(errors="ignore")  # a name may have 255 bytes


def put_in_place(draft: Path, target: Path) -> None:
    """Give a finished draft the name of ``target``, and the access rights that ``target`` has."""
    if target.exists():
        _hide_files_as_before(draft, target)
        if draft.parent != target:
            _copy_access(target, draft)
        _flush(draft)
    if draft.parent == target:
        return _replace_contents(draft, target)
    try:
        if target.is_dir():
            _swap(draft, target)
        else:
            os.replace(draft, target)
    except OSError as error:
        if error.errno not in (errno.EBUSY, errno.EXDEV):  # a mount point that did not look like one
            raise
        if not target.is_dir():
            shutil.copyfile(draft, target)
            return None
        with _hidden_path(target, target.name) as inside:
            _flush(shutil.copytree(draft, inside))
            _replace_contents(inside, target)


@contextmanager
def _hidden_path(folder: Path, name: str) -> Iterator[Path]:
    """Drafts that killed processes left under this name are cleared first.

    A writer holds a lock on a file beside its draft. Locks need not reach other machines, so each clears only its own.
    """
    stem = _stem(name)
    machine = f".lock-{zlib.crc32(os.fsencode(platform.node())):08x}"
    for left in folder.glob(f".{glob.escape(stem)}.{'[0-9a-f]' * 8}{machine}"):
        with suppress(OSError), left.open("r+") as file:
            if _lock(file):
                _remove(left.with_suffix(".partial"))
                left.unlink()
    draft = folder / f".{stem}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with draft.with_suffix(machine).open("x") as file:
            _lock(file)
            yield draft
    finally:
        _remove(draft)
        _remove(draft.with_suffix(machine))


def _lock(file: IO[str]) -> bool | None:
    """Lock a file until it is closed or the process ends. Return False if another has it, and None without locks."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    return True


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink(missing_ok=True)


def _copy_access(model: Path, path: Path, extra: int = 0) -> None:
    """Copy the group, the mode and any access list, as far as the file system has them."""
    status = model.stat()
    mode = stat.S_IMODE(status.st_mode) | extra
    try:
        if path.stat().st_gid != status.st_gid:
            os.chown(path, -1, status.st_gid)
    except OSError:
        mode &= ~stat.S_IRWXG  # those rights were another group's
    with suppress(OSError):
        shutil.copystat(model, path)
        os.utime(path)
    with suppress(OSError):
        path.chmod(mode)


def _hide_files_as_before(draft: Path, target: Path) -> None:
    """A store may be private through its files and not its folder."""
    with suppress(OSError):
        modes = [(each / "zarr.json").stat().st_mode for each in (draft, target)]
        if withheld := modes[0] & ~modes[1] & (stat.S_IRWXG | stat.S_IRWXO):
            for file in filter(Path.is_file, draft.rglob("*")):
                file.chmod(stat.S_IMODE(file.stat().st_mode) & ~withheld)


def _flush(draft: Path) -> None:
    """Put a draft on the disk before it replaces anything, or a power cut could leave neither."""
    for entry in (*draft.rglob("*"), draft):
        if sys.platform != "win32" or entry.is_file():
            descriptor = os.open(entry, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
                    raise
            finally:
                os.close(descriptor)


def _swap(draft: Path, target: Path) -> None:
    """Exchange two folders."""
    if not _exchange(draft, target):
        earlier = draft.with_suffix(".earlier")
        _rename_all([(target, earlier), (draft, target)])
        earlier.rename(draft)


def _replace_contents(draft: Path, target: Path) -> None:
    """Move a store into the folder around it. zarr.json leaves first and arrives last, so a mixture is no store."""

    def entries(folder: Path) -> list[Path]:
        found = (each for each in folder.iterdir() if not IGNORED_NAMES.fullmatch(each.name))
        return sorted(found, key=lambda each: each.name == "zarr.json")

    earlier = draft.with_suffix(".earlier")
    earlier.mkdir(0o700)
    try:
        leaving = [(each, earlier / each.name) for each in reversed(entries(target))]
        _rename_all(leaving + [(each, target / each.name) for each in entries(draft)])
        _remove(earlier)
    finally:
        with suppress(OSError):
            earlier.rmdir()


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    """Make all the moves, or none."""
    with ExitStack() as undo:
        for source, destination in moves:
            source.rename(destination)
            undo.callback(destination.rename, source)
        undo.pop_all()


def _exchange(first: Path, second: Path) -> bool:
    """Swap two directories in one step, where the system and the file system can."""
    if sys.platform == "win32":
        return False
    libc = ctypes.CDLL(None)
    one, other = os.fsencode(first), os.fsencode(second)
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _RENAME_EXCHANGE) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, _RENAME_SWAP) == 0
