import base64
import re
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from efi_lightning.core.errors import InputError
from efi_lightning.results.canvas import folded
from efi_lightning.results.page import render
from efi_lightning.results.report import report_html

pytestmark = pytest.mark.filterwarnings("error")


def plot_labels(page):
    images = (base64.b64decode(image) for image in re.findall(r'base64,([^"]+)"', page))
    return [text.text for image in images for text in ElementTree.fromstring(image).findall(".//{*}text")]


@pytest.fixture(scope="module")
def awkward_page(awkward_fit):
    return report_html(awkward_fit)


def test_the_page_has_its_parts_in_order_and_needs_no_network(awkward_page):
    parts = ["verdict", "estimates", "tests", "effects", "curve", "residuals", "methods", "data", "diagnostics"]
    assert re.findall(r'<section id="(\w+)"', awkward_page) == parts
    assert "Rows used: 39. Rows dropped: 1." in awkward_page
    assert "<pre>efi fit data=table.csv</pre>" in awkward_page
    assert not re.search(r'(src|href)="(?!data:)|url\(|@import', awkward_page)


def test_names_stay_text_in_the_page_the_plots_and_a_notebook(awkward_page, awkward_fit):
    for page in (awkward_page, awkward_fit._repr_html_()):
        assert "&lt;script&gt;" in page
        assert "<script" not in page
        assert "\x1b" not in page
    assert {"$\\bad{$", "a\\x1b[2Jb", "_日本 é", "=1+1"} <= set(plot_labels(awkward_page))


def test_sixty_parameters_are_all_plotted(make_fit):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 59))).add_prefix("x")
    fit = make_fit("x0 ~ .", data, draws=np.random.default_rng(0).normal(size=(2, 100, 60)))
    labels = plot_labels(report_html(fit))
    assert all(name in labels for name in fit.parameters)


def test_the_interval_plot_draws_the_summary_to_scale(fit):
    (axes,) = fit.plot("intervals", ["x", "group[T.b]"]).axes
    thin, zero = axes.collections[1], axes.lines[0].get_xdata()[0]
    for name, segment in zip(["x", "group[T.b]"], thin.get_segments(), strict=True):
        (left, right), (lower, upper) = segment[:, 0] - zero, fit.interval(name)
        assert left / right == pytest.approx(lower / upper)


@pytest.mark.parametrize("kind", ["intervals", "curve", "residuals", "quantiles", "confidence", "noise", "traces"])
def test_plots_show_in_a_notebook_and_leave_matplotlib_alone(fit, kind):
    before = matplotlib.rcParams.copy()
    figure = fit.plot(kind)
    assert ElementTree.fromstring(figure._repr_svg_()).findall(".//{*}path")
    assert figure.canvas.manager is None
    assert dict.items(matplotlib.rcParams) == dict.items(before)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.text("ab ,[日", max_size=60), st.integers(8, 34))
def test_folding_a_name_loses_nothing(name, width):
    lines = folded(name, width).split("\n")
    assert "".join(lines) == name
    assert max(map(len, lines)) <= width


def test_plots_that_do_not_exist_are_refused(fit):
    with pytest.raises(InputError, match="Choose intervals"):
        fit.plot("pie")
    with pytest.raises(InputError, match="Did you mean 'sigma'"):
        fit.plot("traces", ["sigm"])


def test_another_page_can_reuse_the_style(tmp_path):
    (tmp_path / "other.html").write_text(
        '{% extends "page.html" %}{% import "parts.html" as parts %}'
        "{% block content %}{{ parts.table(['name', 'value'], rows) }}{% endblock %}"
    )
    page = render(tmp_path / "other.html", rows=[["<b>", 3]])
    assert '<th scope="row">&lt;b&gt;</th><td>3</td>' in page
    assert "@media print" in page


def test_a_browser_draws_the_page_and_runs_nothing(awkward_page, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not installed")
    page, picture = tmp_path / "report.html", tmp_path / "page.png"
    page.write_text(awkward_page, encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={picture}", "--window-size=900,3400"]
    document = subprocess.run([browser, *flags, page.as_uri()], capture_output=True, timeout=120, check=True).stdout
    assert b"<title>y ~ x + group</title>" in document
    pixels = np.asarray(Image.open(picture).convert("RGB"))
    # The verdict's green comes from the style sheet, and this orange only from a curve inside a plot.
    for colour in [(0x1A, 0x7F, 0x4B), (0xD5, 0x5E, 0x00)]:
        assert (pixels == colour).all(axis=-1).sum() > 50


def test_a_warning_takes_the_green_off_the_verdict(make_fit, table, fit):
    doubted = make_fit("y ~ x", table, warnings=["The intervals are too short."])
    page = report_html(doubted)
    assert doubted.trusted and "banner good" not in page and "Trusted" not in page
    assert re.search(r'banner doubt">\s*<p><strong>Use with care.*bears on the intervals', page)
    assert repr(doubted).splitlines()[-1].startswith("Use with care") and "#1a7f4b" not in doubted._repr_html_()
    assert "banner good" in report_html(fit) and repr(fit).splitlines()[-1].startswith("Trusted")


@pytest.mark.parametrize("right", ["x", "g", "x + w"])
@pytest.mark.parametrize(("rate", "least", "scale"), [(0.2, 5, "linear"), (1, 1, "log"), (1, 0, "symlog")])
def test_a_response_that_spans_decades_gets_a_log_axis(make_fit, right, rate, least, scale):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.linspace(0, 8, 40), "w": rng.normal(size=40), "g": np.repeat(list("abcd"), 10)})
    data["y"] = least + np.floor(np.exp(rate * data.x) - 1)
    peer = smf.poisson(f"y ~ {right}", data).fit(disp=0, maxiter=200)
    draws = rng.multivariate_normal(peer.params, peer.cov_params(), (2, 500))
    assert make_fit(f"y ~ {right}", data, "poisson", draws).plot("curve").axes[0].get_yscale() == scale
