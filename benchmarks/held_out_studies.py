"""How well a selection predicts a study that it has not seen, beside a plain lasso.

The data are distributed with the R package glmmPen, and not with pglmm.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from runner import markdown
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pglmm

RESPONSES = {"pdac": "subtype", "basal": "basal"}


def by_selection(response, train, test):
    fit = pglmm.glmm_pen(f"{response} ~ . + (. | study)", train, seed=1, progress=False)
    return fit.predict(test, "response", marginal=True)


def by_lasso(response, train, test):
    columns = train.columns.drop([response, "study"])
    lasso = LogisticRegressionCV(
        Cs=20, l1_ratios=[1], solver="liblinear", scoring="neg_log_loss", random_state=0
    )
    model = make_pipeline(StandardScaler(), lasso).fit(train[columns], train[response])
    return model.predict_proba(test[columns])[:, 1]


def rows(folder):
    for name, response in RESPONSES.items():
        data = pd.read_csv(folder / f"{name}.csv")
        for method in (by_selection, by_lasso):
            each = [
                2 * log_loss(test[response], method(response, data.drop(test.index), test))
                for _, test in data.groupby("study")
            ]
            studies = ", ".join(f"{value:.2f}" for value in each)
            yield {"data": name, "method": method.__name__, "mean": np.mean(each), "each": studies}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    shared = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("--data", type=Path, default=shared, help="holds pdac.csv and basal.csv")
    print(markdown(pd.DataFrame(rows(parser.parse_args().data))))
