"""The terms of brms, glmmTMB, lme4, metafor, mgcv, nlme and survival, each answered with its spelling here."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax

_SMOOTH = "Write s({0}) for a penalised smooth, or ns({0}, df=4) for a natural spline."
_GROUPS = "For rows that share a group, write the random effect (1 | {0})."
_NO = "It is not supported."
_DEPENDENT = "That correlation is not supported. There are ar(time | subject) and unstructured(visit | subject)."
# {0}, {1} and so on are the call's arguments.
_CALLS = {
    **dict.fromkeys(("cr", "cc", "rcs", "pspline", "gp", "lo", "nsk"), _SMOOTH),
    **dict.fromkeys(("te", "ti", "t2"), "Write bs({0}, df=4)*bs({1}, df=4) for a surface, or net({0}, {1})."),
    **dict.fromkeys(("Error", "cluster", "frailty", "frailty.gaussian", "frailty.gamma"), _GROUPS),
    **dict.fromkeys(("us", "pdSymm", "pdLogChol"), "Write ({0})."),
    **dict.fromkeys(("arma", "ma", "toep", "cs", "cosy", "corARMA", "corCompSymm", "gau", "mat"), _DEPENDENT),
    "shift": "Write lag({0}).",
    "diff": "Write I({0} - lag({0})).",
    "lead": f"{_NO} Add those values to the table as a column.",
    **dict.fromkeys(("tt", "ridge", "mm", "mmc", "mi", "rr", "homdiag", "car", "sar"), _NO),
    **dict.fromkeys(("varIdent", "varExp"), "Give the noise a formula, as in y ~ x; sigma ~ group."),
    "varPower": "Give the noise a formula, as in y ~ x; sigma ~ log(x).",
    "me": "Write measured({0}, {1}).",
    "mo": "Monotonic effects are not supported. Write C({0}) for a coefficient for each level.",
    "gr": "Write {0} alone.",
    "interaction": "Write {0}:{1}.",
    "dummy": "Write I({0} == {1}).",
    "cut": "Write a condition for each step, as in I({0} > 3), or bs({0}, df=5) for a spline.",
    "mvbind": "Write {0} + {1} ~ 1, with model=multivariate_normal.",
    **dict.fromkeys(("bf", "brmsformula"), "Write its formulas without it, with ; between them: y ~ x; sigma ~ x."),
}
# Correlated errors, by their name here.
_ERRORS = {
    **dict.fromkeys(("ar1", "ou", "corAR1", "corCAR1", "corExp"), "ar"),
    **dict.fromkeys(("unstr", "corSymm"), "unstructured"),
}
# The self-starting curves of R's stats and nlme.
_CURVES = {
    "SSlogis": "{1}/(1 + exp(({2} - {0})/{3}))",
    "SSfpl": "{1} + ({2} - {1})/(1 + exp(({3} - {0})/{4}))",
    "SSmicmen": "{1}*{0}/({2} + {0})",
    "SSasymp": "{1} + ({2} - {1})*exp(-exp({3})*{0})",
    "SSasympOff": "{1}*(1 - exp(-exp({2})*({0} - {3})))",
    "SSasympOrig": "{1}*(1 - exp(-exp({2})*{0}))",
    "SSgompertz": "{1}*exp(-{2}*{3}^{0})",
    "SSweibull": "{1} - {2}*exp(-exp({3})*{0}^{4})",
    "SSbiexp": "{1}*exp(-exp({2})*{0}) + {3}*exp(-exp({4})*{0})",
    "SSfol": "{0}*exp({2} + {3} - {4})*(exp(-exp({2})*{1}) - exp(-exp({3})*{1}))/(exp({3}) - exp({2}))",
}
# What brms puts after a bar on the left. {y} is the response.
_ADDITIONS = {
    "se": "Write measured({y}, {0}) on the left. Its sigma is the spread between rows beyond those errors.",
    "mi": "Write measured({y}, {0}) on the left.",
    "trials": "Write trials({y}, {0}) on the left, with model=logistic.",
    "cens": 'Where 1 or "right" marks a censored row, write censored({y}, {0} == 0) or censored({y}, {0} == "none") '
    "on the left. For left or interval censoring, write between(low, high).",
    "weights": "Leave it out, and set frequencies={0} if it counts equal rows, or weights={0} if it is a precision.",
    "rate": "Leave it out, and add offset(log({0})) on the right.",
    "subset": "Leave it out, and set subset={0}.",
    **dict.fromkeys(("thres", "dec", "vint", "vreal", "index"), _NO),
    "trunc": "Write truncated({y}, {ends}) on the left.",
}
# What stands on the left of a later formula.
_LAW_PARAMETERS = {
    **dict.fromkeys(("zi", "ziformula"), "Write zero ~ ..., with model.zeros=inflated."),
    "hu": "Write zero ~ ..., with model.zeros=hurdle.",
    "zoi": "Extra ones are not supported. For zeros, write zero ~ ..., with model=beta model.zeros=hurdle.",
    "dispformula": "Write sigma ~ ..., or shape ~ ... or precision ~ ..., whichever the model has.",
}
# What is no call. {0}, {1} and so on are the pattern's groups.
_SHAPES = {
    r"\(([^()|]+)\|\s*(?P<tag>\w+)\s*\|([^()|]+)\)": "Effects that are correlated across formulas are not supported. "
    "Write ({0} | {2}).",
    r"~\s*(1\s*\|[^;~,]+)": "Write it in brackets after the other terms, as in y ~ x + ({0}).",
    r"[^\W\d][\w.]*\$([\w.]+)": "Write {0} alone: every name is a column of the table.",
    r"[^\W\d][\w.]*::([\w.]+)": "Write {0} alone, without its package.",
    r"(?<![\w.])0\s*\+\s*(?P<tag>Intercept)\b(?!\s*[*:/^(])": "Write 1 in its place. The intercept is not centred.",
}


@dataclass(frozen=True)
class _Call:
    text: str
    name: str
    values: list[str]
    keywords: dict[str, str]

    def fill(self, template: str, **more: str) -> str:
        return template.format(*self.values, *["..."] * 5, **more)


def refuse_other_dialects(formula: str, columns: Collection[str]) -> None:
    """The message gives the user's own names, so that it can be pasted."""
    for part in syntax.split(formula, ";"):
        left, *right = map(str.strip, syntax.split(part, "~"))
        alone = len(re.findall(rf"\b{re.escape(left)}\b", formula)) == 1 and left not in columns
        if right and (cure := _left(left) or (alone and _LAW_PARAMETERS.get(left))):
            raise _refusal(left, cure)
    for call in _calls(formula):
        if cure := _term(call):
            raise _refusal(call.text, cure)
    bare = syntax.TOKEN.sub(
        lambda token: "_" * len(token[0]) if token["ticked"] or token["string"] else token[0], formula
    )
    for pattern, cure in _SHAPES.items():
        found = re.search(pattern, bare)
        if found and found.groupdict().get("tag") not in columns:  # A column of that name means itself.
            parts = (formula[slice(*found.span(place + 1))].strip() for place in range(found.re.groups))
            raise _refusal(formula[slice(*found.span())], cure.format(*parts))


def _refusal(text: str, cure: str) -> InputError:
    return InputError(f"{quoted(text)} is another package's spelling. {cure}")


def _left(text: str) -> str | None:
    response, *additions = syntax.split(text, "|")
    calls = [call for part in syntax.split("+".join(additions), "+") for call in list(_calls(part))[:1]]
    cures = [
        call.fill(_ADDITIONS[name], y=response.strip(), ends=_ends(call))
        for call in calls
        if (name := call.name.removeprefix("resp_")) in _ADDITIONS
    ]
    return " ".join(cures) or None


def _ends(call: _Call) -> str:
    """The limits of brms's `trunc`, as `truncated` takes them."""
    given = dict(zip(("lb", "ub"), call.values, strict=False)) | call.keywords
    return ", ".join(f"{end}={given[key]}" for key, end in (("lb", "lower"), ("ub", "upper")) if key in given)


def _term(call: _Call) -> str | None:
    first = call.values[0] if call.values else ""
    effects, *grouping = (side.strip() for side in syntax.split(first, "|"))
    if call.name in _CURVES:
        wrapped = [value if re.fullmatch(rf"{syntax.NAME}|`[^`]+`", value) else f"({value})" for value in call.values]
        return f"Write {_CURVES[call.name].format(*wrapped, *['...'] * 5)}, with model=nonlinear."
    if call.name == "s" and call.keywords.get("bs", "").strip("'\"") == "re" and call.values:
        slope = f"0 + {first}" if len(call.values) > 1 else "1"
        return f"Write the random effect ({slope} | {call.values[-1]})."
    if call.name == "s" and len(call.values) > 1:
        return call.fill(_CALLS["te"])
    if call.name in _ERRORS or (call.name == "ar" and call.keywords.keys() & {"time", "gr", "p"}):
        return _errors(call)
    if call.name in ("diag", "pdDiag"):
        return f"Write ({effects} || {grouping[0] if grouping else 'group'})."
    if call.name == "exp" and grouping and re.search(r"\+\s*0$|^0\s*\+|-\s*1$", effects):
        return _DEPENDENT
    if call.name == "Error" and "/" in first:
        # aov's last stratum is the rows' own noise, which is sigma here.
        unit, within = (side.strip() for side in first.split("/", 1))
        return (
            f"Write the random effect (1 | {unit}), and add (1 | {unit}:FACTOR) for each factor in {within} whose "
            f"levels have several rows for one {unit}."
        )
    if call.name == "cs" and not grouping:
        return _NO
    return call.fill(_CALLS[call.name]) if call.name in _CALLS else None


def _errors(call: _Call) -> str:
    """From `ar1(time + 0 | g)`, `corAR1(form = ~ time | g)`, `unstr(time, g)` or `ar(time = t, gr = g, p = 2)`."""
    given = call.keywords.get("form") or call.keywords.get("time") or (call.values or ["time"])[0]
    time, *subject = (side.strip() for side in syntax.split(given.lstrip("~ "), "|"))
    time = re.sub(r"\s*(\+\s*0|-\s*1)$|^0\s*\+\s*", "", time)
    subject = subject or call.values[1:2] or list(filter(None, [call.keywords.get("gr")]))
    order = f", order={call.keywords['p']}" if "p" in call.keywords else ""
    return f"Write {_ERRORS.get(call.name, 'ar')}({' | '.join(['time' if time == '1' else time, *subject])}{order})."


def _calls(text: str) -> Iterator[_Call]:
    """Every call of a name that is known here, from the left."""
    tokens = [(token, depth) for token, depth in syntax.nested(text) if not token["space"]]
    known = {*_CALLS, *_CURVES, *_ADDITIONS, *_ERRORS, "ar", "s", "diag", "pdDiag", "exp"}
    for place, (token, depth) in enumerate(tokens[:-1]):
        if token[0].removeprefix("resp_") in known and tokens[place + 1][0][0] == "(":
            end = next(other for other, level in tokens[place + 2 :] if level == depth)
            parts = [
                syntax.split(part, "=") for part in syntax.split(text[tokens[place + 1][0].end() : end.start()], ",")
            ]
            values = [part[0].strip() for part in parts if len(part) == 1 and part[0].strip()]
            keywords = {part[0].strip(): part[1].strip() for part in parts if len(part) == 2}
            yield _Call(text[token.start() : end.end()], token[0], values, keywords)
