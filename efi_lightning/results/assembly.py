"""Making a `Fit`: the engine's draws, joined to the data and the model that they came from."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from efi_lightning.checks.doubts import doubts
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.residuals import scoring_noise
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from efi_lightning.results import findings, forecast, hypotheses, prediction, quantities, requested, simulated, terms
from efi_lightning.results.closed_form import ClosedForm
from efi_lightning.results.curve import fitted_curve
from efi_lightning.results.fingerprint import Fingerprint
from efi_lightning.results.law import Law, Theta
from efi_lightning.results.provenance import Provenance
from efi_lightning.results.record import FitRecord
from efi_lightning.results.scatter import Scatter
from efi_lightning.results.serving import model_of, prepared_again, served_model
from efi_lightning.results.typical import typical_draw

Kind = TypeVar("Kind", bound=FitRecord)

_PICTURE_DRAWS = 2000


def assemble(
    kind: type[Kind], outcome: Outcome, prepared: Prepared, model: Model, config: Mapping[str, Any], command: str | None
) -> Kind:
    served, design = adapted(model, prepared.design), prepared.design
    fit = kind(
        parameters=tuple(outcome.names),
        method=outcome.method,
        reasons=list(outcome.reasons),
        warnings=[*prepared.warnings, *outcome.warnings],
        notices=list(dict.fromkeys([*prepared.notices, *served.notices(design), *outcome.notices])),
        sampling_seconds=outcome.sampling_seconds,
        details=dict(outcome.details),
        config=copy.deepcopy(dict(config)),
        provenance=Provenance.of(prepared, command),
        frame=prepared.frame,
        law=Law.of(outcome, config.get("derive")),
        encoding=prepared.encoder.to_json(),
        noise=outcome.noise,
        inverse=outcome.inverse,
        findings=findings.Findings(),
        model=model,
    )
    if outcome.imputed is not None and len(outcome.imputed):
        unlabelled = prepared.frame.index[design[0].y[:, 0].numpy() < 0].to_flat_index()
        fit.imputed = prediction.label_table(outcome.imputed, design[0].levels, unlabelled)
    if not fit.law.usable:
        if fit.trusted:
            fit.reasons.append("Sampling gave no draws, or draws that are not finite.")
        return fit
    _judge_quantities(fit, len(prepared.warnings))
    fit.law.closed_form = None if fit.inverse else _closed_form(fit, model, design)
    fit.warnings += _ask_model(fit, prepared, served)
    fit.found.pictures += outcome.pictures
    tests = served.tests(design, {name: fit.values[name].ravel() for name in fit.parameters})
    fit.tests = {name: max(float(p_value), fit.resolution) for name, p_value in tests.items()}
    _answer_tests(fit)
    with _optional(fit, "The fitted curve"):
        if prediction.has_rows_apart(served):
            _draw_curve(fit, prepared, model, served)
    if design[0].timeline is not None:
        with _optional(fit, "The plots of the series"):
            _draw_series(fit, prepared, served)
    with _optional(fit, "The tests of terms"):
        terms.table(fit)
    with _optional(fit, "The interaction plot"):
        fit.found.interaction = requested.interaction(fit)
    if fit.settings.means is not None:
        with _optional(fit, "The marginal means"):
            fit.found.means = requested.mean_tables(fit, fit.settings.means)
    return fit


def refit(fit: Kind, data: Any, read: Mapping[str, Any] | None) -> Kind:
    """Another table's fit, from the learnt inverse of this one."""
    model = model_of(fit) if fit.model is not None or simulated.needs_model(fit) else None
    other, slips = simulated.refit(fit, data, read, model)
    _judge_quantities(other, slips)
    _answer_tests(other)
    return other


def _answer_tests(fit: FitRecord) -> None:
    fit.tests |= {test.hypothesis: test.p_value for test in hypotheses.requested(fit)}
    for request in fit.settings.test or ():
        for hypothesis in hypotheses.parse(request, fit.parameters, fit.law.derived):
            draws = fit.law.evaluate(hypothesis.tree).draws
            problem = quantities.undefined(hypothesis.expression, draws)
            if problem := problem or hypotheses.at_limit(hypothesis, fit.law, fit.found.limits):
                fit.warnings.append(problem)


def _draw_curve(fit: FitRecord, prepared: Prepared, model: Model, served: Model) -> None:
    if fit.settings.own_model:
        fit.fingerprint = Fingerprint.of(model, prepared, fit.law)
    sample = fit.law.sample(min(_PICTURE_DRAWS, fit.law.size))
    bands = partial(prediction.predict_rows, served, sample=sample, kind="mean", level=fit.level)
    if not any(picture.name == "curve" for picture in fit.found.pictures):
        fit.curve = fitted_curve(prepared, bands)


def _draw_series(fit: FitRecord, prepared: Prepared, served: Model) -> None:
    bands = partial(
        prediction.predict_rows, served, sample=fit.law.sample(_PICTURE_DRAWS), kind="observation", level=fit.level
    )
    fit.found.pictures += forecast.forecast(prepared, bands, fit.level)
    if fit.residual_table is not None:
        fit.found.pictures += forecast.autocorrelation(prepared.design[0], fit.residual_table, fit.level)


def recover(fit: FitRecord) -> None:
    """Give a run of an earlier release what it was saved without, as far as its rows and its model allow."""
    try:
        prepared = prepared_again(fit, "The answers")
        if list(prepared.design[0].names) != fit.encoding["names"]:
            return
        model, served = model_of(fit), served_model(fit, None, prepared.design)
    except InputError:
        return
    fit.law.closed_form = _closed_form(fit, model, prepared.design)
    if fit.findings is None:
        _ask_model(fit, prepared, served)
        fit.renumbered = True
    elif "aic" not in fit.found.statistics:
        with _optional(fit, "The statistics"):
            fit.found.statistics = _statistics(served, prepared.design, typical_draw(fit.law, served, prepared.design))


def _closed_form(fit: FitRecord, model: Model, design: Design) -> ClosedForm | None:
    """Only if the draws have that law: those of a poor run must not borrow its p-values."""
    if type(model) is not Linear or fit.settings.bounds or fit.law.at_edge.any() or not fit.least_ess > 0:
        return None
    form = ClosedForm.of(design[0], model.sigma)
    return form if form is not None and form.agrees(fit.law.near, fit.least_ess) else None


def _statistics(model: Model, design: Design, theta: Theta) -> dict[str, float]:
    return {name: float(value) for name, value in model.statistics(design, theta).items()}


def _judge_quantities(fit: FitRecord, slips: int) -> None:
    """An empty row misleads nobody, but a row of poor numbers would, so only that costs the fit its trust."""
    trusted, ratios = fit.trusted, []
    for name in fit.law.derived:
        draws, crossing = fit.law.quantities[name]
        if problem := quantities.undefined(name, draws):
            fit.warnings.append(problem)
            continue
        if problem := quantities.open_ratio(name, crossing, fit.level):
            fit.warnings.append(problem)
            ratios.append(name)
        if trusted and (problem := quantities.poorly_mixed(name, fit.description.loc[name], fit.least_ess)):
            fit.reasons.append(problem)
    if problem := quantities.open_ends(fit.description.drop(ratios), fit.level):
        fit.warnings.insert(slips, problem)  # Only the slips in reading the table matter more.
    if fit.trusted and (problem := quantities.thin_tails(fit.level, fit.least_ess)):
        fit.warnings.append(problem)


def _ask_model(fit: FitRecord, prepared: Prepared, model: Model) -> list[str]:
    """Fill in the findings and the residuals. Returns the doubts about the model."""
    design, law, warnings = prepared.design, fit.law, []
    found = fit.findings = findings.Findings(
        terms={term: list(names) for term, names in model.term_parameters(design).items() if names},
        ratios=model.ratios(design),
        references=dict(prepared.encoder.references),
        limits=findings.limits(fit.parameters, model, design, fit.settings.bounds),
    )
    found.curves = findings.curves(design[0], law.unlisted)
    found.untested = findings.untested(fit.parameters, found.terms, found.limits)
    with _optional(fit, "The model's plots"):
        found.pictures = model.pictures(design, law.sample(min(_PICTURE_DRAWS, law.size)).theta, fit.level)
    # Residuals are given each group's own effects, which a learnt inverse does not draw.
    if not prediction.has_rows_apart(model) or (fit.inverse and design[0].groups):
        return []
    theta = None
    with _optional(fit, "The residuals"):
        theta = typical_draw(law, model, design)
        if (residuals := model.residuals(design, theta, scoring_noise())) is not None:
            fit.residual_table = pd.DataFrame(residuals._asdict(), index=prepared.frame.index)
            doubted = doubts(model, prepared, theta, residuals)
            warnings += doubted.warnings
            counts = design[0].frequencies
            found.scatter = Scatter.of(residuals, doubted.rows, None if counts is None else counts.numpy())
    with _optional(fit, "The statistics"):
        found.statistics = _statistics(model, design, theta or typical_draw(law, model, design))
    return warnings


@contextmanager
def _optional(fit: FitRecord, part: str) -> Iterator[None]:
    """A user's equation may fail on new rows or new values, which must not cost them the draws."""
    try:
        yield
    except Exception as error:
        fit.notices.append(f"{part} could not be worked out ({type(error).__name__}: {error}).")
