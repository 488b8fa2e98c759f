"""Rows whose clusters are known, with texts that give them away."""

import numpy as np
import pandas as pd

HOSTILE = [
    "</script><script>document.title='broken'</script>",
    "<img src=x onerror=\"document.title='broken'\">",
    '=HYPERLINK("x","y")',
    'say "hi", twice;\nthen\tstop',
    "שלום עולם \u202e",
    "{{plotly}} <!-- $x_$",
]
WORDS = ["apple", "boat", "cloud", "drum"]


def table(rows=60):
    """Two pairs of clusters. ``mass`` parts the pairs, and ``size`` each pair; ``noise`` is wide and says nothing."""
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat(np.arange(4), rows + 5 * np.arange(4)))
    columns = {"mass": 1e6 + 90.0 * (y // 2), "size": 14.0 * (y % 2), "noise": 0 * y}
    frame = pd.DataFrame({name: values + rng.normal(size=len(y)) for name, values in columns.items()})
    texts = [f"The {WORDS[own].title()}, {at} and a thing!" for at, own in enumerate(y)]
    return frame.assign(noise=50 * frame.noise), y, texts


def hostile_file(path):
    frame, y, texts = table()
    frame = frame.rename(columns={"mass": HOSTILE[1], "size": HOSTILE[2]})
    frame["key"] = [HOSTILE[at % 6] + str(at) for at in range(len(y))]
    frame["body"] = [f"{HOSTILE[own]} {text}" for own, text in zip(y, texts, strict=True)]
    frame["=note\n"] = [HOSTILE[(at + 1) % 6] for at in range(len(y))]
    frame.to_parquet(path)
    return frame, ["data.id_column=key", "data.text_column=body", "data.keep_columns=[5,noise]", f"data.path={path}"]
