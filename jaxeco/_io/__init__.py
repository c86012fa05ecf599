"""Users' files."""

from ._results import check_result_path, save
from ._writing import as_text_cell, atomic_path, check_writable

__all__ = ["as_text_cell", "atomic_path", "check_result_path", "check_writable", "save"]
