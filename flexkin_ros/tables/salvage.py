"""The messages of a ROS 2 bag whose recorder did not close it, as far as they go.

Such a bag has no metadata.yaml and no index, and its last file ends anywhere. So the files are
read from the front, and are never changed.
"""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import re
import shutil
import sqlite3
import struct
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

_MCAP_MAGIC = b"\x89MCAP0\r\n"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# These are the opcodes of MCAP's records.
_SCHEMA = 0x03
_CHANNEL = 0x04
_MESSAGE = 0x05
_CHUNK = 0x06
_DATA_END = 0x0F
_RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
_CHUNK_HEAD = struct.Struct("<QQQI")  # first and last time, unpacked size, checksum
_LARGEST_RECORD = 2**30  # bytes
_BLOCK = 2**16  # bytes
_PAGE_SIZE_FIELD = slice(16, 18)  # in SQLite's header
_LARGEST_PAGE = 2**16  # bytes, which SQLite's header writes as 1
_UNWRITTEN = 256  # bytes: more zeros than this at a file's end are blocks lost with the power
_JOURNALS = ("-wal", "-journal")


class Record(NamedTuple):
    """A serialised message, and when it was received, in ns."""

    topic: str
    received: int
    data: bytes


def has_journal(file: Path) -> bool:
    """Whether SQLite left messages, or half a transaction, in a file beside this one."""
    journals = [file.with_name(file.name + suffix) for suffix in _JOURNALS]
    return any(journal.is_file() and journal.stat().st_size for journal in journals)


@contextlib.contextmanager
def readable_copies(files: Sequence[Path]) -> Iterator[list[Path]]:
    """The storage files in the order of recording, unpacked or copied where they have to be."""
    with tempfile.TemporaryDirectory() as folder:
        # A crash during compression leaves a whole file beside its partial archive.
        stored = [
            file
            for file in files
            if file.suffix in (".mcap", ".db3")
            or (file.suffix == ".zstd" and not file.with_suffix("").exists())
        ]
        yield [_readable(file, Path(folder)) for file in sorted(stored, key=_split_number)]


def records(files: Sequence[Path], message_type: str) -> Iterator[Record]:
    """Each whole message of that type in `readable_copies`, up to any damage in its file."""
    for file in files:
        read = _mcap_records if file.suffix == ".mcap" else _sqlite_records
        for record in read(file, message_type):
            if record.data.startswith(_ZSTD_MAGIC):  # recorded with --compression-mode message
                record = record._replace(data=_decompressor("zstd").decompress(record.data))
            yield record


def _split_number(file: Path) -> tuple[list[int], str]:
    return [int(digits) for digits in re.findall(r"_([0-9]+)\.", file.name)], file.name


def _readable(file: Path, folder: Path) -> Path:
    if file.suffix == ".zstd":
        unpacked = folder / file.stem
        decompressor = _decompressor("zstd")
        with file.open("rb") as source, unpacked.open("wb") as target:
            while block := source.read(_BLOCK):
                target.write(decompressor.decompress(block))
        return unpacked
    if file.suffix == ".mcap":
        return file
    # SQLite writes to a database in order to apply its journal.
    copy = folder / file.name
    for suffix in ("", *_JOURNALS):
        with contextlib.suppress(FileNotFoundError):
            shutil.copyfile(f"{file}{suffix}", f"{copy}{suffix}")
    if not has_journal(copy):
        with copy.open("r+b") as database:  # the missing part of a page would read as zeros
            header = database.read(_PAGE_SIZE_FIELD.stop)
            page_size = int.from_bytes(header[_PAGE_SIZE_FIELD], "big")
            size = _written_size(database)
            database.truncate(size - size % (page_size if page_size > 1 else _LARGEST_PAGE))
    return copy


def _decompressor(name: str) -> Any:
    """A stream decompressor, from whichever library came with rosbags."""
    if name == "lz4":
        return importlib.import_module("lz4.frame").LZ4FrameDecompressor()
    if name != "zstd":
        raise ValueError(f"unknown compression '{name[:20]}'")
    for module in ("compression.zstd", "backports.zstd"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(module).ZstdDecompressor()
    return importlib.import_module("zstandard").ZstdDecompressor().decompressobj()


def _sqlite_records(file: Path, message_type: str) -> Iterator[Record]:
    with contextlib.closing(sqlite3.connect(file)) as db, contextlib.suppress(sqlite3.Error):
        db.execute("PRAGMA writable_schema = ON")  # opens a file shorter than its header says
        topics = dict(db.execute("SELECT id, name FROM topics WHERE type = ?", [message_type]))
        rows = db.execute("SELECT topic_id, timestamp, data FROM messages ORDER BY id")
        for topic, received, data in rows:
            if topic in topics:
                yield Record(topics[topic], received, data)


def _mcap_records(file: Path, message_type: str) -> Iterator[Record]:
    schemas: dict[int, str] = {}
    topics: dict[int, str] = {}
    with file.open("rb") as stream, contextlib.suppress(struct.error, UnicodeDecodeError):
        end = _written_size(stream)
        stream.seek(0)
        if stream.read(len(_MCAP_MAGIC)) != _MCAP_MAGIC:
            return
        for opcode, body in _walk(stream, end):
            if opcode == _SCHEMA:
                schemas[struct.unpack_from("<H", body)[0]] = _text(body, 2)
            elif opcode == _CHANNEL:
                channel, schema = struct.unpack_from("<HH", body)
                if schemas.get(schema) == message_type:
                    topics[channel] = _text(body, 4)
            elif opcode == _MESSAGE:
                channel, _, received, _ = _MESSAGE_HEAD.unpack_from(body)
                if channel in topics:
                    yield Record(topics[channel], received, body[_MESSAGE_HEAD.size :])


def _written_size(stream: BinaryIO) -> int:
    """The file's size without a tail of zeros, which could pass for joint positions."""
    size = stream.seek(0, os.SEEK_END)
    end = size
    while end:
        start = stream.seek(max(0, end - _BLOCK))
        end = start + len(stream.read(end - start).rstrip(b"\0"))
        if end > start:
            break
    return end if size - end > _UNWRITTEN else size


def _walk(stream: BinaryIO, end: int, in_chunk: bool = False) -> Iterator[tuple[int, bytes]]:
    """The opcode and the body of each whole MCAP record before `end`, with chunks unpacked."""
    while stream.tell() + _RECORD_HEAD.size <= end:
        opcode, length = _RECORD_HEAD.unpack(stream.read(_RECORD_HEAD.size))
        available = min(length, end - stream.tell())
        if opcode in (0, _DATA_END) or available > _LARGEST_RECORD:
            return
        body = stream.read(available)
        if opcode == _CHUNK and not in_chunk:
            content = _chunk_content(body)
            yield from _walk(io.BytesIO(content), len(content), in_chunk=True)
        elif available == length:
            yield opcode, body


def _chunk_content(body: bytes) -> bytes:
    """As much of a chunk as can be unpacked; nothing if it is damaged, rather than cut short."""
    _, _, size, checksum = _CHUNK_HEAD.unpack_from(body)
    compression = _text(body, _CHUNK_HEAD.size)
    # The name of the compression follows a length of 4 bytes, and the records one of 8.
    content = body[_CHUNK_HEAD.size + 4 + len(compression) + 8 :]
    if compression:
        decompressor = _decompressor(compression)
        try:
            content = decompressor.decompress(content)
        except Exception:  # each library has errors of its own
            return b""
    damaged = checksum and len(content) >= size and zlib.crc32(content) != checksum
    return b"" if damaged else content


def _text(body: bytes, offset: int) -> str:
    (length,) = struct.unpack_from("<I", body, offset)
    return body[offset + 4 : offset + 4 + length].decode()
