"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import os
import secrets
from pathlib import Path

from gpuloss_backends.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
DRAFTS = ".gpuloss-*.tmp"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, from UTF-8, marked UTF-16 or UTF-32, or Windows-1252."""
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES
            data = b"" if too_large else file.read(MAX_TEXT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB")
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse an output path that cannot be written, before any work is spent on it."""
    try:
        target = Path(path).resolve()
        has_folder, is_other = target.parent.is_dir(), target.exists() and not target.is_file()
    except (OSError, RuntimeError, ValueError) as error:  # too long, a loop of links, a null byte
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from None
    if not has_folder:
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if is_other:
        raise InputError(f"cannot write {path}: it exists and is not a regular file")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: the folder {target.parent} is read-only")


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Write a file so that a crash or a full disk leaves the old content, never a part."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(DRAFTS.replace("*", secrets.token_hex(8)))
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
