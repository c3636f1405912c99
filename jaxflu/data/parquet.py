"""Parquet files, which PyArrow reads if it is installed."""

import io
from typing import TYPE_CHECKING

from ..errors import InputError, shorten
from .delimited import check_size

if TYPE_CHECKING:
    import pandas as pd

_MARK = b"PAR1"


def is_parquet(content: bytes) -> bool:
    """A text may begin with the mark too, as the name of a column, but has no zero bytes."""
    return content.startswith(_MARK) and b"\0" in content


def parquet_frame(content: bytes) -> "pd.DataFrame":
    """The table. One that is too large is refused before it is unpacked."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "Parquet files need PyArrow, which is not installed",
            "Run pip install 'jaxflu[parquet]', or save the table as CSV.",
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        return file.read().to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(
            f"this Parquet file cannot be read: {shorten(error, 120)}",
            "Download it again, or save the table as CSV.",
        ) from None
