"""The paper's study for each family at three sample sizes: pooled two-sample K-S distances."""

import itertools

import pearsoncorr as pc

SIZES, REPLICATES = (20, 40, 80), 10_000


def main() -> None:
    families = "gaussian", "Gamma", "inverse.gaussian", "tweedie(2.5)"
    print("| Family | n | Pearson | Corrected | Failed refits |")
    for family, n in itertools.product(families, SIZES):
        study = pc.study(family=family, n=n, replicates=REPLICATES, rng=1)
        before, after = study.two_sample.loc["all", ["ks_pearson", "ks_corrected"]]
        print(f"| {family} | {n} | {before:.4f} | {after:.4f} | {study.failed} |", flush=True)


if __name__ == "__main__":
    main()
