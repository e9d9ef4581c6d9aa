"""The usual methods for the work that networks do here, from scikit-learn and EconML.

Intervals are 95%, and come as (row, 3): the estimate and the two ends.
"""

import numpy as np
import statsmodels.api as sm
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.neural_network import MLPRegressor
from sklearn.preprocessing import StandardScaler


def _bands(centre, reach):
    return np.c_[centre, centre - reach, centre + reach]


def _normal(centre, variance):
    return _bands(centre, stats.norm.ppf(0.975) * np.sqrt(variance))


def process(x, y, new, noisy):
    """A Gaussian process with a squared exponential kernel and a length for each input, by maximum evidence."""
    scaler = StandardScaler().fit(x)
    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(x.shape[1], 2.0), (1e-2, 1e3)) + kernels.WhiteKernel(0.1)
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(scaler.transform(x), y)
    centre, sd = model.predict(scaler.transform(new), return_std=True)
    return _normal(centre, sd**2 - (0 if noisy else model.kernel_.k2.noise_level * y.var()))


def ensemble(x, y, new, noisy):
    """Five ReLU networks of 64 by 64 units. Each stops on its own tenth of the rows, which also gives its noise."""
    scaler, target = StandardScaler().fit(x), (y - y.mean()) / y.std()
    options = {"learning_rate_init": 0.01, "early_stopping": True, "n_iter_no_change": 50, "max_iter": 1000}
    models = [
        MLPRegressor(hidden_layer_sizes=(64, 64), random_state=seed, **options).fit(scaler.transform(x), target)
        for seed in range(5)
    ]
    outputs = y.mean() + y.std() * np.array([model.predict(scaler.transform(new)) for model in models])
    noise = y.var() * np.mean([1 - model.best_validation_score_ for model in models])
    return _normal(outputs.mean(0), outputs.var(0, ddof=1) + noisy * noise)


def _forest(leaf=5):
    return RandomForestRegressor(50, min_samples_leaf=leaf, random_state=0)


def double_learning(x, dose, y):
    """EconML's double machine learning with random forests: the coefficient and its standard error."""
    from econml.dml import LinearDML

    fit = LinearDML(model_y=_forest(), model_t=_forest(), cv=4, random_state=0).fit(y, dose, W=x)
    return fit.intercept_, fit.intercept__inference().stderr


def known_confounding(table, binary):
    """The same, for one who knows both the dose's mean and the rest of the response's, up to their coefficients."""
    x = sm.add_constant(table[["dose", "true_dose", "true_rest"]])
    fit = sm.Logit(table.y, x).fit(disp=False) if binary else sm.OLS(table.y, x).fit()
    return fit.params["dose"], fit.bse["dose"]


def causal_forest(x, t, y):
    """EconML's causal forest: the effect at each row."""
    from econml.dml import CausalForestDML

    chooser = RandomForestClassifier(50, min_samples_leaf=10, random_state=0)
    options = {"discrete_treatment": True, "cv": 5, "n_estimators": 1000, "n_jobs": 1, "random_state": 0}
    fit = CausalForestDML(model_y=_forest(), model_t=chooser, **options).fit(y, t, X=x)
    return np.c_[fit.effect(x), *fit.effect_interval(x)]


def conformal(x, t, y, new, new_t, new_y):
    """Split conformal intervals for an individual's effect, with one outcome seen and (by Bonferroni) with neither."""
    centres, reaches = [], []
    for arm in (0, 1):
        first, second = np.array_split(np.flatnonzero(t == arm), 2)
        forest = _forest(15).fit(x[first], y[first])
        errors = np.sort(np.abs(y[second] - forest.predict(x[second])))
        centres.append(forest.predict(new))
        reaches.append([errors[int(np.ceil((len(errors) + 1) * level)) - 1] for level in (0.95, 0.975)])
    one = _bands(np.where(new_t, new_y - centres[0], centres[1] - new_y), np.where(new_t, reaches[0][0], reaches[1][0]))
    return one, _bands(centres[1] - centres[0], reaches[0][1] + reaches[1][1])
