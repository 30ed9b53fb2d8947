"""Write the manual's gallery: each kind of remedy, on data simulated with that misspecification."""

import io
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pearsoncorr as pc
import pictures

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "gallery.md"

DATA = """\
set.seed(1)
d <- data.frame(x = runif(100), z = runif(100), group = gl(2, 1, 100, c("a", "b")), time = 1:100)
d$unit <- rep(1:20, each = 5)
noise <- function(shape = 10) rgamma(100, shape, shape)"""

INTRODUCTION = f"""\
# Gallery of misspecifications

Each section simulates one misspecification with the data below, and runs the first remedy of
`pc.diagnose(fit, rng=1)`. The plots are `plot_residuals`, `plot_qq` or `plot_rootogram`, before
and after the remedy. `scripts/gallery.py` writes this page.

```r
{DATA}
```
"""


@dataclass(frozen=True)
class Misspecification:
    kind: str
    title: str
    symptom: str
    """What to look for in the plot."""
    response: str
    model: str
    plot_variable: str | None = None
    """A column of the data, "qq" or "rootogram". By default, the fitted values."""
    option: str | None = None
    """The option of `diagnose` that takes that column, if the model omits it."""
    remedy_code: str | None = None
    """R code for a remedy that comes with none."""
    follow_up_code: str | None = None
    """R code for the model to diagnose afterwards, if the remedy gives no glm."""
    image: str | None = None
    """The name of its image, if that is not its kind."""

    @property
    def image_link(self):
        return f"../images/{self.image or self.kind}.png"


GAMMA = 'glm(y ~ x, Gamma("log"), d)'
MISSPECIFICATIONS = [
    Misspecification(
        "outliers",
        "Outliers",
        "A few points lie beyond the bands, and push the rest off the line. Check those rows "
        "before you exclude them.",
        "exp(1 + x) * noise() * ifelse(time %in% c(20, 50, 80), 8, 1)",
        GAMMA,
        "qq",
    ),
    Misspecification(
        "variance",
        "The wrong variance function",
        "The residuals fan out, or close in, as the fitted value grows.",
        "exp(1 + 3 * x) * noise()",
        'glm(y ~ x, gaussian("log"), d)',
    ),
    Misspecification(
        "lognormal",
        "A heavy upper tail",
        "The points sag below the line in the middle, and then rise above it.",
        "exp(1 + 4 * x + 1.8 * rnorm(100))",
        GAMMA,
        "qq",
    ),
    Misspecification(
        "link",
        "The wrong link",
        "The residuals curve against the fitted value, and no one predictor explains it.",
        "noise(40) / (0.1 + x + z)",
        'glm(y ~ x + z, Gamma("log"), d)',
    ),
    Misspecification(
        "square",
        "A nonlinear effect",
        "The residuals curve against one predictor.",
        "exp(1 + x + 5 * (z - 0.5)^2) * noise()",
        'glm(y ~ x + z, Gamma("log"), d)',
        "z",
    ),
    Misspecification(
        "transform",
        "An effect that levels off",
        "The residuals climb steeply against one predictor, and then drift down.",
        "exp(1 + x) * z * noise(40)",
        'glm(y ~ x + z, Gamma("log"), d)',
        "z",
    ),
    Misspecification(
        "interaction",
        "An omitted interaction",
        "The residuals form a cross: one group rises with the predictor while the other falls.",
        'exp(1 + ifelse(group == "a", 2, -1) * x) * noise(40)',
        'glm(y ~ x + group, Gamma("log"), d)',
        "x",
    ),
    Misspecification(
        "spread",
        "Heteroscedasticity",
        "One group is more scattered than another, though their means are alike.",
        'exp(1 + x) * noise(ifelse(group == "a", 40, 4))',
        'glm(y ~ x + group, Gamma("log"), d)',
        "group",
    ),
    Misspecification(
        "omitted",
        "An omitted predictor",
        "The residuals slope against a column that the model omits.",
        "exp(1 + x + z) * noise()",
        GAMMA,
        "z",
        option="against",
    ),
    Misspecification(
        "offset",
        "An offset whose coefficient is not 1",
        "The residuals fall as the fitted value grows: counts are not proportional to exposure.",
        "rpois(100, exp(1 + x) * sqrt(time))",
        "glm(y ~ x + offset(log(time)), poisson, d)",
    ),
    Misspecification(
        "serial",
        "Serial correlation",
        "Plotted in order of time, the residuals stay above or below zero for long runs.",
        "1 + x + as.numeric(arima.sim(list(ar = 0.8), 100, sd = 0.2))",
        "glm(y ~ x, gaussian, d)",
        "time",
        option="order",
        remedy_code="# The advice gives Newey-West standard errors. Or model the correlation:\n"
        "update(fit, . ~ . + c(NA, head(y, -1)) + c(NA, head(x, -1)))",
    ),
    Misspecification(
        "cluster",
        "Clustered observations",
        "Each group's residuals lie above or below zero together. The remedy is no glm, so the "
        "right plot is of a model with a coefficient for each group.",
        "1 + x + rnorm(20)[unit] + rnorm(100)",
        "glm(y ~ x, gaussian, d)",
        "unit",
        option="cluster",
        remedy_code="lme4::lmer(y ~ x + (1 | unit), d)",
        follow_up_code="update(fit, . ~ . + factor(unit))",
    ),
    Misspecification(
        "variance",
        "Overdispersed counts",
        "The points climb more steeply than the line.",
        "rnbinom(100, size = 3, mu = exp(1.5 + x))",
        "glm(y ~ x, poisson, d)",
        "qq",
        image="counts",
    ),
    Misspecification(
        "zeros",
        "Excess zeros",
        "The bar of zeros hangs below the band. The remedy is no glm, so the right plot is "
        "of the positive counts alone.",
        "rpois(100, exp(2 + x)) * (runif(100) > 0.2)",
        "glm(y ~ x, poisson, d)",
        "rootogram",
        follow_up_code="update(fit, subset = y > 0)",
    ),
    Misspecification(
        "square",
        "A binary response with a nonlinear effect",
        "The residuals are randomised, so read their smoothed trend, which curves.",
        "rbinom(100, 1, plogis(x - 2.5 + 28 * (z - 0.5)^2))",
        "glm(y ~ x + z, binomial, d)",
        "z",
        image="binary",
    ),
]


@dataclass(frozen=True)
class Example:
    """A `Misspecification`, diagnosed before and after its first remedy is run in R."""

    case: Misspecification
    code: str
    remedy_code: str
    auxiliary_values: np.ndarray | None
    """The column passed to `diagnose` as `option`, for every row of the data."""
    before: pc.Diagnosis
    after: pc.Diagnosis

    @classmethod
    def from_case(cls, case, r):
        """`r` evaluates R code."""
        code = f"d$y <- with(d, {case.response})\nfit <- {case.model}"
        workspace = r("new.env()")

        def run(code):
            return r("eval")(r("parse")(text=code), workspace)

        def diagnose(fit, option):
            model = pc.load(fit)
            if option is None:
                return pc.diagnose(model, rng=1)
            column = _select_fitted_rows(auxiliary_values, model)
            argument = {case.plot_variable: column} if option == "against" else column
            return pc.diagnose(model, rng=1, **{option: argument})

        fit = run(f"{DATA}\n{code}")
        auxiliary_values = case.option and np.array(run(f"d${case.plot_variable}"))
        before = diagnose(fit, case.option)
        remedy_code = case.remedy_code or before.remedies["r_code"][0]
        after = diagnose(
            run(case.follow_up_code or remedy_code), None if case.follow_up_code else case.option
        )
        return cls(case, code, remedy_code, auxiliary_values, before, after)

    def to_markdown(self):
        case = self.case
        requirement = f" The test needs `{case.option}=`." if case.option else ""
        before, after = (f"  # p = {result.pvalue:.3g}" for result in (self.before, self.after))
        remedy_code = "\n".join(filter(None, [self.remedy_code, case.follow_up_code]))
        parts = [
            f"## {case.title}",
            textwrap.fill(case.symptom + requirement, 100, break_on_hyphens=False),
            f"```r\n{self.code}{before}\n{remedy_code}{after}\n```",
            f"![{case.title}]({case.image_link})\n",
        ]
        return "\n\n".join(parts)

    def draw_figure(self):
        figure, plot_variable = Figure((9, 3.2), layout="constrained"), self.case.plot_variable
        sides = {"Before": self.before, "After": self.after}
        for ax, (title, diagnosis) in zip(figure.subplots(1, 2), sides.items(), strict=True):
            if plot_variable in ("qq", "rootogram"):
                getattr(diagnosis, f"plot_{plot_variable}")(ax)
            elif self.case.option:
                diagnosis.plot_residuals(
                    _select_fitted_rows(self.auxiliary_values, diagnosis.model), ax
                ).set_xlabel(plot_variable)
            else:
                diagnosis.plot_residuals(plot_variable, ax)
            ax.set_title(title, loc="left", pad=22)
        return figure

    def save_image(self):
        figure = self.draw_figure()
        record = pictures.record_figure(figure)
        figure.savefig(image := io.BytesIO(), dpi=90)
        pictures.save(image, record, PAGE.parent / self.case.image_link)


def _select_fitted_rows(values, model):
    return values[model.labels.astype(int) - 1]


def format_page(examples):
    return "\n".join([INTRODUCTION, *(example.to_markdown() for example in examples)])


if __name__ == "__main__":
    from rpy2 import robjects

    examples = [Example.from_case(case, robjects.r) for case in MISSPECIFICATIONS]
    PAGE.write_text(format_page(examples), encoding="utf-8")
    for example in examples:
        example.save_image()
