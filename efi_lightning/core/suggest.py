"""Helpful endings for messages about a name that does not exist."""

from collections.abc import Iterable, Sequence
from os.path import commonprefix

_LONGEST = 200
_DIGITS = set("0123456789")
# What other packages call a model, and how to fit it here.
_OTHER_MODELS = {
    "ols wls lm gls aov gaussian normal anova ancova regression": "Use model=linear, which is the default.",
    "glm": "Name the family: model=linear, logistic, poisson, negative_binomial or gamma.",
    "binomial bernoulli binary logit": "Use model=logistic, with trials(y, n) on the left for successes out of n.",
    "probit cloglog": "Use model=logistic model.link={}.",
    "negbin nb nbinom nbinom2 negbinomial negativebinomial glm.nb quasipoisson": "Use model=negative_binomial.",
    "student t t_family scat rlm": "Use model=robust.",
    "cumulative polr clm clmm ocat": "Use model=ordinal.",
    "categorical multinom mnlogit": "Use model=multinomial.",
    "quasibinomial betabinomial": "Use model=beta_binomial, with trials(y, n) on the left.",
    "beta_family betar betareg": "Use model=beta.",
    "zip zeroinfl zero_inflated_poisson": "Use model=poisson model.zeros=inflated.",
    "zinb zero_inflated_negbinomial": "Use model=negative_binomial model.zeros=inflated.",
    "hurdle hurdle_poisson": "Use model=poisson model.zeros=hurdle.",
    "hurdle_negbinomial": "Use model=negative_binomial model.zeros=hurdle.",
    "hurdle_gamma zigamma": "Use model=gamma model.zeros=hurdle.",
    "hurdle_lognormal": "Use model=lognormal model.zeros=hurdle.",
    "zero_inflated_beta": "Use model=beta model.zeros=hurdle.",
    "truncated_poisson": "Use model=poisson, with truncated(y, lower=1) on the left.",
    "truncated_nbinom2": "Use model=negative_binomial, with truncated(y, lower=1) on the left.",
    "tweedie": "It is not supported. For amounts that may be 0, use model=gamma model.zeros=hurdle.",
    "nbinom1 compois genpois": "It is not supported.",
    "mixed glmmtmb mixedlm lmer glmer lme lmm glmm nlme": "Add a random effect, as in y ~ x + (1 | group).",
    "weibull loglogistic exponential": "For survival times, use model=survival model.law={}.",
    "survreg aft": "Use model=survival.",
    "coxph coxme phreg": "Use model=cox.",
    "tobit censored": "Say so in the formula, as in limited(y, lower=0) ~ x.",
    "nls curve_fit": "Use model=nonlinear.",
    "meta rma rma.mv meta_analysis": "Give each study's standard error in the formula, as in measured(effect, se) ~ 1.",
    "ttest t_test welch": "Use model=two_sample.",
    "gam bam gamm nn mlp": "Write an unknown function in the formula, as in y ~ net(x) or y ~ bs(x, df=5).",
}


def other_model(name: str) -> str:
    """How to fit what another package calls `name`, as a sentence after a space, or "" for an unknown name."""
    word = name.casefold()
    return next((f" {cure.format(word)}" for names, cure in _OTHER_MODELS.items() if word in names.split()), "")


def unknown_option(group: str, option: object, known: Sequence[str]) -> str:
    """The refusal of `group=option`."""
    hint = (group == "model" and other_model(str(option))) or nearest(str(option), known)
    return f"There is no {group} called {option!r}.{hint} The choices are {', '.join(known)}."


def nearest(word: str, candidates: Iterable[str], within: bool = True) -> str:
    """Return " Did you mean 'x'?" for the candidate closest to `word`, or "" when none is close."""
    match = closest(word, candidates, within)
    return "" if match is None else f" Did you mean {match!r}?"


def closest(word: str, candidates: Iterable[str], within: bool = True) -> str | None:
    """The candidate that a slip of the hand would turn into `word`.

    With `within`, failing that, the shortest one that holds the word, or that the word begins with.
    """
    folded = {str(candidate).casefold(): str(candidate) for candidate in candidates}
    target = str(word).casefold()[:_LONGEST]
    allowed = (len(target) > 1) + (len(target) > 6) + (len(target) > 12)
    slips = {key: _slips(target, key) for key in folded if abs(len(key) - len(target)) <= allowed}
    # Two words of two letters are alike only if they have the same letters.
    matches = [
        key
        for key in sorted(slips, key=lambda key: (slips[key], -len(commonprefix([key, target]))))
        if slips[key] <= allowed and (max(len(key), len(target)) > 2 or not (set(key) ^ set(target)) - _DIGITS)
    ]
    if not matches and within and len(target) > 2:
        matches = sorted((key for key in folded if target in key or (len(key) > 2 and target.startswith(key))), key=len)
    return folded[matches[0]] if matches else None


def _slips(first: str, second: str) -> int:
    """How many letters must be added, removed, changed or swapped with a neighbour."""
    older, old = [0] * (len(second) + 1), list(range(len(second) + 1))
    for i, one in enumerate(first, 1):
        new = [i]
        for j, other in enumerate(second, 1):
            swapped = i > 1 and j > 1 and one == second[j - 2] and other == first[i - 2]
            new.append(
                min(old[j] + 1, new[-1] + 1, old[j - 1] + (one != other), older[j - 2] + 1 if swapped else i + j)
            )
        older, old = old, new
    return old[-1]


def quoted(value: object) -> str:
    """Quote a user's value for a message: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote the first few values and count the rest."""
    items = list(values)
    shown = ", ".join(map(quoted, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(number: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
