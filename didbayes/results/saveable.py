"""The `save` method that all results share."""

from pathlib import Path

from didbayes.files import PathLike
from didbayes.results.text.export import TABLE_FORMATS


class Saveable:
    """A result that `load` can open again."""

    def save(self, path: PathLike) -> None:
        """Save this result in one file, which `load` opens in this and every later version.

        The file has no pickle and no rows of the data, but it has figures on single units; see
        docs/saving.md before you share it.

        Parameters
        ----------
        path : str or path
            Such as ``"fit.didbayes"``. A file of that name is replaced.
        """
        from didbayes.saving.results import save_result  # It knows every class of result.

        if Path(path).suffix.lower() in TABLE_FORMATS:
            raise ValueError(
                f"{Path(path).name!r} is the name of a table, which summary().save() or "
                "compare([result]).save() writes. To save the result, end the name in .didbayes."
            )
        save_result(self, path)
