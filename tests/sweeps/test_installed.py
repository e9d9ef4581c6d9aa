import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.specifiers import SpecifierSet

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_cluster_config_is_found_where_the_wheel_puts_it(tmp_path):
    wheel = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]
    for source, target in ({name: name for name in wheel["packages"]} | wheel["force-include"]).items():
        shutil.copytree(ROOT / source, tmp_path / "site" / target)
    words = ["fit", "hydra/launcher=slurm_gpu", "--cfg", "hydra", "--package", "hydra.launcher"]
    done = subprocess.run([sys.executable, "-m", "efi_lightning", *words], cwd="site", capture_output=True, text=True)
    assert "SlurmLauncher" in done.stdout and "max_num_timeout: 20" in done.stdout


def test_a_python_that_hydra_fails_on_cannot_install_the_package():
    assert list(SpecifierSet(PROJECT["project"]["requires-python"]).filter(["3.11", "3.13", "3.14"])) == [
        "3.11",
        "3.13",
    ]
