"""skfolio's and Riskfolio's mean-risk models, with only the solver's name changed.

    pip install skfolio riskfolio-lib
    python benchmarks/portfolios.py

The prices are those of 20 stocks of the S&P 500, as skfolio ships them.
"""

import time
import warnings

import numpy as np
import riskfolio
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk, ObjectiveFunction
from skfolio.preprocessing import prices_to_returns

RETURNS = prices_to_returns(load_sp500_dataset()).iloc[-500:]
SKFOLIO = "VARIANCE SEMI_DEVIATION MEAN_ABSOLUTE_DEVIATION CVAR EVAR CDAR EDAR MAX_DRAWDOWN"
RISKFOLIO = "MV MAD MSV CVaR EVaR RLVaR WR MDD CDaR UCI"


def by_skfolio(risk, goal, solver):
    model = MeanRisk(ObjectiveFunction[goal], RiskMeasure[risk], solver=solver)
    return model.fit(RETURNS).weights_


def by_riskfolio(risk, goal, solver):
    portfolio = riskfolio.Portfolio(returns=RETURNS)
    portfolio.assets_stats(method_mu="hist", method_cov="hist")
    portfolio.solvers = [solver]
    portfolio.solver_rl = solver
    return portfolio.optimization(model="Classic", rm=risk, obj=goal).to_numpy().ravel()


def walk_forward(risk, goal, solver):
    model = MeanRisk(ObjectiveFunction[goal], RiskMeasure[risk], solver=solver)
    folds = cross_val_predict(
        model, RETURNS, cv=WalkForward(train_size=250, test_size=25), n_jobs=2
    )
    return np.array([fold.weights for fold in folds])


def main():
    import nsipm_jax.cvxpy  # noqa: F401 (after skfolio, and where no worker sees it)

    warnings.filterwarnings("ignore", r"\s*This use of")  # within Riskfolio
    goals = "MINIMIZE_RISK", "MAXIMIZE_RATIO"
    cases = [(by_skfolio, risk, goal) for risk in SKFOLIO.split() for goal in goals]
    cases += [(by_riskfolio, r, goal) for r in RISKFOLIO.split() for goal in ("MinRisk", "Sharpe")]
    print("| Model | Largest difference of a weight | Clarabel's s | Ours |\n|---|--:|--:|--:|")
    for run, *model in [*cases, (walk_forward, "CVAR", goals[0])]:
        weights, seconds = [], []
        for solver in "CLARABEL", "NSIPM":
            start = time.perf_counter()
            try:
                weights.append(run(*model, solver))
                seconds.append(f"{time.perf_counter() - start:.2f}")
            except Exception as error:
                weights.append(np.nan)
                seconds.append(type(error).__name__)
        difference = np.abs(weights[0] - weights[1]).max()
        print(f"| {run.__name__}, {', '.join(model)} | {difference:.0e} | {' | '.join(seconds)} |")


if __name__ == "__main__":
    main()
