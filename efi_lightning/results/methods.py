"""What was done, in the words of a paper's methods section."""

import re

from efi_lightning.core.suggest import counted
from efi_lightning.core.wording import fixed, percent
from efi_lightning.results import simulated
from efi_lightning.results.display import has_groups, model_name, term_cells
from efi_lightning.results.record import FitRecord

CITATION = (
    "Liang, F., Kim, S. and Sun, Y. Extended Fiducial Inference: Toward an Automated Process of Statistical "
    "Inference. Journal of the Royal Statistical Society, Series B. arXiv:2407.21622."
)
# Any other model is called by the words of its class's name.
_MODELS = {
    "Linear": "linear regression",
    "Nonlinear": "nonlinear regression",
    "Robust": "robust linear regression",
    "Logistic": "logistic regression",
    "Multinomial": "multinomial logistic regression",
    "Ordinal": "ordinal regression",
    "Poisson": "Poisson regression",
    "NegativeBinomial": "negative binomial regression",
    "Gamma": "gamma regression",
    "Lognormal": "lognormal regression",
    "Beta": "beta regression",
    "BetaBinomial": "beta-binomial regression",
    "Cox": "Cox proportional hazards regression",
    "Survival": "parametric survival regression",
    "TwoSample": "two-sample comparison with unequal variances",
}
_OPTIONS = {
    "link": "the {} link",
    "law": "{} survival times",
    "df": "Student t errors on {} degrees of freedom",
    "sigma": "a known error standard deviation of {}",
    "ridge": "a ridge penalty of {}",
}
_KNOWN_ERROR, _RANGE = re.compile(r"\bmeasured\s*\("), re.compile(r"\b(censored|Surv|between|limited|rounded)\s*\(")
_SOFTWARE = {"efi-lightning": "EFI Lightning", "python": "Python", "torch": "PyTorch", "lightning": "Lightning"}


def model_words(fit: FitRecord) -> str:
    """Such as `linear regression`."""
    name = model_name(fit)
    left, _, right = fit.settings.formula.partition("~")
    if "networks" in fit.details:
        kind = {"Treatment": "model of treatment effects", "Logistic": "logistic regression"}.get(name, "regression")
        return f"neural network {kind}"
    if fit.settings.own_model:
        return f"custom model ({name})"
    words = _MODELS.get(name, " ".join(re.findall("[A-Z][^A-Z]*", name)).lower() + " model")
    if name == "Linear" and _KNOWN_ERROR.search(left):
        words = "random-effects meta-" + ("regression" if fit.encoder.predictors else "analysis")
    elif name not in ("Survival", "Cox") and _RANGE.search(left):
        words = f"censored {words}"
    words = {"inflated": "zero-inflated ", "hurdle": "hurdle "}.get(str(fit.settings.model.get("zeros")), "") + words
    parts = ["random effects"] * has_groups(fit)
    serial = fit.encoder.parsed.serial
    errors = {"ar": f"autoregressive errors of order {serial.order}", "unstructured": "an unstructured covariance"}
    parts += [errors[serial.kind]] if serial.kind else []
    parts += ["penalised smooths"] * bool(fit.found.curves)
    if (side := fit.encoder.parsed.left).window:
        parts.append("late entry" if side.late else "a truncated response")
    parts += ["Efron's rule for ties"] * (name == "Cox")
    parts += ["errors in a predictor"] * bool(_KNOWN_ERROR.search(right))
    return " with ".join([words, " and ".join(parts)]) if parts else words


def paragraph(fit: FitRecord) -> str:
    return " ".join(filter(None, [*_model(fit), *_inference(fit)]))


def _model(fit: FitRecord) -> list[str]:
    settings, rows = fit.settings, fit.provenance
    words = model_words(fit)
    options = [
        text.format(settings.model[key])
        for key, text in _OPTIONS.items()
        if settings.model.get(key) and not settings.own_model
    ]
    options += [f"frequencies from the column {settings.frequencies}"] if settings.frequencies else []
    options += [f"precision weights from the column {settings.weights}"] if settings.weights else []
    using = f", using {' and '.join(options)}".replace("weibull", "Weibull") if options else ""
    limits = [
        f"{name} was limited to values {'of at least' if side == 0 else 'of at most'} {end:g}."
        for name, ends in (settings.bounds or {}).items()
        for side, end in enumerate(ends)
        if end is not None
    ]
    return [
        f"We fitted {'an' if words[0] in 'aeiou' else 'a'} {words}, {settings.formula}, to "
        f"{counted(rows.observations or rows.rows_used, 'observation')}{using}.",
        "The networks' weights had normal priors, whose variances were estimated from the data, and the intervals were "
        "checked on held-out rows." * ("networks" in fit.details),
        f"Only rows with {settings.subset} were used." if settings.subset else "",
        f"We left out {counted(rows.rows_dropped, 'row')} with missing values." if rows.rows_dropped else "",
        *(f"The parameter {limit}" for limit in limits),
        *(f"The parameter {name} was held at {value:.15g}." for name, value in (settings.fixed or {}).items()),
    ]


def _inference(fit: FitRecord) -> list[str]:
    versions = fit.provenance.versions
    product, *others = (f"{name} {versions.get(package, '')}".strip() for package, name in _SOFTWARE.items())
    sampler = (
        "Markov chain Monte Carlo (MCMC) over the model's noise"
        if fit.method == "efi"
        else "matching the least-squares estimate of the response's lags on simulated series"
        if fit.details.get("sampler") == "matching"
        else "sampling the fiducial density directly"
    )
    return [
        f"Inference was by extended fiducial inference (Liang, Kim and Sun) in {product} ({', '.join(others)}).",
        simulated.method_words(fit)
        if fit.method == "simulation"
        else f"We obtained {fit.law.size:,} draws by {sampler}; the smallest effective sample size was "
        f"{fixed(fit.least_ess, 0)} and the largest R-hat {fixed(fit.description['r_hat'].max(), 3)}.",
        "" if fit.trusted else "The draws did not pass the software's checks.",
        f"Estimates are medians of the draws, and {percent(fit.level)} confidence intervals are their equal-tailed "
        "quantiles. Two-sided p-values are twice the smaller share of draws on either side of the null value.",
        "Small ones were extrapolated, from the likelihood ratio or from a t law fitted to the draws."
        * (fit.method != "simulation")
        if fit.law.closed_form is None
        else "Small ones, and those of joint tests, are those of the exact t and F laws.",
        *_comparisons(fit),
    ]


def _comparisons(fit: FitRecord) -> list[str]:
    terms, means = term_cells(fit), fit.found.means
    lines = []
    if terms is not None:
        kind = " (type II)" * ("type II" in terms.header[0])
        lines.append(f"Each term was tested{kind} by the Mahalanobis distance of its effects from zero.")
    if means is not None:
        lines += [f"We estimated marginal means for {fit.settings.means}.", means.description]
        if means.contrasts is not None and (count := len(means.contrasts["index"])) > 1:
            lines.append(f"Intervals and p-values for their {count} pairwise differences hold simultaneously.")
    return lines
