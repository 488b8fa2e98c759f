import numpy as np
import pytest
import scipy.special
import torch

import torchbnp as bnp
from tests.families.cases import CASES, LABELS
from tests.families.test_mixed import table
from tests.helpers import calibrated, statistics_of
from torchbnp.families import exportable
from torchbnp.families.freezing import FrozenDensity
from torchbnp.io.arrays import as_tensor

FAMILIES = {
    "mixed": (bnp.Mixed, lambda: table()[0]),
    "multinomial": CASES["multinomial"],
    "sparse gaussian": CASES["sparse gaussian"],
    "tied": CASES["tied"],
}


def fitted(make, data):
    x = as_tensor(data).double()
    family = calibrated(make(), x)
    dense = x.to_dense()
    return family, dense, torch.stack([statistics_of(family, dense[k == LABELS]) for k in range(3)])


@pytest.mark.parametrize("name", FAMILIES)
def test_a_subclass_is_obeyed(name):
    make, data = FAMILIES[name]
    family, x, statistics = fitted(make, data())
    before = FrozenDensity(family, statistics)(x)

    class Shifted(type(family)):
        def encode(self, x):
            return super().encode(x - 3)

        def log_base(self, rows):
            return super().log_base(rows) + 1

    family.__class__ = Shifted
    torch.testing.assert_close(FrozenDensity(family, statistics)(x + 3), before + 1)


@pytest.mark.parametrize("name", FAMILIES)
def test_neither_a_parents_half_type_nor_autocast_lowers_the_precision(name):
    make, data = FAMILIES[name]
    family, x, statistics = fitted(make, data())
    expected = FrozenDensity(family, statistics)(x)
    parent = torch.nn.Sequential(FrozenDensity(family, statistics)).to(torch.bfloat16)
    with torch.autocast("cpu"):
        torch.testing.assert_close(parent(x.float()).double(), expected, atol=0.01, rtol=1e-3)


def test_the_forms_for_onnx_are_scipys(monkeypatch):
    monkeypatch.setattr(exportable, "_is_for_onnx", lambda: True)
    x = torch.logspace(-8, 8, 100, dtype=torch.float64)
    np.testing.assert_allclose(exportable.lgamma(x), scipy.special.gammaln(x.numpy()), atol=1e-10, rtol=1e-12)
    np.testing.assert_allclose(exportable.asinh(-x), np.arcsinh(-x.numpy()), atol=1e-12)
    np.testing.assert_allclose(exportable.hypot(-1e200 * x, x), np.hypot(1e200 * x.numpy(), x.numpy()))
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 8))
    matrix = root @ root.T
    vector = rng.normal(size=5)
    form, log_det = exportable.inverse_forms(torch.as_tensor(matrix), torch.as_tensor(vector))
    assert float(form) == pytest.approx(vector @ np.linalg.solve(matrix, vector))
    assert float(log_det) == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.soak
@pytest.mark.parametrize("name", ["mixed", "multinomial"])
def test_onnx_gives_the_models_answers(name):
    import onnxruntime as runtime

    make, data = FAMILIES[name]
    x = torch.as_tensor(data()).float()
    missing = "error"
    if name == "mixed":
        missing = "marginalize"
        x.view(-1)[::11] = torch.nan
    model = bnp.DPMixture(make(), missing=missing).fit(x, seed=0)
    program = torch.onnx.export(model.freeze().float().eval(), (x[:7],), dynamic_shapes=({0: torch.export.Dim("n")},))
    session = runtime.InferenceSession(program.model_proto.SerializeToString(), providers=["CPUExecutionProvider"])
    labels, _, log_density = session.run(None, {"x": x.numpy()})
    np.testing.assert_array_equal(labels, model.predict(x))
    np.testing.assert_allclose(log_density, model.log_prob(x), atol=0.02)


def test_a_frozen_model_in_a_bfloat16_parent_gives_the_models_answers():
    x = torch.as_tensor(table()[0]).bfloat16()
    model = bnp.DPMixture().fit(x.float(), seed=0)
    _, probabilities, log_density = torch.nn.Sequential(model.freeze()).to(torch.bfloat16)(x)
    torch.testing.assert_close(probabilities, model.predict_proba(x.float()), atol=1e-3, rtol=0)
    torch.testing.assert_close(log_density, model.log_prob(x.float()), atol=1e-2, rtol=0)
