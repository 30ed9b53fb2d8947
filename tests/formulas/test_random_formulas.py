"""Random formulas from the closed list, on random frames, against R's own predict."""

import random
import warnings

import numpy as np
import pytest

import pearsoncorr as pc

FRAMES = """
make <- function(n, size) {
  pick <- function(values) sample(rep_len(values, n))
  holes <- function(values) replace(values, sample(n, 4), NA)
  data.frame(
    x = rnorm(n, 0, size), `u v` = round(runif(n, -2, 3) * size, 2), p = rexp(n) * size + 0.1,
    k = pick(1:5), m = holes(rnorm(n)), e = runif(n, 0.5, 2), w = runif(n, 0.5, 2),
    f = factor(pick(c("b", "a", "c d")), c("c d", "unused", "a", "b")), s = pick(c("N", "s", "é")),
    o = ordered(pick(c("lo", "mid", "hi")), c("lo", "mid", "hi")), b = holes(pick(c(TRUE, FALSE))),
    day = as.Date("2020-01-01") + sample(900, n), y = rgamma(n, 20, 2), check.names = FALSE,
    visit = as.Date("2020-12-29") + pick(0:6), code = pick(c("007", "7", "1.1", "1.10")),
    odd = pick(c("", "None", "NA", " Male", "Male", "u\\u0308"))
  )
}
old <- make(240, 1)
new <- make(40, 1.6)
"""

# N is a number in each row, P a positive one, L a truth value, F a factor and M a matrix.
GRAMMAR = {
    "N": """x; `u v`; k; m; <P>; (<N> + <N>); (<N> - 1.5); (<N> * <N>); (<N> / <P>); (-<N>);
        (<N>)^2; (<N> %% 0.75); (<N> %/% 2); log(<P>); log(<P>, 3); log2(<P>); log10(<P>);
        log(base = 2, <P>); base::log1p(<P>); sin(<N>); cos(2 * pi * <N> / 7); atan(<N>); tanh(<N>);
        asinh(<N>); atan2(<N>, <P>); sinpi(x); expm1(sin(<N>)); round(x); round(`u v`, 1);
        floor(`u v`); ceiling(p); trunc(x); signif(p, 2); sign(x); pmin(<N>, 1); pmax(<N>, <N>, 0);
        pmax(m, <N>, na.rm = TRUE); ifelse(<L>, <N>, <N>); ifelse(is.na(m), 0, m); (<L> * <N>);
        as.numeric(f); as.integer(o); as.numeric(<L>); as.numeric(as.character(k));
        (as.numeric(day - as.Date("2021-01-01")) / 365); cut(x, c(-Inf, 0, 1, Inf), FALSE);
        as.numeric(day - visit); as.numeric(pmax(day, as.Date("2021-01-01")) - visit);
        c(2, 0.5, 7)[match(s, c("é", "s", "N"))]; c(3, 1, 4)[k]; match(k, c(4, 1, 2));
        match(b, c(TRUE, FALSE)); match(code, c("7", "007", "1.10"));
        as.numeric(factor(s, levels = c("s", "é", "N")))""",
    "P": "p; e; sqrt(<P>); exp(sin(<N>)); (abs(<N>) + 1); (<P>)^-0.5; cosh(atan(<N>))",
    "L": """b; (x > 0); (`u v` <= 0.5); (m < 0.2); (k >= 3); (k != 2); (f == "a"); ("s" != s);
        (o > "lo"); (k %in% c(1, 4)); (k %in% 2:3); (s %in% c("N", "é")); (b %in% c(TRUE, NA));
        (m %in% NA | x > 0); (<L> & <L>); (<L> | <L>); (!<L>); xor(<L>, <L>); (b == T); <D>; <D>;
        <S>; <S>""",
    "D": """(visit == "2021-01-01"); (visit >= "2021/01/02"); (as.Date("2020-12-31") < visit);
        (visit %in% as.Date(c("2020-12-30", "2021-01-04"))); (day > visit); (day - visit > 30);
        (visit + 2 <= as.Date("2021-01-03"))""",
    "S": """(odd == ""); (odd != "NA"); (odd %in% c("None", " Male")); (odd == "Male");
        (code == "007"); (code == 7); (code %in% c("1.10", "7")); (k == "2")""",
    "F": """f; s; o; b; I(<L>); factor(k); as.factor(k); ordered(k); factor(<L>); factor(k / 10);
        relevel(f, ref = "b"); stats::relevel(factor(k), "3"); factor(pmin(k, 3)); factor(k * 1e5);
        factor(k, levels = 4:1); factor(k, 1:5, c("a", "a", "b", "c", "b")); as.character(k);
        cut(x, c(-Inf, -0.4321, 0.5, Inf)); cut(k, c(1, 2, 5), include.lowest = TRUE);
        cut(k, seq(1, 5, by = 2), right = FALSE, include.lowest = TRUE); ifelse(<L>, "yes", s);
        cut(p, breaks = c(0, 1, 2, 4), lab = c("A", "B", "C"), ordered_result = TRUE);
        cut(1000 * p, c(0, 1000, 1001.5, 2500, 1e6)); odd; code; factor(code); factor(visit);
        I(<D>); I(<S>); cut(visit, as.Date(c("2020-01-01", "2021-01-01", "2022-01-01")));
        cut(visit, as.Date("2020-12-29") + c(0, 2, 6), right = TRUE, include.lowest = TRUE)""",
    "M": """scale(<N>); scale(p, center = FALSE); scale(x, scale = FALSE); poly(x, 3); poly(day, 2);
        stats::poly(log(p), degree = 2); poly(<N>, 2, raw = TRUE); poly(x, e, degree = 2);
        ns(x, 1); ns(x, 2); ns(p, df = 4); ns(m, 3); splines::ns(`u v`, knots = c(0, 1));
        ns(x, 5, intercept = TRUE); ns(x, 3, Boundary.knots = c(-1, 1)); ns(pmax(x, 0), 4);
        bs(x); bs(p, df = 5); splines::bs(x, degree = 1, knots = 0); bs(m, df = 4, degree = 2);
        bs(pmax(x, 0), df = 6)""",
    "V": "x; `u v`; I(<N>); I(<N>); log(<P>); <F>; <F>; <F>; <M>; <M>",
    "T": "<V>; <V>; <V>; <V>:<V>; <V> * <V>; <F> / <V>; <V> %in% <F>; (<V> + <V> + x)^2",
    "R": "<T>; <T> + <T>; <T> + <T> + <T>; 0 + <T> + <T>; <T> - 1; <T> + offset(log(e) / 4)",
}
CONTRASTS = ["treatment", "treatment", "sum", "helmert", "SAS", "poly"]
FITS = [
    "lm(y ~ {}, old, weights = w)",
    "glm(y ~ {}, Gamma('log'), old)",
    "glm(log(y) ~ {}, gaussian, old, offset = sqrt(e), subset = e < 1.9)",
]


def expand_symbol(symbol, rng, depth=0):
    choices = [choice.strip() for choice in GRAMMAR[symbol].split(";")]
    text = rng.choice([choice for choice in choices if depth < 5 or "<N>" not in choice])
    for inner in GRAMMAR:
        while f"<{inner}>" in text:
            text = text.replace(f"<{inner}>", expand_symbol(inner, rng, depth + 1), 1)
    return text


def fit_random_formula(r, seed, directory):
    """Draw formulas until R fits one; a fit fails if, for example, a factor has one level."""
    rng = random.Random(seed)
    while True:
        code = rng.choice(FITS).format(expand_symbol("R", rng))
        expected = r(f"""set.seed({seed}); ns <- splines::ns; bs <- splines::bs; {FRAMES}
            before <- options(contrasts = c("contr.{rng.choice(CONTRASTS)}", "contr.poly"))
            fit <- tryCatch(suppressWarnings({code}), error = function(e) NULL)
            options(before)
            saveRDS(old, "{directory}/old.rds")
            saveRDS(fit, "{directory}/fit.rds", compress = FALSE)
            saveRDS(new, "{directory}/new.rds")
            write.csv(new, "{directory}/new.csv")
            haven::write_dta(new[names(new) != "u v"], "{directory}/new.dta")
            means <- function() predict(fit, new, type = "response")
            if (length(coef(fit)) %in% 1:80) {{
              tryCatch(suppressWarnings(means()), error = function(e) numeric())
            }} else numeric()""")
        # Without recorded types, the text 007 in a CSV is read as 7, as it is by R.
        if len(expected) and not (code.startswith("lm") and "code == 7" in code):
            return code, np.array(expected)


def write_new_rows(directory, suffix, code):
    """Return the path of the new rows as `suffix`, or as .rds if that cannot store them."""
    if suffix == "xlsx":
        frame = pc.read_table(directory / "new.rds", factors=["code"]).astype({"b": object})
        frame.to_excel(directory / "new.xlsx", index=False, engine="xlsxwriter")
    return directory / ("new.rds" if suffix == "dta" and "u v" in code else f"new.{suffix}")


def needs_types(code):
    """Return whether the fit is an lm, which keeps no data, with a type-dependent term."""
    parts = "day", "visit +", "o >", "numeric(f)", "integer(o)", "ifelse"
    return code.startswith("lm") and any(part in code for part in parts)


class RecordingRandom(random.Random):
    """A generator that records its choices."""

    chosen = frozenset()

    def choice(self, options):
        self.chosen |= {(choice := super().choice(options))}
        return choice


def iter_covering_seeds():
    """Yield a few seeds whose first formulas together use every rule of the grammar."""
    uses = {seed: RecordingRandom(seed) for seed in range(1000)}
    for rng in uses.values():
        rng.choice(FITS).format(expand_symbol("R", rng))
    unused = {rule.strip() for rules in GRAMMAR.values() for rule in rules.split(";")}
    while unused:
        seed = max(uses, key=lambda candidate: len(uses[candidate].chosen & unused))
        assert uses[seed].chosen & unused, f"No seed reaches {unused}."
        unused -= uses[seed].chosen
        yield seed


@pytest.mark.parametrize("seed", sorted({*range(16), *iter_covering_seeds()}))
def test_a_saved_model_predicts_as_r_does(r, tmp_path, seed):
    code, expected = fit_random_formula(r, seed, tmp_path.as_posix())
    new = write_new_rows(tmp_path, ["rds", "csv", "xlsx", "dta"][seed % 4], code)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.PearsonCorrWarning)
        pc.load(tmp_path / "fit.rds").save(tmp_path / "fit.npz")
        try:
            result = pc.score(tmp_path / "fit.npz", new, level=None)
        except pc.InputError:
            if needs_types(code):
                return
            raise
        in_sample = pc.predict(tmp_path / "fit.npz", tmp_path / "old.rds", level=None)
    # An lm does not know all the values of a column that it saw only inside a comparison.
    has_incomplete_levels = code.startswith("lm") and "(odd " in code
    assert (
        has_incomplete_levels or in_sample["fitted"].rename(str)[result.model.labels].notna().all()
    ), code
    fitted = result.table["fitted"].to_numpy()
    # R gives a number, with a warning at most, for a row that the fit cannot estimate.
    withheld = np.isnan(fitted) & np.isfinite(expected) & (expected != np.finfo(float).eps)
    reasons = ["not estimable", *["missing values", "ambiguous level"] * has_incomplete_levels]
    assert withheld.sum() <= sum(result.omitted.get(reason, 0) for reason in reasons), code
    compared = ~np.isnan(fitted) & (expected != np.finfo(float).eps)
    tolerance = 1e-10 if new.suffix in (".rds", ".dta") else 1e-8  # The others keep 15 digits.
    np.testing.assert_allclose(fitted[compared], expected[compared], rtol=tolerance, err_msg=code)
