import numpy as np
import pytest
import statsmodels.api as sm
from scipy import signal, stats
from statsmodels.stats.multitest import multipletests

from metercast.lightning_modules.models.blend import best_weights
from metercast.reports.pages import TextTable, latex, markdown
from metercast.scoring.significance import bandwidth, holm, mean_over_time, wilcoxon


def test_diebold_mariano_equals_a_regression_on_a_constant():
    random = np.random.default_rng(0)
    values, weights = random.normal(0.1, 1, 500), random.integers(1, 9, 500).astype(float)
    width = bandwidth(500, 24)
    fitted = sm.WLS(values, np.ones(500), weights).fit(
        cov_type="HAC", cov_kwds={"maxlags": width - 1, "use_correction": False}
    )
    share = width / 500
    spread = stats.t(1.5 / share, fitted.params[0], fitted.bse[0] / np.sqrt(1 - share + share**2 / 3))
    ours = mean_over_time(values, 24, weights)
    assert (ours.mean, ours.low, ours.high) == pytest.approx((fitted.params[0], *spread.interval(0.95)))
    assert ours.p == pytest.approx(2 * spread.cdf(0))


@pytest.mark.parametrize(
    ("origins", "horizon", "memory"),
    [(300, 24, 0), (2000, 24, 0), (2000, 24, 0.9), (3000, 96, 0), (60, 1, 0)],
)
def test_equal_forecasters_are_called_different_one_time_in_twenty(origins, horizon, memory):
    random, runs = np.random.default_rng(0), 1500
    errors = np.abs(signal.lfilter([1], [1, -memory], random.normal(size=(2, runs, origins + horizon))))
    totals = (errors[0] - errors[1]).cumsum(axis=1)
    differences = (totals[:, horizon:] - totals[:, :-horizon]) / horizon
    # The share of 1,500 runs has a deviation of 0.006.
    assert 0.03 < np.mean([mean_over_time(each, horizon).p < 0.05 for each in differences]) < 0.08
    shift = 6 * differences.mean(axis=1).std()
    assert np.mean([mean_over_time(each + shift, horizon).p < 0.05 for each in differences[:100]]) > 0.9


def test_too_little_or_no_difference_is_not_significant():
    assert np.isnan(mean_over_time(np.arange(40.0), 24).p)
    assert mean_over_time(np.zeros(100), 24).p == wilcoxon(np.zeros(5)) == 1
    assert np.isnan(wilcoxon(np.array([1.0, np.nan])))
    assert wilcoxon(np.arange(1.0, 7)) == pytest.approx(2 / 2**6)


def test_holm_equals_statsmodels():
    values = np.random.default_rng(0).random(9) ** 3
    np.testing.assert_allclose(holm([np.nan, *values]), [np.nan, *multipletests(values, method="holm")[1]])


def test_blend_weights_equal_a_search_over_all():
    random = np.random.default_rng(0)
    errors = random.laplace(size=(4000, 3)) * [1, 2, 1] + random.normal(size=(4000, 1)) + [0, 0, 9]
    steps = np.linspace(0, 1, 51)
    least = min(np.abs(errors @ [a, b, 1 - a - b]).mean() for a in steps for b in steps if a + b <= 1)
    weights = best_weights(errors)
    assert np.abs(errors @ weights).mean() <= least + 1e-6
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)


def test_names_stay_text_in_markdown_and_latex():
    table = TextTable(["Setting", "mae_scaled"], [["[x] <script>|\\input{a}%", "1 ± 2"]])
    assert r"| \[x\] \<script\>\|\\input{a}% | 1 ± 2 |" in markdown(table)
    assert (
        r"{[}x{]} \textless{}script\textgreater{}\textbar{}\textbackslash{}input\{a\}\% & 1 $\pm$ 2 \\"
        in latex(table, "T")
    )
