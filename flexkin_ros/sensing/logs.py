"""Opens a log, which is a table or a ROS 2 bag. Both kinds are then read in the same ways."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.sensing.bag_log import BagLog
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.recordings import Record, log_columns, table_records
from flexkin_ros.tables import Column, Table, bags, read_chunks
from flexkin_ros.tables.reader import check_fits_in_memory, join_chunks


def is_bag(path: Path, topic: str | None = None) -> bool:
    """Whether `path` names a ROS 2 bag. Raises InputError if a table is given a `topic`."""
    if bags.bag_files(path):
        return True
    if topic:
        raise InputError(f"--topic is for ROS 2 bags, and {path} is not one")
    return False


def open_log(
    path: Path, description: Description, topic: str | None = None, further: Sequence[Column] = ()
) -> BagLog | TableLog:
    """Read and check the start of a log. A table may hold `further` columns. Raises InputError."""
    if is_bag(path, topic):
        return BagLog(path, description, topic)
    return TableLog(path, description, further)


class TableLog:
    """A table, with the attributes and methods of a BagLog. It can be read once."""

    prefix = NO_PREFIX

    def __init__(self, path: Path, description: Description, further: Sequence[Column]) -> None:
        self.path = path
        self.progress = 0.0
        self._description = description
        columns = {column.name: column for column in (*further, *log_columns(description))}
        self._rest = read_chunks(path, list(columns.values()))
        self._first = next(self._rest)
        self.unused = self._first.unused
        self.first_times = self._first["time"]

    def chunks(self) -> Iterator[Iterable[Record]]:
        """The rows as records, in the order of the file."""
        for table in self.tables():
            yield table_records(self._description, table)

    def tables(self) -> Iterator[Table]:
        """The log in pieces, in constant memory."""
        for table in itertools.chain([self._first], self._rest):
            self.progress = table.progress
            yield table

    def whole(self) -> Table:
        """The log as one table."""
        check_fits_in_memory(self.path)
        return join_chunks(self.tables())
