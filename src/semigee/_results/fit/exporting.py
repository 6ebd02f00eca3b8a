"""What other libraries' table makers read from a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from semigee._results.fit.state import FitState

if TYPE_CHECKING:
    import pandas as pd

_MAKETABLES_COLUMNS = {
    "estimate": "b",
    "se": "se",
    "statistic": "t",
    "pvalue": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


class ModelNames(NamedTuple):
    """The response and the coefficients, under the names that statsmodels has for them."""

    endog_names: str
    exog_names: list[str]


class Exporting(FitState):
    @property
    def tvalues(self) -> pd.Series:
        return self.tidy()["statistic"].rename(None).rename_axis(None)

    @property
    def model(self) -> ModelNames:
        return ModelNames(self._light.reader.response_name, self.names)

    # The plug-in format of maketables.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy()[list(_MAKETABLES_COLUMNS)].rename(columns=_MAKETABLES_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        return self._light.reader.response_name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(each.name for each in self._model.basis.terms.absorbed) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_clusters"]

    def __maketables_stat__(self, key: str) -> Any:
        if key in ("ll", "aic", "bic"):
            return getattr(self, "llf" if key == "ll" else key, None)
        return {"N": self.nobs, "n_clusters": self.n_groups, "se_type": self._variance.name}.get(
            key
        )
