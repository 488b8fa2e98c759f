"""The errors that torchbnp raises. Those caused by bad input are all ``ValueError``s."""


class DataError(ValueError):
    """The rows, their weights or the file that holds them cannot be used."""


class NotFittedError(ValueError):
    """The model has seen no data yet."""


class ModelFileError(ValueError):
    """A saved model or checkpoint is damaged, foreign or too new."""


class RankError(RuntimeError):
    """Another rank of a distributed fit failed for a reason other than bad input."""
