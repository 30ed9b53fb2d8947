# Makes version1/in. In /tmp/project, pearsoncorr 0.2.0 then made version1/out from it:
#   pearsoncorr convert in --out out --validate --diagnose --replicates 19
cars <- within(mtcars[c("mpg", "wt", "cyl", "hp", "carb")], {
  cyl <- factor(cyl)
  pounds <- 1000 * wt
  wt[3] <- NA
  carb[5] <- 0
})
fit <- glm(mpg ~ wt + pounds + cyl + offset(-hp / 900), Gamma(power(1 / 3)), cars, weights = carb)
saveRDS(fit, "in/motor/fit.rds")
north <- lm(Volume ~ Girth, trees)
south <- glm(Volume ~ log(Girth), inverse.gaussian("log"), trees)
save(north, south, file = "in/regions.RData")
save(north, file = "in/motor/fit.RData")
saveRDS(glm(carb ~ hp, poisson, cars), "in/counts.rds")
