"""Reads a manifest's bytes as text."""

import codecs
import re
from pathlib import Path

from reconciler.core.errors import Diagnostic, Refused, SourceLocation
from reconciler.system import files

MAX_BYTES = 5 * 1024 * 1024
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
# Pasting from a web page leaves these, and YAML takes them for text.
_FALSE_SPACE = re.compile(r"^ *+(?:-|(?:- )?[\w.-]++:)?[\xa0\u202f\u3000]", re.MULTILINE)


def read_text(path: Path) -> str:
    file = str(path)
    try:
        with path.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        message = f"cannot read the manifest: {files.reason(error)}. Name it with --file."
        raise refusal(message, SourceLocation(file, 1, 1)) from None
    if len(data) > MAX_BYTES:
        raise refusal(
            "the manifest is over the limit of 5 MB. Split it.", SourceLocation(file, 1, 1)
        )
    text = _newlines(_decode(data, file))
    if found := _CONTROL.search(text):
        message = f"the control character U+{ord(found[0]):04X} is not allowed. Remove it."
        raise refusal(message, place_after(text[: found.start()], file))
    if found := _FALSE_SPACE.search(text):
        message = "a non-breaking space stands where YAML needs a plain one. Retype it."
        raise refusal(message, place_after(text[: found.end() - 1], file))
    return text


def refusal(message: str, place: SourceLocation) -> Refused:
    return Refused([Diagnostic(message, place)])


def place_after(text: str, file: str) -> SourceLocation:
    return SourceLocation(file, text.count("\n") + 1, len(text) - text.rfind("\n"))


def _newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, file: str) -> str:
    # YAML begins with an ASCII character, which gives away UTF-16 that has no mark.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    mark, encoding = next((pair for pair in _MARKS if data.startswith(pair[0])), (b"", unmarked))
    data = data.removeprefix(mark)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        message = (
            f"byte 0x{data[error.start]:02X} is not valid {encoding.upper()}. The file may be in "
            "a legacy code page such as Windows-1252: save it with the UTF-8 encoding."
        )
        before = _newlines(data[: error.start].decode(encoding))
        raise refusal(message, place_after(before, file)) from None
