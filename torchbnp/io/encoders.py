"""What turns texts into vectors: the token vectors of wordllama, or any model of sentence-transformers."""

import functools
import hashlib
import importlib.util
import os
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchbnp.errors import DataError
from torchbnp.io.extras import extra

DEFAULT = "wordllama"

_WIDTH = 128  # wordllama is trained so that its first columns serve alone, and they hold the broader meaning
_MOST_CHARACTERS = 20_000  # of each text are read
_REMEMBERED_BYTES = 2**27
_PROBE = "The parcel came two days late, and my card was charged twice."
_PROBE_VALUES = 16
_PROBE_TOLERANCE = 0.01  # which allows for another device

# Common in any English prose, and no common words of another language.
_ENGLISH = "the and of to is my for it with you that this have not how what can from be are"
_FEWEST_ENGLISH = 0.05  # as a share of the words
_MOST_PIECES = 1.5  # into which the tokeniser cuts the usual English word
_FEWEST_WORDS = 20  # by which to judge the language


def checked_name(encoder: object) -> str:
    """A folder is named in full, so that a stored model finds it from anywhere."""
    if not isinstance(encoder, str | os.PathLike) or not str(encoder):
        raise ValueError(
            f"encoder must be {DEFAULT!r}, or the name or folder of a sentence-transformers model; got {encoder!r}"
        )
    folder = os.path.expanduser(encoder)
    if encoder != DEFAULT and os.path.isdir(folder):
        return os.path.abspath(folder)
    return str(encoder)


def digest(texts: Sequence[str]) -> bytes:
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    return hashlib.sha256(lengths.tobytes() + "".join(texts).encode(errors="replace")).digest()


class Encoder(ABC):
    """It remembers its latest results, so that a fit, the labels and a description embed the same texts once."""

    block_rows: int  # how many texts it is given at a time

    def __init__(self) -> None:
        self._remembered = OrderedDict[bytes, np.ndarray]()
        self._remembered_bytes = 0
        self._lock = threading.Lock()
        probe = self._unit_vectors([_PROBE])[0]
        self.width = len(probe)
        # By these a fitted model knows its encoder, under any name.
        self.signature: list[float] = probe[:_PROBE_VALUES].astype(float).round(3).tolist()

    @abstractmethod
    def _vectors(self, texts: list[str]) -> np.ndarray:
        """(N, D), of any length."""

    def _unit_vectors(self, texts: Sequence[str]) -> np.ndarray:
        texts = [text[:_MOST_CHARACTERS].strip() for text in texts]
        vectors = self._vectors(texts).astype(np.float32)
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)

    def embed(self, texts: Sequence[str]) -> np.ndarray:
        """(N, D) vectors of unit length, which the caller must not change."""
        key = digest(texts)
        with self._lock:
            if key not in self._remembered:
                self._remembered[key] = self._unit_vectors(texts)
                self._remembered_bytes += self._remembered[key].nbytes
            vectors = self._remembered[key]
            while self._remembered_bytes > _REMEMBERED_BYTES:
                self._remembered_bytes -= self._remembered.popitem(last=False)[1].nbytes
        return vectors

    def is_signed(self, signature: Sequence[float]) -> bool:
        return are_one_encoder(self.signature, signature)

    def objection(self, texts: Sequence[str]) -> str | None:
        """Why it does not suit texts like these, if it can tell."""
        return None


def are_one_encoder(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether these are signatures of the same encoder."""
    return len(first) == len(second) and np.allclose(first, second, 0, _PROBE_TOLERANCE)


class _WordLlama(Encoder):
    """The weighted mean of a text's token vectors (Miller 2024).

    The package is not imported, since that configures the root logger, and its loader may go to the network.
    """

    block_rows = 2048

    def __init__(self) -> None:
        package = importlib.util.find_spec("wordllama")
        if package is None or package.origin is None:
            raise DataError("embedding texts needs wordllama: pip install wordllama")
        from safetensors.numpy import load_file
        from tokenizers import Tokenizer

        folder = Path(package.origin).parent
        weights = load_file(folder / "weights" / "l2_supercat_256.safetensors")
        vectors = weights["embedding.weight"][:, :_WIDTH].astype(np.float32)
        # A rare token's vector is many times as long as a common one's, and would decide a short text by itself.
        self._token_vectors = vectors / np.sqrt(np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-6))
        tokenizer: Any = Tokenizer.from_file(str(folder / "tokenizers" / "l2_supercat_tokenizer_config.json"))
        # From version 1 of tokenizers on, only a compiled one encodes.
        self._tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
        super().__init__()

    def _token_ids(self, texts: Sequence[str]) -> Any:
        """An Arrow list for each text."""
        import pyarrow as pa

        encodings = self._tokenizer.encode_batch([text.lower() for text in texts], add_special_tokens=False)
        return pa.array([encoding.ids for encoding in encodings], pa.list_(pa.int32()))

    def _vectors(self, texts: list[str]) -> np.ndarray:
        from scipy.sparse import csr_array

        ids = self._token_ids(texts)
        columns = ids.flatten().to_numpy()
        entries = (np.ones(len(columns), np.float32), columns, ids.offsets.to_numpy())
        return csr_array(entries, shape=(len(texts), len(self._token_vectors))) @ self._token_vectors

    def objection(self, texts: Sequence[str]) -> str | None:
        from torchbnp.io import tokens

        found = tokens.tokenize([text[:1000] for text in texts])
        counts = np.bincount(found.codes, minlength=len(found.terms)) * tokens.matches(found.terms, r"\pL")
        if counts.sum() < _FEWEST_WORDS:
            return None
        words = found.terms.to_pylist()
        english = np.average(np.isin(words, _ENGLISH.split()), weights=counts)
        pieces = np.average(np.diff(self._token_ids(words).offsets), weights=counts)
        if english >= _FEWEST_ENGLISH or pieces <= _MOST_PIECES:
            return None
        return (
            "the texts do not look like English, which the default encoder is made for, so it groups them by their "
            "spelling more than by their meaning; name one for many languages, as in "
            "model.encoder=paraphrase-multilingual-MiniLM-L12-v2 (encoder= in Python), or use model=hdp"
        )


class _SentenceTransformer(Encoder):
    block_rows = 512

    def __init__(self, name: str, may_fetch: bool):
        library = extra("sentence_transformers", "sentence-transformers", f"the encoder {name!r}")
        try:
            self._model = library.SentenceTransformer(name, local_files_only=not may_fetch, trust_remote_code=False)
        except (OSError, ValueError) as error:
            message = f"the encoder {name!r} cannot be loaded: {str(error).strip() or type(error).__name__}"
            if not may_fetch:
                message += (
                    "\nA fitted model never downloads its encoder. If you trust it, fetch it once with "
                    f"sentence_transformers.SentenceTransformer({name!r}), or set the model's encoder to its folder"
                )
            raise DataError(message) from error
        super().__init__()

    def _vectors(self, texts: list[str]) -> np.ndarray:
        return np.asarray(self._model.encode(texts, show_progress_bar=False))


@functools.lru_cache(2)
def _place_for(name: str) -> list[Encoder]:
    """Holds the encoder of this name once it is loaded, for the last two names."""
    return []


def load(name: str, *, may_fetch: bool = False) -> Encoder:
    """Only a name that the user has just given ``may_fetch``. One from a stored model must be on this machine."""
    place = _place_for(name)
    if not place:
        place.append(_WordLlama() if name == DEFAULT else _SentenceTransformer(name, may_fetch))
    return place[0]
