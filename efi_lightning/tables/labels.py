"""Words that name a summary. They add to the evidence of the arithmetic, and are never needed or enough."""

import re

_WORDS = {
    "sum": "sum sums total totals totale totaal totalt totaux subtotal grandtotal overall summe gesamt insgesamt "
    "gesamtergebnis zwischensumme somme suma soma somma som summa razem celkem toplam yhteensä σ ∑ итого всего сумма "
    "合计 合計 总计 總計 総計 小计 小計 합계",
    "mean": "mean means average averages avg ave mittelwert mittel mw durchschnitt ø moyenne moy media média promedio "
    "gemiddelde medel średnia průměr ortalama keskiarvo среднее 平均 平均值 平均値 평균",
    "standard deviation": "sd std stdev stddev stdv standarddeviation stabw standardabweichung écarttype de dp "
    "desviaciónestándar desviopadrão devst 标准差 標準偏差",
    "standard error": "se sem stderr standarderror standardfehler",
    "count": "n count number anzahl nombre effectif recuento conteggio aantal количество 计数 個数",
    "minimum": "min minimum mínimo minimo lowest мин минимум 最小 最小值 最小値",
    "maximum": "max maximum máximo massimo highest макс максимум 最大 最大值 最大値",
    "median": "median médiane mediana mediaan медиана 中位数 中央値",
    "variance": "var variance varianz varianza",
    "coefficient of variation": "cv rsd",
    "range": "range",
}
_NAMED = {word.casefold(): statistic for statistic, words in _WORDS.items() for word in words.split()}


def named_statistic(label: str) -> str | None:
    """The statistic that a label names, as in "Total:", "Std. dev." and "Mean (mg/l)"."""
    return _NAMED.get(re.sub(r"\(.*\)|[\s.:=%_-]", "", label[:60].casefold()))
