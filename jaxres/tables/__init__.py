"""Sensor logs and other tables, as people really save them."""

from jaxres.tables.binding import Readings, bind
from jaxres.tables.reading import read_log
from jaxres.tables.table import Table
from jaxres.tables.writing import write_table

__all__ = ["Readings", "Table", "bind", "read_log", "write_table"]
