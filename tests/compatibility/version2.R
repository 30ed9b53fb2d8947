# Makes version2/in and version2/new.csv. In /tmp/project, pearsoncorr 0.3.0 then made the rest:
#   pearsoncorr convert in --out out --validate --diagnose --replicates 19 --studentized
#   pearsoncorr predict out/NAME.npz new.csv --output predicted/NAME.csv
library(splines)
cars <- within(mtcars[c("mpg", "wt", "cyl", "hp", "carb", "am")], {
  engine <- factor(cyl, labels = c("small", "medium", "large"))
  gears <- c("three", "four", "five")[mtcars$gear - 2]
  manual <- am == 1
  sold <- as.Date("1974-01-01") + 11 * seq_along(wt)
  pounds <- 1000 * wt
  extra <- pmax(mpg - 15, 0)
})
write.csv(cars[c(1, 4, 7, 18, 29), ], "new.csv", row.names = FALSE)
cars$wt[3] <- NA
cars$carb[5] <- 0
fit <- glm(mpg ~ wt + pounds + engine + offset(-hp / 900), Gamma("log"), cars, weights = carb)
saveRDS(fit, "in/motor/fit.rds")
curved <- glm(mpg ~ ns(hp, 2) + poly(pounds, 2) + manual, inverse.gaussian("log"), cars)
dated <- glm(mpg ~ I(sold >= as.Date("1974-07-01")) + I(gears == "four"), Gamma, cars)
linear <- lm(log(mpg) ~ log(wt) + factor(cyl) + cut(hp, c(0, 120, 400)) + gears, cars)
zeros <- glm(extra ~ wt + ifelse(manual, hp, 0), statmod::tweedie(1.5, 0), cars)
save(curved, dated, linear, zeros, file = "in/several.RData")
