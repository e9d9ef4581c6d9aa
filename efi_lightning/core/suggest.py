"""Helpful endings for messages about a name that does not exist."""

from collections.abc import Iterable, Sequence
from os.path import commonprefix

_LONGEST = 200
_DIGITS = set("0123456789")
# What other packages call a model, and how to fit it here.
_OTHER_MODELS = {
    "ols wls lm gls aov gaussian normal anova ancova regression": "Use model=linear, which is the default.",
    "glm": "Name the family: model=linear, logistic, poisson or negative_binomial.",
    "binomial bernoulli binary logit": "Use model=logistic, with trials(y, n) on the left for successes out of n.",
    "probit cloglog": "Use model=logistic model.link={}.",
    "negbin nb nbinom nbinom2 negbinomial negativebinomial glm.nb quasipoisson": "Use model=negative_binomial.",
    "student t t_family scat rlm": "Use model=robust.",
    "cumulative polr clm clmm ocat": "Use model=ordinal.",
    "categorical multinom mnlogit": "Use model=multinomial.",
    "quasibinomial betabinomial beta_binomial": "It is not supported. For overdispersed trials, use model=logistic "
    "with a random effect that has a group for each row.",
    "beta beta_family betar": "It is not supported. For a share between 0 and 1, fit logit(y) ~ x.",
    "zip zinb zero_inflated_poisson zero_inflated_negbinomial hurdle hurdle_poisson": "Zero inflation and hurdles are "
    "not supported.",
    "nbinom1 tweedie compois genpois truncated_poisson truncated_nbinom2": "It is not supported.",
    "mixed glmmtmb mixedlm lmer glmer lme lmm glmm nlme": "Add a random effect, as in y ~ x + (1 | group).",
    "weibull lognormal loglogistic exponential": "For survival times, use model=survival model.law={}.",
    "cox coxph survreg aft": "Survival times take model=survival, which is parametric: there is no Cox model.",
    "tobit censored": "Say so in the formula, as in limited(y, lower=0) ~ x.",
    "nls curve_fit": "Use model=nonlinear.",
    "gamma": "For a positive, skewed response, fit log(y) ~ x, or use model=survival.",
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
