"""Numerical core: GLM families, fitting and residuals on NumPy arrays, with no R and no I/O.

The symbols of docs/method/formulas.md map to these names. An unqualified name is a member of
`Correction`.

    a, √V, R        `Fitted.weights`, `Fitted.scale`, `Fitted.pearson`
    s               `Fitted.root_weights`, the paper's w^½ with its sign
    H, h            `Projection.solve`, `Expansion.leverage`; h is the paper's wz
    g, b, B         `Expansion.link_curvature`, `Expansion.scaled_bias`, `bias_eta`
    ε, f            `true_distribution`
    θ, v, ρ         `conditional_mean`, `conditional_variance`, `rho`
    E(R), Var(R)    `mean`, `variance`
    d, D, e         `Family.unit_deviance`, `Fitted.compute_deviance`, `Family.expected_deviance`
    σ², σ̃²          `dispersion`, `MatchedDispersion.dispersion`
    t², δ           `CaseDeletions.compute_t_squared`, `Family.compute_skewness_adjustment`
    z               `studentized`; for a new row, `Pivot.compute_residual`
    P(k)            `core/studentized.py`
    c₀              `Pivot.eta_variance`
"""
