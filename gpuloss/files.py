"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuloss_backends.errors import InputError, warn

MAX_TEXT_BYTES = 256 * 2**20
DRAFTS = ".gpuloss-*.tmp"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED_UTF16 = (
    (re.compile(rb"(?:[\t-~]\0){4}"), "utf-16-le"),
    (re.compile(rb"(?:\0[\t-~]){4}"), "utf-16-be"),
)
# No Western language has so many accented letters in a row. The second form is Shift JIS kana.
_FOREIGN_WORD = re.compile(rb"[\x80-\x9f\xa1-\xff]{6,20}|(?:[\x82\x83][\x40-\xfc]){2,10}")


@contextmanager
def refusing(action: str, *others: type[Exception]) -> Iterator[None]:
    """Turn the system's errors, and `others`, into an `InputError` that begins with `action`."""
    caught: tuple[type[Exception], ...] = (OSError, *others)
    try:
        yield
    except BrokenPipeError:  # the reader has what it wants, as `head` does
        raise
    except caught as error:
        raise InputError(f"{action}: {getattr(error, 'strerror', None) or error}") from None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's content; one past the size limit is refused before it is read."""
    with refusing(f"cannot read {path}", ValueError), open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES
        data = b"" if too_large else file.read(MAX_TEXT_BYTES + 1)
    if too_large or len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB")
    return data


def read_text(path: str | os.PathLike[str]) -> str:
    """Return a file's text, from UTF-8, UTF-16, marked UTF-32, or Windows-1252."""
    return decode(read_bytes(path), path)


def decode(data: bytes, path: str | os.PathLike[str]) -> str:
    """Return the content of the file `path` as text, with plain line ends and spaces."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"{path} is not text in a known encoding (line {line} holds a NUL character); "
                "save it as UTF-8"
            )
        if encoding == "cp1252":
            _check_western(data, path)
        return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")


def _likely_encodings(data: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    for start, encoding in _UNMARKED_UTF16:
        if start.match(data):
            return [encoding]
    return ["utf-8-sig", "cp1252"]


def _check_western(data: bytes, path: str | os.PathLike[str]) -> None:
    """Nearly any bytes decode as Windows-1252, so look for signs that they are something else."""
    as_utf8 = data.decode("utf-8", "replace")
    invalid = as_utf8.count("\N{REPLACEMENT CHARACTER}")
    valid = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - invalid
    if valid >= invalid or data.startswith(codecs.BOM_UTF8):
        line = as_utf8.count("\n", 0, as_utf8.index("\N{REPLACEMENT CHARACTER}")) + 1
        raise InputError(
            f"{path} is UTF-8, but line {line} has a letter in another encoding; retype it"
        )
    if run := _FOREIGN_WORD.search(data):
        warn(
            f"{path} was read in the encoding Windows-1252, which gives "
            f"{run[0].decode('cp1252')!r}; if that is not its text, save it as UTF-8",
            UserWarning,
        )


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse an output path that cannot be written, before any work is spent on it."""
    with refusing(f"cannot write {path}", RuntimeError, ValueError):  # a loop of links, a null byte
        target = Path(path).resolve()
        has_folder, is_other = target.parent.is_dir(), target.exists() and not target.is_file()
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
        with refusing(f"cannot write {path}"):
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
