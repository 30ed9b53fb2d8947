# Save the manual's example models, on data that ship with R, in the working directory.
saveRDS(glm(breaks ~ wool * tension, poisson, warpbreaks), "breaks.rds")
saveRDS(glm(Volume ~ log(Girth) + log(Height), Gamma("log"), trees), "trees.rds")
saveRDS(glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality), "ozone.rds")
saveRDS(glm(Volume ~ log(Girth) + log(Height), Gamma("log"), trees[1:20, ]), "small.rds")
girth <- glm(Volume ~ log(Girth), Gamma("log"), trees)
saveRDS(list(girth = girth, both = update(girth, . ~ . + log(Height))), "fits.rds")
