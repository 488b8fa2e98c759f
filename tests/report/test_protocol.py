"""Reports and monitors use only what report/protocol.py lists."""

from types import SimpleNamespace

import numpy as np
import pytest

import torchbnp as bnp
from tests.report.cases import table
from torchbnp.report import asking
from torchbnp.report.protocol import Clustering, Reportable

FRAME, Y, _ = table()
COUNTS = np.random.default_rng(0).poisson(0.02 + 4 * np.eye(4).repeat(5, 1)[Y])


def only(protocol, model):
    """An object of no model's class, with no members but the protocol's."""
    names = [name for name in vars(protocol) if not name.startswith("_")]
    return SimpleNamespace(**{name: getattr(model, name) for name in names})


@pytest.mark.parametrize(("kind", "x"), [(bnp.DPMixture, FRAME), (bnp.HDP, COUNTS), (bnp.IBP, COUNTS)])
def test_the_protocol_is_enough(kind, x):
    model = kind().fit(x, seed=0)
    view = model.report_view()
    if view.clustering is not None:
        view = view._replace(clustering=only(Clustering, model))
    bare = only(Reportable, model)
    bare.report_view = lambda: view

    same_page = asking.report(bare, x, None, None, None, None, None).html == model.report(x).html
    assert same_page
    titles = [[ax.get_title("left") for ax in bnp.plots.report(each, x).axes] for each in (bare, model)]
    assert titles[0] == titles[1]


def test_a_picture_that_a_model_lacks_is_refused():
    with pytest.raises(ValueError, match="only a DPMixture"):
        bnp.plots.tree(bnp.HDP())
    with pytest.raises(ValueError, match="this IBP finds features"):
        bnp.plots.top_words(bnp.IBP())


def test_the_first_release_s_view_and_tiles():
    model = bnp.DPMixture().fit(COUNTS + 0.5, seed=0)
    points, labels = bnp.plots.view(model, COUNTS + 0.5)
    assert np.array_equal(points, COUNTS + 0.5)
    assert labels.equal(model.predict(COUNTS + 0.5))
    images, order = bnp.plots.tiles(model, (4, 5))
    assert images.shape == (model.n_components, 4, 5, 1)
    assert images.flatten(1).argmax(1).equal(model.means[order].argmax(1))
