import io

from rich.console import Console

from efi_lightning.results.terminal import print_fit, print_table


def test_the_table_and_verdict_go_to_standard_output(fit, capsys):
    print_fit(fit)
    out, err = capsys.readouterr()
    row = next(line.split() for line in out.splitlines() if line.startswith("x "))
    assert row[1:5] == [f"{value:.3f}" for value in fit.summary().loc["x"].iloc[:4]]
    assert "Trusted." in out
    assert (out.rstrip(), err) == (repr(fit), "")


def test_an_untrusted_fit_says_why(broken_fit):
    assert "Not trusted" in repr(broken_fit)
    assert "- It diverged." in repr(broken_fit)


def test_names_stay_text(awkward_fit):
    text = repr(awkward_fit)
    assert "\n[bold]x[/red] " in text
    assert "a\\x1b[2Jb" in text
    assert "\x1b" not in text


def test_a_stream_that_is_not_unicode_gets_escapes(awkward_fit, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", stream)
    print_fit(awkward_fit)
    assert b"_\\u65e5\\u672c \\xe9" in stream.buffer.getvalue()


def test_long_names_are_whole_in_a_pipe_and_folded_on_a_narrow_terminal():
    name = "q" * 150 + "Z"
    for terminal in (False, True):
        console = Console(file=io.StringIO(), width=30, force_terminal=terminal, color_system=None)
        print_table(["name", "a", "b"], [[name, "1234567.891", "-1234567.891"]], console)
        text = console.file.getvalue()
        assert (text.count("q"), text.count("Z"), text.count("1234567.891")) == (150, 1, 2)
        assert (name in text) is not terminal
