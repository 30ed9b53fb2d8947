import pytest

FIT = "--formula", "Volume ~ log(Girth)", "--family", "Gamma", "--link", "log"


@pytest.fixture(autouse=True)
def _trees(r, tmp_path):
    r(f'write.csv2(trees, "{tmp_path}/trees.csv")')


def test_diagnose_fits_a_data_file_as_fit_does(command):
    runs = "--seed", "1", "--replicates", "99"
    direct = command("diagnose", "trees.csv", *FIT, "--decimal", ",", "--save", "m.rds", *runs)
    assert direct.returncode == 0, direct.stderr
    assert direct.stdout == command("diagnose", "m.rds", *runs).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["diagnose", "m.rds", "--family", "gaussian"], "--family goes with a data file"),
        (["diagnose", "m.rds", "--no-row-names"], "--no-row-names goes with a data file"),
        (["diagnose", "trees.csv", *FIT, "--save", "a.rds", "-o", "a.rds"], "the same file"),
        (["fit", "trees.csv"], "--formula 'y ~ x'"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(command, arguments, message):
    done = command(*arguments)
    assert done.returncode == 2
    assert message in done.stderr


def test_a_bad_option_is_refused_before_the_fit_is_saved(command, tmp_path):
    done = command("diagnose", "trees.csv", *FIT, "--save", "m.rds", "--dispersion", "mle")
    assert (done.returncode, (tmp_path / "m.rds").exists()) == (2, False)


def test_predict_names_its_own_flag_for_one_of_several_frames(r, command, tmp_path):
    r(f"""a <- trees; b <- head(trees, 2); save(a, b, file = "{tmp_path}/two.rda")
    saveRDS(lm(Volume ~ Girth, trees), "{tmp_path}/m.rds")""")
    assert "Pick one with --data-name." in command("predict", "m.rds", "two.rda").stderr
    assert len(command("predict", "m.rds", "two.rda", "--data-name", "b").stdout.splitlines()) == 3


def test_data_can_be_piped(command, tmp_path):
    piped = command("fit", "-", *FIT, input=(tmp_path / "trees.csv").read_text())
    assert piped.returncode == 0, piped.stderr
    assert piped.stdout == command("fit", "trees.csv", *FIT).stdout
    assert "nothing in standard input" in command("fit", "-", *FIT, input="").stderr
