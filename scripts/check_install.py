"""Install the package in a new environment, fit the penguins and an example from an empty folder, and check them.

    .venv/bin/python scripts/check_install.py          # from a built wheel
    .venv/bin/python scripts/check_install.py --git    # from the last commit, by a git URL

Where the public data sets are absent, a simulated table with the same columns and gaps stands in.
"""

import argparse
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

ROOT = Path(__file__).resolve().parents[1]
PENGUINS = ROOT.parent / "shared" / "data" / "classic" / "penguins.csv"
FORMULA = "body_mass_g ~ flipper_length_mm + species"
FILES = ("summary.csv", "run.json", "draws.nc", "report.html", "config.yaml", "checkpoints/last.ckpt")


def penguins() -> bytes:
    if PENGUINS.exists():
        return PENGUINS.read_bytes()
    rng = np.random.default_rng(0)
    flipper, species = rng.normal(200, 14, 344), rng.choice(["Adelie", "Chinstrap", "Gentoo"], 344)
    mass = -4000 + 40 * flipper + 280 * (species == "Gentoo") + rng.normal(0, 375, 344)
    mass[[3, 271]] = np.nan
    table = pd.DataFrame({"species": species, "flipper_length_mm": flipper, "body_mass_g": mass})
    return table.to_csv(index=False).encode()


def install(scratch: Path, from_git: bool) -> Path:
    """The `bin` folder of a new environment that holds the package."""
    if from_git:
        package = f"git+{ROOT.as_uri()}"
    else:
        subprocess.run([sys.executable, "-m", "build", "--outdir", scratch / "dist", ROOT], check=True)
        package = str(next((scratch / "dist").glob("*.whl")))
    subprocess.run([ROOT / "scripts" / "setup", "--into", scratch / "venv", package], check=True)
    return scratch / "venv" / "bin"


def check_fit(programs: Path, folder: Path) -> None:
    (folder / "penguins.csv").write_bytes(penguins())
    command = [str(programs / "efi"), "fit", "data=penguins.csv", f"formula={FORMULA}"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    print(done.stderr + done.stdout)
    assert done.returncode == 0, f"efi fit exited with {done.returncode}"
    assert "2 rows" in done.stderr or "2 of 344 rows" in done.stderr, "the dropped rows were not reported"
    assert "Sampling" in done.stderr, "no progress was shown"
    assert "species[T.Gentoo]" in done.stdout, "no table was printed"

    (run,) = (folder / "outputs").iterdir()
    assert all((run / name).is_file() for name in FILES), "the run folder is not complete"
    opening = "import sys, efi_lightning as efi; assert efi.load(sys.argv[1]).trusted"
    subprocess.run([programs / "python", "-c", opening, run], cwd=folder, check=True)
    assert "flipper_length_mm" in arviz.from_netcdf(run / "draws.nc").posterior

    exact = smf.ols(FORMULA, pd.read_csv(folder / "penguins.csv")).fit()
    summary = pd.read_csv(run / "summary.csv", index_col="parameter").loc[exact.params.index]
    widths = (summary.upper - summary.lower) / (exact.conf_int()[1] - exact.conf_int()[0])
    shifts = (summary.estimate - exact.params) / exact.bse
    print(pd.DataFrame({"width / statsmodels'": widths, "shift in standard errors": shifts}).round(3))
    # At an effective sample size of 2,000 the Monte Carlo error is 2.2% of a width and 0.03 sd of a median.
    assert (widths - 1).abs().max() < 0.09 and shifts.abs().max() < 0.15, "the fit disagrees with statsmodels"


def check_example(programs: Path, folder: Path) -> None:
    """The README's first fit, as the package prints it."""
    said = subprocess.run([programs / "efi", "example", "growth"], cwd=folder, capture_output=True, text=True)
    assert said.stdout.strip() in (ROOT / "README.md").read_text(encoding="utf-8"), said.stderr
    subprocess.run([programs / "efi", *shlex.split(said.stdout)[1:]], cwd=folder, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--git", action="store_true", help="install from a git URL instead of a wheel")
    from_git = parser.parse_args().git
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "empty").mkdir()
        programs = install(scratch, from_git)
        check_fit(programs, scratch / "empty")
        check_example(programs, scratch / "empty")
    print("The installed package works.")


if __name__ == "__main__":
    main()
