# Makes version4/in and version4/new.csv. In /tmp/project, pearsoncorr 0.5.0 then made the rest:
#   pearsoncorr convert in --out out --validate --diagnose --replicates 199 --studentized
#   pearsoncorr convert in --out exported --no-rows
#   pearsoncorr predict out/NAME.npz new.csv --output predicted/NAME.csv
#   pearsoncorr predict exported/NAME.json new.csv --output from_export/NAME.csv
#   pearsoncorr predict exported/NAME.json new.csv --empirical --output empirical/NAME.csv
set.seed(4)
policies <- data.frame(
  age = round(runif(60, 18, 80)),
  area = factor(rep(c("town", "city", "country"), 20), c("town", "city", "country", "island")),
  years = round(runif(60, 0.5, 3), 1),
  offers = rep(4:9, 10),
  cases = rep(1:4, 15)
)
policies <- within(policies, {
  claims <- rnbinom(60, mu = years * exp(1.5 - age / 60), size = 2)
  cost <- round(rgamma(60, 3, 3 / exp(6 + age / 80)), 2)
  paid <- cost * (claims > 1)
  taken <- rbinom(60, offers, plogis(age / 40 - 1))
  status <- factor(ifelse(runif(60) < plogis(1 - age / 50), "lapsed", "kept"))
})
write.csv(policies[c(1, 5, 9, 22, 47), ], "new.csv", row.names = FALSE)
fit <- glm(cost ~ log(age) + area, Gamma("log"), policies, weights = cases)
saveRDS(fit, "in/motor/fit.rds")
counts <- glm(claims ~ age + area + offset(log(years)), poisson, policies)
theta <- MASS::glm.nb(claims ~ age + offset(log(years)), policies)
quasi <- glm(claims ~ age + offset(log(years)), quasipoisson, policies)
binary <- glm(status ~ age + area, binomial, policies)
trials <- glm(cbind(taken, offers - taken) ~ age, binomial("probit"), policies)
zeros <- glm(paid ~ age, statmod::tweedie(1.5, 0), policies)
save(counts, theta, quasi, binary, trials, zeros, file = "in/several.RData")
cases <- glm(claims ~ area, poisson, policies, weights = cases)
both <- glm(cbind(taken, offers - taken) ~ age, binomial, policies, weights = cases)
save(cases, both, file = "in/tables.RData")
