import pytest

import pearsoncorr as pc

PRELUDE = """
set.seed(1)
make <- function(n) {
  d <- data.frame(x = runif(n, 1, 3), z = rnorm(n), k = rep_len(c(4, 6, 8), n), e = runif(n, 1, 2),
                  f = factor(sample(rep_len(c("a", "b", "c"), n))), w = rep_len(1:4, n))
  transform(d, y = rgamma(n, 8, 8 / exp(x / 2)))
}
old <- make(60)
new <- make(8)
G <- Gamma("log")
"""


@pytest.fixture(scope="session")
def live(r):
    """Evaluate R code that sees the frames `old` and `new`, and the family `G`."""
    return lambda code: r(f"{PRELUDE}\n(suppressWarnings(suppressMessages({{\n{code}\n}})))")


@pytest.fixture
def table(live, tmp_path):
    """The value of such code as a pandas frame."""

    def read(code):
        live(f"saveRDS({{\n{code}\n}}, '{tmp_path.as_posix()}/table.rds')")
        return pc.read_table(tmp_path / "table.rds")

    return read


@pytest.fixture
def new(table):
    return table("new")


@pytest.fixture
def copy(live, tmp_path):
    """The path of a portable copy of the fit that such code makes."""

    def convert(code):
        pc.load(live(code)).save(tmp_path / "copy.npz")
        return tmp_path / "copy.npz"

    return convert
