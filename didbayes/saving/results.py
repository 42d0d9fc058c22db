"""Save a result, and load it."""

from pathlib import Path
from typing import Any

from didbayes.errors import listing, warn
from didbayes.files import PathLike
from didbayes.results.saveable import Saveable
from didbayes.saving.container import damaged, read_container, write_container
from didbayes.saving.encoding import Decoder, Encoder


def save_result(result: Saveable, path: PathLike) -> None:
    encoder = Encoder()
    encoder.encode(result)
    write_container(path, encoder.records, encoder.buffers)
    if encoder.as_text:
        warn(f"Labels of the type {listing(sorted(encoder.as_text))} are saved as their text.")


def load(path: PathLike) -> Any:
    """Open a result that its ``save()`` has written, in this version of didbayes or an earlier one.

    Nothing in the file is run: it has no pickle, and a formula in it is only text.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit, or another result
        Of the class that was saved. A fit answers every question that needs no refit.

    Raises
    ------
    DataError
        If the file is damaged, foreign, oversized, or of a newer format.
    """
    records, arrays = read_container(path)
    try:
        result = Decoder(arrays).decode_records(records)
    except Exception:  # Whatever a record that breaks the schema may cause.
        raise damaged(Path(path).name) from None
    if not isinstance(result, Saveable):
        raise damaged(Path(path).name)
    return result
