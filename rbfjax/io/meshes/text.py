"""Text as editors and Windows programs save it, and the numbers in it."""

import codecs
import re
import warnings

import numpy as np
from numpy.typing import DTypeLike

from .contents import CUT_SHORT, Unreadable

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# UTF-16 without a mark shows in the zero bytes between its first characters.
_UNMARKED = {"utf-16-le": rb"(?:[\t-~]\0){16}", "utf-16-be": rb"(?:\0[\t-~]){16}"}


def decoded(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def plain_text(data: bytes) -> bytes:
    """UTF-8 with Unix line ends, from its first word on. Binary data stay as they are."""
    codec = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    codec = codec or next((c for c, start in _UNMARKED.items() if re.match(start, data)), None)
    if codec is None and b"\0" in data:
        return data
    text = data.decode(codec, "replace") if codec else decoded(data)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip()
    if text.startswith("<?xml"):
        text = re.sub(r"""\A(<\?xml[^>]*?)\s+encoding=["'][^"']*["']""", r"\1", text)
    return text.rstrip("\x1a").encode()


def require_last_line(data: bytes, points: int, cells: list[np.ndarray]) -> None:
    """A format without counts shows a cut only by a broken line and by points left unused."""
    if cells and not data.endswith(b"\n"):
        used = np.unique(np.concatenate([block.ravel() for block in cells]))
        if len(used) < points:
            raise Unreadable(
                "seems cut short: it ends within a line, with points left unused. "
                "Copy it again, or end its last line if it is whole."
            )


def numbers_in(text: bytes | str, dtype: DTypeLike = float) -> np.ndarray:
    """The numbers between white space."""
    if not text.strip():
        return np.zeros(0, dtype)
    try:
        with warnings.catch_warnings(action="error"):  # NumPy before 2.3 only warns.
            return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        words = (decoded(text) if isinstance(text, bytes) else text).split()
        odd = next((w for w in words if not re.fullmatch(r"[-+]?\d*\.?\d*([eE][-+]?\d+)?", w)), "")
        raise Unreadable(
            f"has {odd[:30] or 'a fraction'!r} among its numbers. Correct that, or export it again."
        ) from None


class Numbers:
    """Takes numbers in turn from text, or from binary data in the byte `order` "<" or ">"."""

    def __init__(self, data: bytes, order: str | None):
        self.data, self.order, self.place = data if order else numbers_in(data), order, 0

    def take(self, count: int, code: str) -> np.ndarray:
        """`code` is NumPy's for the binary type. Integers come back as int64."""
        dtype = np.dtype(f"{self.order or '='}{code}")
        start, self.place = self.place, self.place + count * (dtype.itemsize if self.order else 1)
        if count < 0 or self.place > len(self.data):
            raise Unreadable(CUT_SHORT)
        if isinstance(self.data, bytes):
            values = np.frombuffer(self.data, dtype, count, start)
        else:
            values = self.data[start : self.place]
        return values.astype(code if dtype.kind == "f" else np.int64)

    def one(self, code: str) -> int:
        return int(self.take(1, code)[0])

    def labelled(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of one 32-bit label and `width` doubles."""
        if self.order is None:
            rows = self.take(count * (1 + width), "f8").reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        row = np.dtype([("label", f"{self.order}i4"), ("x", f"{self.order}f8", (width,))])
        rows = self.take(count * row.itemsize, "u1").astype(np.uint8).view(row)
        return rows["label"].astype(np.int64), rows["x"].astype(float)
