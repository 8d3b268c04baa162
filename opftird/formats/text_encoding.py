"""From bytes to text, however an editor or a spreadsheet saved it."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def encoding_of(start: bytes) -> str:
    """UTF-16 and UTF-32 by their mark or their zero bytes; all else counts as `utf-8`."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if odd and 0 not in even and odd.count(0) > 0.7 * len(odd):
        return "utf-16-le"
    if odd and 0 not in odd and even.count(0) > 0.7 * len(even):
        return "utf-16-be"
    return "utf-8"


def decode(content: bytes, encoding: str | None = None) -> str:
    """The text, without its byte-order mark and with `\\n` ending its lines. What is not Unicode is read as cp1252."""
    encoding = encoding or encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding == "utf-8":
            content, encoding = content.removeprefix(codecs.BOM_UTF8), "cp1252"
        text = content.decode(encoding, errors="replace")
    # Ctrl-Z ends the files of DOS programs.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
