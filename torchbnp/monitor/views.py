"""The word for what a model finds."""

from torchbnp.report.protocol import Reportable


def noun(model: Reportable) -> str:
    return model.report_view().noun
