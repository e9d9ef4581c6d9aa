"""Five classic experiments, each from its file to its tables by one command, beside R 4.2 with emmeans 1.8.4."""

from dataclasses import dataclass

import pandas as pd
import pytest

from efi_lightning.cli.main import execute


@dataclass
class Experiment:
    """`terms` are those of car::Anova, with F tests where it has them. `mean` and `contrast` are rows of emmeans."""

    words: list[str]
    terms: dict[str, float]
    mean: tuple[str, float, float, float]
    contrast: tuple[str, float, float, float]


EXPERIMENTS = {
    # lm(len ~ supp*factor(dose)); confint(pairs(emmeans(m, ~ dose | supp)), by = NULL, adjust = "mvt")
    "ToothGrowth": Experiment(
        ["formula=len ~ supp*C(dose)", "means=dose | supp"],
        {"supp": 0.00023, "supp:C(dose)": 0.02186},
        ("dose[1] | supp[VC]", 16.77, 14.47, 19.07),
        ("dose[2] - dose[1] | supp[OJ]", 3.36, -1.004, 7.724),
    ),
    # lmer(yield ~ factor(N)*factor(P)*factor(K) + (1 | block)); confint(pairs(emmeans(m, ~ N)))
    "npk": Experiment(
        ["formula=yield ~ C(N)*C(P)*C(K) + (1 | block)", "means=N"],
        {"C(N)": 0.0044, "C(P)": 0.4749, "C(K)": 0.0288, "C(N):C(P):C(K)": 0.5252},
        ("N[1]", 57.68, 52.8, 62.5),
        ("N[1] - N[0]", 5.617, 2.121, 9.112),
    ),
    # lmer(angle ~ recipe*factor(temperature) + (1 | recipe:replicate)); confint(pairs(emmeans(m, ~ temperature)))
    "cake": Experiment(
        ["formula=angle ~ recipe*C(temperature) + (1 | recipe:replicate)", "means=temperature"],
        {"recipe": 0.78, "recipe:C(temperature)": 0.44},
        ("temperature[215]", 35.84, 33.5, 38.2),
        ("temperature[205] - temperature[175]", 4.2, 1.457, 6.944),
    ),
    # lmer(weight ~ Time*factor(Diet) + (Time | Chick)); confint(pairs(emmeans(m, ~ Diet, at = list(Time = 21))))
    "ChickWeight": Experiment(
        ["formula=weight ~ Time*C(Diet) + (Time | Chick)", "means=Diet | Time=21"],
        {"Time:C(Diet)": 0.0021},
        ("Diet[3] | Time[21]", 258.1, 220.4, 295.9),
        ("Diet[3] - Diet[1] | Time[21]", 92.65, 31.06, 154.24),
    ),
    # glmer(TICKS ~ factor(YEAR) + (1 | BROOD), family = poisson); confint(pairs(regrid(emmeans(m, ~ YEAR))))
    "grouseticks": Experiment(
        ["formula=TICKS ~ C(YEAR) + (1 | BROOD)", "model=poisson", "means=YEAR"],
        {},
        ("YEAR[96]", 5.454, 3.652, 8.145),
        ("YEAR[96] - YEAR[95]", 4.033, None, None),
    ),
}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_one_command_agrees_with_r(name, shared_data, tmp_path):
    experiment, data = EXPERIMENTS[name], shared_data / "designs" / f"{name}.csv"
    assert execute(["fit", f"data={data}", *experiment.words, "method=exact", f"output={tmp_path}", "quiet=true"]) == 0
    terms, means, contrasts = (
        pd.read_csv(tmp_path / f"{each}.csv", index_col=0) for each in ("terms", "means", "contrasts")
    )
    for term, p_value in experiment.terms.items():
        # Four Monte Carlo errors of 8,000 effective draws.
        assert terms.p_value[term] == pytest.approx(p_value, abs=4 * (2 * p_value / 8000) ** 0.5)
    for table, (row, estimate, lower, upper) in ((means, experiment.mean), (contrasts, experiment.contrast)):
        assert table.estimate[row] == pytest.approx(estimate, abs=0.15 * table.sd[row])
        if lower is not None:
            assert table.upper[row] - table.lower[row] == pytest.approx(upper - lower, rel=0.1)
        assert row in (tmp_path / "report.html").read_text()
