"""Which of a table's columns is its prose: the text that is embedded, or that gives the keywords."""

from collections.abc import Sequence

from torchbnp.errors import DataError
from torchbnp.io.columns import Column, Kinds
from torchbnp.io.layout import lacking, listed, matching, position
from torchbnp.io.tables import ReadOptions

# Three words' worth of a script that has no spaces between its words.
_UNSPACED_PROSE = r"([\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}].*){6}"
_SEVERAL_WORDS = r"\pL\pM*\pP*\s+\pL"


def _share(column: Column, pattern: str) -> float:
    import pyarrow.compute as pc

    return pc.mean(pc.match_substring_regex(column.cells, pattern)).as_py() or 0.0


def _is_words(column: Column) -> bool:
    """Whether it is text that does not stand for numbers."""
    return column.kind in ("text", "prose") and column.cells is not None and not column.stands_for_numbers


def _amount(column: Column) -> int:
    """The bytes of its distinct first cells, so that a long phrase which only repeats counts for little."""
    import pyarrow.compute as pc

    return pc.sum(pc.binary_length(column.cells.unique())).as_py() or 0


def main_prose(columns: Sequence[Column], among: Sequence[int]) -> int | None:
    """Of these columns the one with the most prose, if any has prose."""
    texts = [index for index in among if _is_words(columns[index])]
    prose = [
        index for index in texts if columns[index].kind == "prose" or _share(columns[index], _UNSPACED_PROSE) > 0.5
    ]
    return max(prose, key=lambda index: _amount(columns[index]), default=None)


def _texts(kinds: Kinds) -> list[int]:
    return [index for index, kind in kinds.items() if kind in ("text", "prose")]


def _main_text(columns: Sequence[Column], kinds: Kinds) -> int | None:
    """The prose, or else the column of short phrases, such as search queries."""
    among = _texts(kinds)
    prose = main_prose(columns, among)
    if prose is not None:
        return prose
    phrases = [index for index in among if _is_words(columns[index]) and _share(columns[index], _SEVERAL_WORDS) > 0.5]
    return phrases[0] if len(phrases) == 1 else None


def asked_to_embed(table: str, columns: Sequence[Column], kinds: Kinds, options: ReadOptions) -> int | None:
    """The column that the user or a fitted model wants embedded. None leaves the choice to the columns' types."""
    if options.encoder is None:
        return None
    names = [column.name for column in columns]
    if options.columns is not None:
        wanted = [position(table, name, names, "columns") for name in options.columns]
        texts = [index for index in wanted if kinds.get(index) != "category" and _is_words(columns[index])]
        texts = [index for index in texts if not columns[index].objection]
        if len(wanted) == 1 and texts and not options.categorical:
            return texts[0]
        if main_prose(columns, texts) is not None and not options.categorical:
            raise DataError(
                f"{table}: a text is learned from by itself, so data.columns can name "
                f"{listed([names[index] for index in texts])} only alone"
            )
        return None
    if options.expected is None or options.expected.text is None:
        return None
    if options.text_column is not None:
        return position(table, options.text_column, names, "text_column")
    found, absent = matching([options.expected.text], names)
    if not absent:
        return found[0]
    # Texts that came as a list or as lines had no column, and were given the name "text".
    text = _main_text(columns, kinds)
    if text is not None and (options.expected.text == "text" or len(columns) == 1):
        return text
    if any(column.kind == "vector" for column in columns) or all(column.kind == "number" for column in columns):
        return None  # the embeddings themselves
    raise DataError(f"{lacking(table, absent, names)}; name its texts with data.text_column")


def instead_of(
    features: Sequence[int], columns: Sequence[Column], kinds: Kinds, named: dict[str, int], options: ReadOptions
) -> int | None:
    """The column to embed where a table has no plain numbers, vectors or categories among these ``features``."""
    if options.encoder is None or options.expected is not None or options.columns is not None:
        return None
    if any(kinds.get(index) not in ("text", "prose", "amount") for index in features):
        return None
    if "text" in named:
        return named["text"]
    # A flag or an amount beside prose describes the text. Beside short phrases it may well be the data.
    if features:
        return main_prose(columns, _texts(kinds))
    return _main_text(columns, kinds)
