"""The docs' examples run, in order, in a folder that holds the public tables."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from efi_lightning.cli.main import UNTRUSTED, execute

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The commands of the other pages need a cluster, hours, or files that stand for the reader's own.
WITH_COMMANDS = {"README.md", "tutorial.md", "models.md", "own-model.md", "curves.md", "survival.md"}
WITH_COMMANDS |= {"extending.md", "lightning.md"}


def examples(page):
    blocks = re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.S | re.M)
    return [(language, code) for language, code in blocks if language == "python" or page.name in WITH_COMMANDS]


@pytest.fixture
def no_client_left():
    yield
    if "wandb" in sys.modules:
        sys.modules["wandb"].teardown()


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, shared_data, tmp_path, monkeypatch, no_client_left, brief_learning):
    others = [shared_data / "groups" / "sleepstudy.csv", shared_data / "designs" / "ToothGrowth.csv"]
    for table in [*(shared_data / "classic").glob("*.csv"), *others]:
        shutil.copy(table, tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in ("MODE", "CONFIG_DIR", "CACHE_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", "offline" if name == "MODE" else str(tmp_path / "client"))
    names = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            if file := re.match(r"# (\w+\.py)\n", code):
                Path(file[1]).write_text(code, encoding="utf-8")
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *words = shlex.split(line, comments=True)
            assert program == "efi", line
            if "experiment=paper/" in line:  # Its minutes are cut to a second, which is too short to be trusted.
                assert execute([*words, "schedule.burn_in=25", "iterations=100"]) == UNTRUSTED, line
            else:
                assert execute(words) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
