"""Every model, through the LightningModule and by the exact method, against references from outside the package."""

import numpy as np
import pytest

import efi_lightning as efi
from tests.references import cases, public
from tests.references.compare import assert_agrees


@pytest.mark.parametrize("make", cases.CONTINUOUS)
def test_the_engine_gives_the_fiducial_intervals(make):
    case = make(np.random.default_rng(1))
    # The g-and-k law mixes slowly, and many short chains cost less than an R-hat of 1.01.
    fit = case.fit(method="efi", **({"chains": 64, "iterations": 2500} if make is cases.g_and_k else {}))
    assert fit.method == "efi"
    assert_agrees(fit, case.reference())


@pytest.mark.parametrize("make", [*cases.CONTINUOUS, cases.box])
def test_the_exact_method_gives_the_fiducial_intervals(make):
    case = make(np.random.default_rng(2))
    fit = case.fit(method="exact", ess=4000)
    assert fit.method == "exact"
    assert_agrees(fit, case.reference(), bias=0.01)


def test_the_shift_from_a_finite_lambda_is_undone():
    """Left alone, it would move σ by 0.35 √300 / 20 = 0.3 standard deviations."""
    case = cases.nonlinear(np.random.default_rng(1), rows=300)
    assert_agrees(case.fit(method="efi", lam=20), case.reference())


@pytest.mark.parametrize("make", cases.CLASSIFIERS)
def test_classifiers_agree_with_wald_on_many_rows(make):
    case = make(np.random.default_rng(3))
    assert_agrees(case.fit(method="efi", ess=3000), case.reference(), bias=0.04)


@pytest.mark.parametrize("shape", [{"rows": 15}, {"rows": 500, "columns": 10}, {"rows": 5000}, {"sigma": 1.0}], ids=str)
def test_linear_fits_of_any_size(shape):
    case = cases.linear(np.random.default_rng(4), **shape)
    assert_agrees(case.fit(method="efi"), case.reference())


@pytest.mark.parametrize("units", [{"scale": 1e-8}, {"scale": 1e8}, {"shift": 1e9}], ids=str)
def test_extreme_units(units):
    case = public.in_units(**units)
    assert_agrees(case.fit(method="efi"), case.reference())


@pytest.mark.parametrize("make", [public.penguins, public.hills, public.jobs])
def test_public_tables(shared_data, make):
    case = make(shared_data)
    assert_agrees(case.fit(method="efi"), case.reference())


@pytest.mark.parametrize("name", ["Norris", "Pontius", "NoInt1", "Longley", "Wampler3", "Wampler5"])
def test_nist_linear(shared_data, name):
    case = public.nist_linear(shared_data, name)
    assert_agrees(case.fit(), case.reference())


@pytest.mark.parametrize(("name", "cause"), [("Filip", "collinear"), ("Wampler1", "perfect"), ("Wampler2", "perfect")])
def test_nist_linear_refusals(shared_data, name, cause):
    with pytest.raises(efi.InputError, match=cause):
        public.nist_linear(shared_data, name).fit()


@pytest.mark.parametrize("sigma", [None, 11.0])
def test_puromycin_with_no_start(shared_data, sigma):
    case = public.puromycin(shared_data, sigma)
    assert_agrees(case.fit(), case.reference())


def test_student_t_errors_discount_the_wrong_row_of_hills(shared_data):
    case = public.hills(shared_data, robust=True)
    assert_agrees(case.fit(), case.reference())
    assert "decide the fit: row 17" in public.hills(shared_data).fit(method="exact").warnings[0]
