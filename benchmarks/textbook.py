"""Follow the advice to its end on real models: run the first remedy's R code, and diagnose again.

The data are those of R's own datasets and of MASS, survival, boot, AER, pscl and carData.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rpy2.robjects import r

import pearsoncorr as pc

MAX_STEPS = 8
SETUP = """options(warn = -1)
data(CPS1985, Journals, HousePrices, CASchools, Electricity1970, TeachingRatings, RecreationDemand,
     DoctorVisits, NMES1988, ShipAccidents, SwissLabor, Affairs, CreditCard, package = "AER")
data(bioChemists, prussian, package = "pscl")
data(Owls, Salamanders, package = "glmmTMB")
rotterdam <- subset(survival::rotterdam, death == 1 | dtime >= 1826)

# Return each row's x, its working residual, and the linear predictor of a typical row at that x.
compute_curve <- function(fit, data, name) {
  data <- data[names(fit$residuals), ]
  typical <- data[rep(order(predict(fit))[nrow(data) / 2], nrow(data)), ]
  typical[[name]] <- data[[name]]
  cbind(data[[name]], fit$residuals, predict(fit, typical))
}
"""
CONTINUOUS_MODELS = [
    "lm(dist ~ speed, cars)",
    "lm(Volume ~ Girth + Height, trees)",
    "lm(Ozone ~ Temp + Wind + Solar.R, airquality)",
    'glm(Ozone ~ Temp + Wind, Gamma("log"), airquality)',
    'glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)',
    "lm(mpg ~ wt + hp, mtcars)",
    "lm(hp ~ disp + wt, mtcars)",
    "lm(breaks ~ wool + tension, warpbreaks)",
    "lm(len ~ supp + dose, ToothGrowth)",
    "lm(weight ~ Time + Diet, ChickWeight)",
    "lm(uptake ~ conc + Type + Treatment, CO2)",
    "lm(rate ~ conc + state, Puromycin)",
    "lm(decrease ~ treatment, OrchardSprays)",
    "lm(perm ~ area + peri + shape, rock)",
    "lm(accel ~ mag + dist, attenu)",
    "lm(stations ~ mag + depth, quakes)",
    "lm(circumference ~ age, Orange)",
    "lm(conc ~ time, Indometh)",
    "lm(Petal.Width ~ Petal.Length + Species, iris)",
    "lm(stack.loss ~ ., stackloss)",
    "lm(time ~ dist + climb, MASS::hills)",
    "lm(brain ~ body, MASS::mammals)",
    "lm(Hwt ~ Bwt + Sex, MASS::cats)",
    "lm(Gas ~ Temp + Insul, MASS::whiteside)",
    "lm(Price ~ Horsepower + Weight + Origin, MASS::Cars93)",
    "lm(MPG.city ~ Weight + EngineSize, MASS::Cars93)",
    "lm(perf ~ mmax + cach + chmin, MASS::cpus)",
    'glm(medv ~ lstat + rm + crim, Gamma("log"), MASS::Boston)',
    "lm(GAG ~ Age, MASS::GAGurine)",
    "lm(time ~ ag + log(wbc), MASS::leuk)",
    "lm(calls ~ year, data.frame(MASS::phones))",
    "lm(Time ~ Viscosity + Wt, MASS::stormer)",
    "lm(glu ~ bmi + age, MASS::Pima.tr)",
    "lm(time ~ poison + treat, boot::poisons)",
    "lm(cost ~ date + cap + ne, boot::nuclear)",
    "lm(time ~ karno + celltype, survival::veteran)",
    'glm(bili ~ albumin + protime + edema, Gamma("log"), survival::pbc)',
    "lm(wage ~ education + experience + gender, CPS1985)",
    "lm(subs ~ price + citations, Journals)",
    "lm(price ~ lotsize + bathrooms + aircon, HousePrices)",
    "lm(read ~ income + english, CASchools)",
    "lm(cost ~ output + fuel, Electricity1970)",
    "lm(income ~ education + women, carData::Prestige)",
    "lm(prestige ~ income + education, carData::Duncan)",
    "lm(infantMortality ~ ppgdp, carData::UN)",
    "lm(cycles ~ len + amp + load, carData::Wool)",
    "lm(salary ~ rank + discipline + yrs.service, carData::Salaries)",
]
DISCRETE_MODELS = [
    "glm(breaks ~ wool + tension, poisson, warpbreaks)",
    "glm(count ~ spray, poisson, InsectSprays)",
    "glm(stations ~ mag, poisson, quakes)",
    "glm(carb ~ hp, poisson, mtcars)",
    "glm(Freq ~ Hair + Eye, poisson, data.frame(margin.table(HairEyeColor, 1:2)))",
    "glm(Freq ~ ., poisson, data.frame(HairEyeColor))",
    "glm(Freq ~ ., poisson, data.frame(UCBAdmissions))",
    "glm(Freq ~ ., poisson, data.frame(Titanic))",
    "glm(Freq ~ ., poisson, data.frame(occupationalStatus))",
    "glm(Freq ~ Infl * Type * Cont + Sat, poisson, MASS::housing)",
    "glm(Days ~ Eth + Sex + Age + Lrn, poisson, MASS::quine)",
    "MASS::glm.nb(Days ~ Eth * Age * Lrn * Sex, MASS::quine)",
    "glm(y ~ trt + lbase + lage, poisson, MASS::epil, subset = period == 4)",
    "glm(y ~ limit + factor(year), poisson, MASS::Traffic)",
    "glm(Claims ~ District + Group + Age + offset(log(Holders)), poisson, MASS::Insurance)",
    "glm(incidents ~ type + factor(year) + offset(log(service)), poisson, MASS::ships, subset = service > 0)",  # noqa: E501
    "glm(y ~ smoke + age + offset(log(n)), poisson, boot::breslow)",
    "glm(y ~ x, poisson, boot::cloth)",
    "glm(art ~ fem + mar + kid5 + phd + ment, poisson, bioChemists)",
    "glm(y ~ corp, poisson, prussian)",
    "glm(trips ~ quality + ski + income + costS, poisson, RecreationDemand)",
    "glm(visits ~ gender + illness + reduced, poisson, DoctorVisits)",
    "glm(hospital ~ health + chronic, poisson, NMES1988, subset = hospital > 0)",
    "glm(affairs ~ age + yearsmarried + religiousness + rating, poisson, Affairs)",
    "glm(interlocks ~ assets + nation, poisson, carData::Ornstein)",
    "glm(skips ~ Opening + Solder + Mask, poisson, survival::solder)",
    "glm(cbind(Menarche, Total - Menarche) ~ Age, binomial, MASS::menarche)",
    "glm(cbind(ncases, ncontrols) ~ agegp + tobgp, binomial, esoph)",
    "glm(cbind(Deaths, N - Deaths) ~ Species + Exposure + Temp, binomial, MASS::snails)",
    "glm(cbind(r, n - r) ~ var + block, binomial, boot::cane)",
    "glm(cbind(r, m - r) ~ age, binomial, boot::downs.bc)",
    "glm(cbind(kc.y, kc.tot - kc.y) ~ density, binomial, MASS::rotifer)",
    "glm(low ~ age + lwt + factor(race) + smoke + ptl + ht + ui, binomial, MASS::birthwt)",
    "glm(type ~ glu + bmi + age, binomial, MASS::Pima.te)",
    "glm(participation ~ income + age + youngkids + foreign, binomial, SwissLabor)",
    "glm(card ~ reports + income + active, binomial, CreditCard)",
    "glm(death ~ age + sex + kappa + lambda + creatinine + mgus, binomial, survival::flchain)",
    "glm(survived ~ sex + age + passengerClass, binomial, carData::TitanicSurvival)",
    "glm(dtime < 1826 ~ age + size + nodes + pgr + hormon + chemo, binomial, rotterdam)",
    "glm(count ~ spp + mined + cover + DOY, poisson, Salamanders)",
    "glm(SiblingNegotiation ~ FoodTreatment + ArrivalTime + offset(log(BroodSize)), poisson, Owls)",
]


def apply_remedies(
    call: str, replicates: int, is_verbose: bool, curves: dict[str, np.ndarray]
) -> tuple[list[str], str]:
    """Apply first remedies until none applies; return their actions and the reason for stopping.

    Each advised curve is added to `curves`, under its title.
    """
    actions = []
    r(f"fit <- {call}; all_columns <- eval(fit$call$data)")
    while True:
        try:
            is_small = r("length(fitted(fit))")[0] < 2000
            diagnosis = pc.diagnose(r("fit"), replicates=replicates if is_small else None, rng=1)
        except pc.PearsonCorrError:
            return actions, "a fit that diagnose does not take"
        if is_verbose:
            print(f"[{len(actions)}] {diagnosis.verdict}", *diagnosis.advice, sep="\n  ")
        if not diagnosis.pvalue <= diagnosis.level:
            passed = (
                "a pass" if "Untested:" not in diagnosis.verdict else "a pass of the mean alone"
            )
            return actions, passed if diagnosis.pvalue > diagnosis.level else "no verdict"
        if diagnosis.remedies.empty or len(actions) == MAX_STEPS:
            return actions, "no remedy" if diagnosis.remedies.empty else "too many steps"
        action, code = diagnosis.remedies.loc[0, ["action", "r_code"]]
        actions.append(action)
        if not code:
            return actions, "a remedy without code"
        r(f"fit <- {code}")
        remedy = diagnosis._impact.remedies[0]
        if remedy.kind in ("square", "transform") and r("inherits(fit, 'lm')")[0]:
            title = f"{r('deparse(formula(fit)[[2]])')[0]}, step {len(actions)}\n{action}"
            name = remedy.plot_variable.name
            if name in list(r("names(all_columns)")):
                curves[title] = np.array(r["compute_curve"](r("fit"), r("all_columns"), name))


def plot_curves(curves: dict[str, np.ndarray], path: Path) -> None:
    """Plot each curve with its partial residuals, which are averaged in at most 60 bins."""
    column_count = 7
    row_count = math.ceil(len(curves) / column_count)
    figure = Figure((2.8 * column_count, 2 * row_count), layout="constrained")
    for index, (title, curve) in enumerate(curves.items(), 1):
        x, residuals, eta = curve[curve[:, 0].argsort()].T
        axes = figure.add_subplot(row_count, column_count, index)
        bins = np.array_split(np.column_stack([x, eta + residuals]), min(len(x), 60))
        axes.plot(*np.transpose([rows.mean(axis=0) for rows in bins]), ".", color="0.6")
        axes.plot(x, eta)
        axes.set_title(title.replace(" with ", " with\n"), fontsize=8)
        axes.tick_params(labelsize=7)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the calls that contain one of these")
    parser.add_argument("--replicates", type=int, default=199)
    parser.add_argument("--verbose", action="store_true", help="print each verdict and its advice")
    parser.add_argument("--plot", type=Path, help="an image file, for every advised curve")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    r(SETUP)
    outcomes, curves = [], {}
    for response, calls in {"continuous": CONTINUOUS_MODELS, "counts": DISCRETE_MODELS}.items():
        for call in calls:
            if not options.words or any(word in call for word in options.words):
                print(f"\n{call}")
                actions, outcome = apply_remedies(call, options.replicates, options.verbose, curves)
                print(" → ".join([*actions, outcome]), flush=True)
                is_accepted = not actions and outcome == "a pass"
                outcomes.append((response, "not rejected" if is_accepted else outcome))
    if options.plot and curves:
        plot_curves(curves, options.plot)
    table = pd.DataFrame(outcomes, columns=["response", "end"])
    print("", pd.crosstab(table["end"], table["response"]), sep="\n")


if __name__ == "__main__":
    main()
