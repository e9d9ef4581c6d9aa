import numpy as np
import pandas as pd
import pytest
import torch

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

DOSES = np.array([0, 0.1, 0.5, 1, 2, 9])
TABLE = pd.DataFrame({"dose": DOSES, "shifted": DOSES + 3, "other": DOSES[::-1], "y": 1.0})
# Each is 1 / (1 + (dose/e)^b).
SPELLINGS = [
    "1/(1 + (dose/e)^b)",
    "1/(1 + exp(b*log(dose/e)))",
    "1/(1 + exp(b*(log(dose) - log(e))))",
    "1 - 1/(1 + (e/dose)^b)",
    "(e/dose)^b/(1 + (e/dose)^b)",
    "1 - 1/(1 + 10^((log10(e) - log10(dose))*b))",
    "1 - dose^b/(e^b + dose^b)",
    "1/(1 + pow(e, -b)/dose^-b)",
    "plogis(-b*log(dose/e))",
    "exp(b*ln(e/dose))/(1 + exp(b*ln(e/dose)))",
    "(1 + tanh(-b*log(dose/e, 2)*log(2)/2))/2",
    "1/(1 + sqrt(dose/e)^(2*b))",
    "1/(1 + exp(b*(log(shifted - 3) - log(e))))",
    "ifelse(dose > 0, 1/(1 + exp(b*log(dose/e))), b > 0)",
]


def mean_of(right, names):
    (equation,) = prepare(f"y ~ {right}", TABLE, Reading("expression")).design
    columns = dict(zip(equation.names, equation.x.T, strict=True))
    return lambda theta: equation.mean(columns | dict(zip(names, theta, strict=True)))


def derivatives(function, theta):
    theta = torch.tensor(theta, dtype=torch.float64)
    slopes = torch.func.jacrev(function)
    return function(theta), slopes(theta), torch.func.jacfwd(function)(theta), torch.func.jacrev(slopes)(theta)


@pytest.mark.parametrize("b", [1.3, 0.01, -0.7])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_has_the_limit_and_its_derivatives(spelling, b):
    def expected(theta):
        low, high, e, slope = theta
        share = torch.cat([torch.tensor([float(b > 0)]), 1 / (1 + (torch.tensor(DOSES[1:]) / e) ** slope)])
        return low + (high - low) * share

    mean = mean_of(f"low + (high - low)*({spelling})", ("low", "high", "e", "b"))
    for found, right in zip(*(derivatives(f, [8, 99, 0.7, b]) for f in (mean, expected)), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        ("a/(1 + b/dose)", 0),
        ("a + b*dose*log(dose)", 2),
        ("a + b*exp(-1/dose^a)", 2),
        ("b + a*exp(-(log(dose) - a)^2)/dose", 3),
        ("a*pnorm(-b*log(dose))", 2),
        ("(a + b*dose^-a)/(1 + dose^-a)", 3),
        ("a*exp(-exp(b*log(dose)))", 2),
        ("min(a, b/dose)", 2),
        ("a + sqrt(b*dose + a*dose^2)", 2),
        ("b + a/(1 + (dose/a + (shifted - 3)/b)^-b)", 3),
        ("a/(1 + dose^b + (other/a)^b)", 2 / (1 + 4.5**3)),
        ("(dose^a - 1)/a + b", 2.5),
    ],
)
def test_other_curves(right, limit):
    results = derivatives(mean_of(right, "ab"), [2, 3])
    assert results[0][0].item() == pytest.approx(limit)
    assert all(result.isfinite().all() for result in results)


def test_parameters_with_no_limit_give_no_number():
    assert not mean_of("a*dose^b", "ab")(torch.tensor([2.0, -1.0]))[0].isfinite()


@pytest.mark.parametrize(
    "right",
    [
        "a + b*log(dose)",
        "a + b/dose",
        "a*log(dose/b)",
        "a*sin(b/dose)",
        "dose/(a*dose + b*(shifted - 3))",
        "a*log(dose - 1)",
    ],
)
def test_a_mean_with_no_limit_is_refused_by_its_row(right):
    with pytest.raises(InputError, match="not finite in row 0 .*no finite limit"):
        mean_of(right, "ab")


def test_a_zero_among_new_rows_only(encode):
    new = encode(prepare("y ~ a/(1 + exp(b*log(dose)))", TABLE[1:], Reading("expression")), {"dose": [0, 1]})
    assert new.mean({"dose": new.x[:, 0], "a": torch.tensor(4.0), "b": torch.tensor(1.0)}).tolist() == [4, 2]
