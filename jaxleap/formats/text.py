"""A file's text, however it was saved."""

import gzip
import io
import math
import os
import zlib

import charset_normalizer

from jaxleap.errors import ModelError
from jaxleap.formats.lookalikes import refuse_other_bytes

MAX_BYTES = 100_000_000

# Ids and numbers are ASCII in all three formats, so Latin-1 will do for most Windows code pages.
# The Asian ones are listed because a short file in one of them could pass for UTF-16.
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CODE_PAGES = ["latin_1", "cp874", "cp932", "gbk", "cp949", "cp950"]
_GZIP = b"\x1f\x8b"
_END_OF_FILE = "\x1a"  # Some Windows tools append it.


def read_text(path: str | os.PathLike[str]) -> str:
    """The decoded text, with Unix line ends and ordinary spaces."""
    data = _read_bytes(path)
    if data.startswith(_GZIP):
        data = _decompressed(data)
    refuse_other_bytes(data)
    text = _decode(data).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(
            f"There is binary data at line {line}. Give an SBML, Antimony or BioNetGen .net file."
        )
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip(_END_OF_FILE)


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            # A pipe has no size to ask for, so the read is bounded too.
            too_long = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if too_long else file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"Can't open this file ({cause}). Check the path.") from None
    if too_long or len(data) > MAX_BYTES:
        raise _too_long()
    return data


def _decompressed(packed: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise ModelError("This gzip file is damaged or cut short. Get it again.") from None
    if len(data) > MAX_BYTES:
        raise _too_long()
    return data


def _too_long() -> ModelError:
    return ModelError(
        f"The file is over the limit of {MAX_BYTES // 10**6} MB. Check that it is a model, and "
        "remove its annotations if so."
    )


def _decode(data: bytes) -> str:
    readings = charset_normalizer.from_bytes(
        data,
        cp_isolation=_UNICODE + _CODE_PAGES,
        threshold=math.inf,  # Formulas look like noise, which must not rule an encoding out.
        preemptive_behaviour=False,  # An editor that saves XML anew leaves its declaration as is.
    )
    # The library may rank a code page first, though hardly any other text is valid UTF-8.
    is_narrow = b"\0" not in data
    return str(max(readings, key=lambda text: is_narrow and "utf_8" in text.could_be_from_charset))
