"""A run's smaller files."""

import warnings

from matplotlib.figure import Figure

from torchbnp.cli.outputs import write_figure


def test_letters_that_the_font_lacks_bring_no_flood_of_warnings(tmp_path):
    figure = Figure()
    figure.suptitle("密码 पासवर्ड")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write_figure(figure, tmp_path / "report.png")
    assert [str(warning.message) for warning in caught] == []
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
