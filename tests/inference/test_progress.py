import numpy as np

import torchbnp as bnp
from tests.helpers import blobs, embeddings

X = blobs(100)[0]


def rows_to_go(data, inference):
    steps = []
    bnp.DPMixture().fit(data, inference, seed=0, callbacks=[lambda _, at: steps.append((at.stage, at.rows_to_go))])
    return steps


def test_the_rows_to_go_are_told_where_they_are_known():
    first_pass = [("minibatch", 200), ("minibatch", 100), ("minibatch", 0)]
    assert rows_to_go(X, bnp.StreamingVI(100, passes=3)) == [*first_pass, ("pass", 300), ("pass", 0)]
    assert rows_to_go(X, bnp.StreamingVI(100))[:4] == [*first_pass, ("pass", None)]
    assert rows_to_go(iter(np.split(X, 3)), bnp.StreamingVI(100)) == [("minibatch", None)] * 3
    assert rows_to_go(X, bnp.HybridGibbs(sweeps=2)) == [("sweep", 300), ("sweep", 0)]


def test_the_bar_has_a_total_only_then(capsys):
    bnp.DPMixture().fit(X, bnp.StreamingVI(100, passes=3), progress=True)
    assert "900/900" in capsys.readouterr().err
    bnp.DPMixture().fit(X, bnp.StreamingVI(100), progress=True)
    assert "%" not in capsys.readouterr().err.split("\r")[-1]


def test_many_wide_rows_are_spared_a_pass_that_would_not_pay():
    x = embeddings([1000] * 40, 48, 0.8)[0]
    by_default = bnp.DPMixture().fit(x, bnp.StreamingVI(10_000), seed=0)
    thorough = bnp.DPMixture().fit(x, bnp.StreamingVI(10_000, tolerance=1e-4), seed=0)
    assert by_default.report_view().passes == 2 < thorough.report_view().passes
    assert by_default.elbo / len(x) > thorough.elbo / len(x) - 0.01
