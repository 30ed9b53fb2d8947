# The fits behind the CSV files in this folder, on data sets that ship with R (R 4.2.2).
models <- list(
  trees_gamma_log = glm(Volume ~ log(Girth) + log(Height), Gamma("log"), trees),
  trees_gamma_inverse = glm(Volume ~ Girth + Height, Gamma("inverse"), trees),
  trees_gamma_cube_root = glm(Volume ~ Girth + Height, Gamma(power(1 / 3)), trees),
  cars_gamma_identity = glm(dist ~ speed, Gamma("identity"), cars),
  cars_gaussian_log = glm(dist ~ speed, gaussian("log"), cars),
  mtcars_gaussian_identity = glm(mpg ~ wt + factor(cyl), gaussian, mtcars),
  mtcars_invgauss_canonical = glm(mpg ~ wt + hp, inverse.gaussian, mtcars),
  mtcars_gamma_weights_offset = glm(
    mpg ~ wt + offset(-log(hp) / 4), Gamma("log"), mtcars, weights = carb
  ),
  mtcars_invgauss_weights = glm(mpg ~ wt, inverse.gaussian("inverse"), mtcars, weights = gear),
  airquality_invgauss_log = glm(Ozone ~ Temp + Wind, inverse.gaussian("log"), airquality)
)
