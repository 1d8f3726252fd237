"""Files as numbered rows of text cells: delimited text, and the sheets of a workbook."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from flexkin_ros.description.text import marked_encoding
from flexkin_ros.errors import InputError

MAX_LINE = 128 * 1024  # characters
MAX_COLUMNS = 4096
MAX_WORKBOOK_BYTES = 256 * 2**20  # unpacked
MAX_WORKBOOK_PART_BYTES = 16 * 2**20  # of what is not a sheet, and so is held in memory
MAX_SHEETS = 64
HEADER_ROWS = 100

_MAX_SHEET_ROWS = 2**20  # as in Excel
_SHEET_BATCH = 64  # rows that are read at a time
_BINARY_HEAD = 256  # characters, among which a NUL marks a binary file
_SEPARATORS = ",;\t|: "
# Tried in turn, since only the headers that they yield can tell them apart.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gb18030", "cp949")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF, not a table",
    b"#ROSBAG": "a ROS 1 bag; convert it with rosbags-convert",
}

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Source:
    """One way to read a file. Each call of `rows` starts again from the top."""

    rows: Callable[[], Iterator[Row]]
    progress: Callable[[int], float]  # the share read on reaching a row
    separator: str = ""
    sheet: str = ""


@contextmanager
def open_sources(path: Path) -> Iterator[list[Source]]:
    """Every plausible way to read the file. Its content decides, not its suffix."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: a table must be a file, not a folder, a pipe or a device")
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    with file:
        head = file.read(MAX_LINE)
        for mark, what in _OTHER_FORMATS.items():
            if head.startswith(mark):
                raise InputError(f"{path}: it is {what}")
        if head.startswith(b"PK\3\4"):  # a zip archive, as xlsx is
            with closing(_open_workbook(path, file)) as workbook:
                yield [_sheet(path, sheet) for sheet in workbook.worksheets]
        else:
            encodings = _encodings(head)
            text = head.decode(encodings[0], errors="replace")
            if text.rstrip("\0").count("\0") > 1 and "\0" in text[:_BINARY_HEAD]:
                raise InputError(f"{path}: it is not a table: neither text nor an xlsx workbook")
            separators = [mark for mark in _SEPARATORS if mark in text or mark == ","]
            yield [_text(path, file, code, mark) for code in encodings for mark in separators]


def _encodings(head: bytes) -> tuple[str, ...]:
    if marked := marked_encoding(head):
        return (marked,)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")
    return ("utf-8",)


def _text(path: Path, file: BinaryIO, encoding: str, separator: str) -> Source:
    def lines(text: io.TextIOWrapper) -> Iterator[str]:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
            if len(line) > MAX_LINE:
                raise InputError(f"{path}, row {number}: over the limit of {MAX_LINE} characters")
            line = line.strip("\ufeff\x1a\0").replace("\0", "\ufffd")
            yield line.replace("\t", " ").strip() if separator == " " else line

    def rows() -> Iterator[Row]:
        file.seek(0)
        text = io.TextIOWrapper(file, encoding, errors="replace")
        reader = csv.reader(lines(text), delimiter=separator, skipinitialspace=True)
        done = 0
        try:
            for cells in reader:
                # Text in a cell may span lines, but a stray quote would swallow the rows below.
                if reader.line_num > done + 1 and _holds_whole_rows(cells, separator):
                    raise InputError(f"{path}, row {done + 1}: a quote is not closed")
                yield done + 1, cells
                done = reader.line_num
        except csv.Error as error:
            raise InputError(f"{path}, row {done + 1}: {error}; is a quote not closed?") from error
        finally:
            if not file.closed:
                text.detach()

    size = max(1, path.stat().st_size)
    return Source(rows, lambda _: file.tell() / size, separator)


def _holds_whole_rows(cells: list[str], separator: str) -> bool:
    lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(separator) >= max(1, len(cells) - 1) for line in lines)


@contextmanager
def _workbook_errors(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, XML and its own parsing through
        raise InputError(f"{path}: not a readable xlsx workbook ({error})") from error


def _open_workbook(path: Path, file: BinaryIO) -> Any:
    import openpyxl

    with _workbook_errors(path):
        with zipfile.ZipFile(file) as archive:
            _check_archive(path, archive)
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    if len(workbook.worksheets) > MAX_SHEETS:
        raise InputError(f"{path}: more than the limit of {MAX_SHEETS} sheets")
    return workbook


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    if "content.xml" in archive.namelist():
        raise InputError(f"{path}: it is an OpenDocument file; save it as xlsx or CSV")
    parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    sizes = [part.file_size for part in parts]
    held = [part.file_size for part in parts if "/worksheets/sheet" not in part.filename]
    for total, limit in (sum(sizes), MAX_WORKBOOK_BYTES), (sum(held), MAX_WORKBOOK_PART_BYTES):
        if total > limit:
            raise InputError(f"{path}: unpacks past the limit of {limit >> 20} MiB; save it as CSV")
    for part in parts:
        with archive.open(part) as content:
            if b"<!DOCTYPE" in content.read(MAX_LINE).replace(b"\0", b""):
                raise InputError(f"{path}: {part.filename} declares XML entities; not allowed")


def _sheet(path: Path, sheet: Any) -> Source:
    count = sheet.max_row or 0
    sheet.reset_dimensions()  # some programs write wrong ones, which would cut the table short

    def rows() -> Iterator[Row]:
        numbered = enumerate(sheet.iter_rows(values_only=True), 1)
        while True:
            with _workbook_errors(path):
                next_rows = itertools.islice(numbered, _SHEET_BATCH)
                batch = [(number, _cells(values)) for number, values in next_rows]
            if not batch:
                return
            if batch[-1][0] > _MAX_SHEET_ROWS:
                raise InputError(f"{path}: more than a sheet's limit of {_MAX_SHEET_ROWS} rows")
            yield from batch

    return Source(rows, lambda row: row / max(count, row), sheet=sheet.title)


def _cells(values: Iterable[object]) -> list[str]:
    return [_cell_text(value) for value in values]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # The exponent keeps 1.234 apart from text that may mean a thousand and more.
        return f"{value:.17e}"
    return "" if value is None else str(value)
