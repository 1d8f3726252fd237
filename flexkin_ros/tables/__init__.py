"""Tables as people save them in, checked SI numbers out; and CSV files that are safe to open."""

from flexkin_ros.tables.columns import (
    Column,
    Table,
    joint_columns,
    joint_positions,
    length_columns,
    sensor_columns,
    tcp_joints,
)
from flexkin_ros.tables.header import NoHeaderError, bare_name
from flexkin_ros.tables.reader import read_chunks, read_headers, read_table
from flexkin_ros.tables.units import UNITS
from flexkin_ros.tables.writer import check_output, csv_writer, write_table

__all__ = [
    "UNITS",
    "Column",
    "NoHeaderError",
    "Table",
    "bare_name",
    "check_output",
    "csv_writer",
    "joint_columns",
    "joint_positions",
    "length_columns",
    "read_chunks",
    "read_headers",
    "read_table",
    "sensor_columns",
    "tcp_joints",
    "write_table",
]
