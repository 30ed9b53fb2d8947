# The fits behind discrete.csv, converged tightly.
tight <- glm.control(1e-13, 200)
discrete <- list(
  warpbreaks_poisson = glm(breaks ~ wool + tension, poisson, warpbreaks, control = tight),
  sprays_poisson_sqrt = glm(count ~ spray, poisson("sqrt"), InsectSprays, control = tight),
  insurance_offset = glm(
    Claims ~ District + Group + Age + offset(log(Holders)), poisson, MASS::Insurance,
    control = tight
  ),
  esoph_logit = glm(cbind(ncases, ncontrols) ~ agegp + alcgp, binomial, esoph, control = tight),
  menarche_probit = glm(
    Menarche / Total ~ Age, binomial("probit"), MASS::menarche, weights = Total, control = tight
  ),
  mtcars_binary = glm(am ~ wt, binomial, mtcars, control = tight),
  quine_negbin = MASS::glm.nb(Days ~ Sex + Age + Eth, MASS::quine, control = tight)
)

# corrected.csv has those and these, from the moment equations solved in R.
without_density <- list(
  sprays_tweedie = glm(count ~ spray, statmod::tweedie(1.5, 0), InsectSprays, control = tight),
  warpbreaks_quasi = glm(breaks ~ wool + tension, quasipoisson, warpbreaks, control = tight)
)
