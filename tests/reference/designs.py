"""Writes designs.json: Probit's covariance under survey designs, from R's survey and sandwich.

Run ``python -m tests.reference.designs`` where Rscript has those packages. The tests need no R.
"""

import json
import subprocess
from pathlib import Path

import numpy as np

from tests.support import survey

FORMULA = "y ~ v + z + d"
SCRIPT = """
suppressMessages({library(survey); library(sandwich)})
options(survey.lonely.psu = "adjust")
data <- read.csv(file("stdin"))
show <- function(name, values) cat(name, sprintf("%.12g", values), "\\n")
tight <- glm.control(1e-14, 100)

# glm's bread is the expected information. Like Stata and statsmodels, these take the observed one.
pieces <- function(fit, weights) {
  x <- model.matrix(fit); u <- drop(x %*% coef(fit)); s <- 2 * data$y - 1
  hazard <- s * dnorm(u) / pnorm(s * u)
  list(scores = x * hazard, bread = solve(crossprod(x, x * weights * hazard * (hazard + u))))
}
fit <- glm(y ~ v + z + d, binomial("probit"), data, control = tight)
bread <- pieces(fit, 1)$bread
around <- function(meat) bread %*% meat %*% bread * nrow(data)
show("HC1", around(meatHC(fit, type = "HC1")))
show("two-way", around(meatCL(fit, ~firm + year, type = "HC1")))

for (name in c("psu", "lonely", "rows")) {
  ids <- if (name == "rows") ~1 else ~psu
  data$h <- if (name == "lonely") data$lonely else data$stratum
  design <- svydesign(ids, strata = ~h, weights = ~a, data = data, nest = TRUE)
  fit <- svyglm(y ~ v + z + d, design, family = quasibinomial("probit"), control = tight)
  p <- pieces(fit, data$a)
  show(name, vcov(svytotal(p$scores %*% p$bread, design)))
  show(paste0(name, ":svyglm"), c(coef(fit), SE(fit), degf(design)))
}
"""


def sampled():
    """Firms crossed with years, and strata of two to five units whose numbers start again."""
    data = survey()
    sizes = np.resize([2, 3, 5], 15)
    stratum = np.repeat(np.arange(15), sizes)[data.firm]
    psu = data.firm - (np.cumsum(sizes) - sizes)[stratum]
    lonely = np.where(data.firm == 49, 99, stratum)
    return data.assign(year=np.arange(600) % 31, stratum=stratum, psu=psu, lonely=lonely)


if __name__ == "__main__":
    text = subprocess.check_output(["Rscript", "-e", SCRIPT], input=sampled().to_csv(), text=True)
    lines = (line.split() for line in text.splitlines())
    values = {name: list(map(float, numbers)) for name, *numbers in lines}
    Path(__file__).with_suffix(".json").write_text(json.dumps(values) + "\n")
