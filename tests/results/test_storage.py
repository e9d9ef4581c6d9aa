import json
import shutil

import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

from efi_lightning.core.errors import InputError
from efi_lightning.results import report, saving, storage
from efi_lightning.results.netcdf import read_draws, write_draws

pytestmark = pytest.mark.filterwarnings("error")


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    return fit.save(tmp_path_factory.mktemp("runs") / "new" / "run é")


@pytest.fixture
def copied(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run")


@pytest.fixture
def no_report(monkeypatch):
    """Saves time where the page is not what is tested."""
    monkeypatch.setattr(report, "report_html", lambda fit: "")


def test_the_files_are_those_of_the_interface(fit, saved):
    summary = pd.read_csv(saved / "summary.csv", index_col="parameter")
    pd.testing.assert_frame_equal(summary, fit.summary(), rtol=1e-12)
    record = strict_json(saved / "run.json")
    expected = {"format_version": 1, "method": "exact", "trusted": True, "reasons": [], "rows_used": 39}
    assert record.items() >= (expected | {"rows_dropped": 1, "sampling_seconds": 0.0}).items()
    assert record["versions"]["numpy"] == np.__version__
    assert len(record["data_hash"]) == 64
    posterior = arviz.from_netcdf(saved / "draws.nc").posterior
    np.testing.assert_array_equal(posterior["group[T.b]"], fit.draws["group[T.b]"].unstack())


def test_a_loaded_fit_is_the_same_fit(fit, saved, table):
    loaded = storage.load(saved)
    pd.testing.assert_frame_equal(loaded.draws, fit.draws, check_exact=True)
    pd.testing.assert_frame_equal(loaded.frame, fit.frame.reset_index(drop=True), check_dtype=False)
    pd.testing.assert_frame_equal(loaded.predict(table[:5], "observation"), fit.predict(table[:5], "observation"))
    assert report.report_html(loaded) == (saved / "report.html").read_text()


def test_a_diverged_fit_saves_loads_and_reports(broken_fit, tmp_path):
    loaded = storage.load(broken_fit.save(tmp_path))
    pd.testing.assert_frame_equal(loaded.summary(), broken_fit.summary())
    pd.testing.assert_frame_equal(loaded.draws, broken_fit.draws)
    assert strict_json(tmp_path / "run.json")["reasons"] == loaded.reasons == ["It diverged."]
    assert "Not trusted" in (tmp_path / "report.html").read_text()


def test_any_name_survives_netcdf(tmp_path, awkward_names):
    names = [
        "I(a / b)",
        "I(a _ b)",
        "/",
        "chain",
        "chain_",
        "draw",
        ".",
        "..",
        " a ",
        "a\0b",
        "n" * 400,
        *awkward_names,
    ]
    draws = {name: np.full((2, 3), float(place)) for place, name in enumerate(names)}
    write_draws(draws, tmp_path / "draws.nc")
    np.testing.assert_equal(read_draws(names, tmp_path / "draws.nc"), draws)
    posterior = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    assert len(posterior.data_vars) == len(names)
    assert posterior["chain_"][0, 0] == names.index("chain_")


def test_text_in_the_config_stays_text_for_hydra():
    config = {"success": "yes", "sheet": "1e3", "formula": "y ~ é", "lam": 1e-5, "names": ["01", "null"]}
    assert OmegaConf.to_container(OmegaConf.create(storage.config_text(config))) == config


def test_a_folder_in_use_is_refused_and_left_alone(fit, copied):
    before = contents(copied)
    with pytest.raises(InputError, match="overwrite=True"):
        fit.save(copied)
    with pytest.raises(InputError, match="is a file"):
        fit.save(copied / "run.json", overwrite=True)
    assert contents(copied) == before


def test_overwriting_replaces_the_run_and_keeps_other_files(make_fit, table, copied, no_report):
    (copied / "checkpoints").mkdir()
    for name in ("notes.txt", "imputed.csv", "checkpoints/last.ckpt", "checkpoints/extension.yaml"):
        (copied / name).write_text("old")
    make_fit("y ~ w", table).save(copied, overwrite=True)
    assert storage.load(copied).parameters == ("Intercept", "w", "sigma")
    assert [name for name, content in contents(copied).items() if content == b"old"] == ["notes.txt"]


def test_a_failed_save_changes_nothing(fit, copied, tmp_path, monkeypatch):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    before = contents(tmp_path)
    monkeypatch.setattr(saving, "write_draws", full_disk)
    for folder in (copied, tmp_path / "new"):
        with pytest.raises(InputError, match="No space left"):
            fit.save(folder, overwrite=True)
    assert contents(tmp_path) == before
    assert list(tmp_path.iterdir()) == [copied]


def test_a_report_that_fails_does_not_cost_the_draws(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "report_html", lambda fit: 1 / 0)
    with pytest.warns(UserWarning, match="report.html could not be drawn"):
        storage.write_results(fit, tmp_path)
    assert storage.load(tmp_path).interval("x") == fit.interval("x")


def test_checkpoints_are_written_and_carried_along(saved, tmp_path, no_report):
    fit = storage.load(saved)
    fit.checkpoint = {"latent": torch.arange(3)}
    loaded = storage.load(fit.save(tmp_path / "first"))
    for folder in (loaded.save(tmp_path / "second"), loaded.save(tmp_path / "first", overwrite=True)):
        assert torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["latent"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["run.json", "state.json", "draws.nc", "config.yaml"])
def test_a_file_that_is_cut_short_is_refused(copied, name):
    (copied / name).write_bytes((copied / name).read_bytes()[:20])
    with pytest.raises(InputError, match="damaged"):
        storage.load(copied)


def test_other_folders_are_refused_by_what_they_are(copied, tmp_path):
    (copied / "run.json").write_text('{"format_version": 2}')
    (tmp_path / "stopped" / "checkpoints").mkdir(parents=True)
    causes = {"run": "format version 2", "absent": "no run folder", ".": "no run.json", "stopped": "not finished"}
    for name, message in causes.items():
        with pytest.raises(InputError, match=message):
            storage.load(tmp_path / name)


@pytest.mark.parametrize(
    "model",
    [
        "{{_target_: os.mkdir, path: {marker}}}",
        "!!python/object/apply:os.mkdir [{marker}]",
        "{{file: '{script}:Mine'}}",
    ],
)
def test_nothing_in_a_run_is_executed(copied, table, tmp_path, model):
    marker, script = tmp_path / "ran", tmp_path / "mine.py"
    script.write_text(f"open({str(marker)!r}, 'w')")
    node = model.format(marker=marker, script=script)
    (copied / "config.yaml").write_text(f"formula: y ~ x\nlevel: 0.95\nmodel: {node}\n")
    with pytest.raises(InputError):
        storage.load(copied).predict(table)
    assert not marker.exists()


@pytest.mark.parametrize("name", ["rows.parquet", "residuals.parquet"])
def test_the_rest_loads_without_a_table_that_is_cut_short(fit, copied, name):
    (copied / name).write_bytes((copied / name).read_bytes()[:200])
    with pytest.warns(UserWarning, match=f"{name}' is damaged"):
        loaded = storage.load(copied)
    assert loaded.interval("x") == fit.interval("x")
    assert (loaded.frame is None) == (name == "rows.parquet") != (loaded.residual_table is None)


def test_a_file_that_is_too_large_is_one_error(fit, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="Cannot write the results in .*: File too large"):
            storage.write_results(fit, tmp_path, report=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())
