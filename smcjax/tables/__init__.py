"""Tables in and out: files as people save them, and results as pandas frames."""

from smcjax.tables._frames import to_frame
from smcjax.tables._read import read

__all__ = ["read", "to_frame"]
