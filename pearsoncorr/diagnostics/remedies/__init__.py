"""Remedies for a misspecified model, each evaluated by a refit.

`ranking.find_remedies` is the entry point. It collects proposals from `curves`, `mean`,
`distribution`, `outliers` and `dependence`, filters and ranks them, and has `r_code` and `r_data`
write their R code.
"""
