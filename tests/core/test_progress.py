import threading

from efi_lightning.core import progress


def test_a_stage_speaks_only_when_it_lasts_and_is_shown(monkeypatch):
    lines, spoken = [], threading.Event()
    monkeypatch.setattr(progress, "say", lambda line: (lines.append(line), spoken.set()))
    with progress.showing(True), progress.stage("Brief"):
        pass
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0.2)
    with progress.stage("Hidden"):
        assert not spoken.wait(0.3)
    with progress.showing(True), progress.stage("Long"):
        progress.note("half done")
        assert spoken.wait(30)
    assert len(lines) == 1 and lines[0].startswith("Long: half done, ")
