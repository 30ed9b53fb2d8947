# Other scripts see these scripts' functions when they run, so the linter must see them too.
source("r_scripts/session.R")
source("r_scripts/terms.R")
source("r_scripts/masking.R")
source("r_scripts/extract.R")
source("r_scripts/wrappers.R")
source("r_scripts/files.R")
source("r_scripts/frames.R")
source("r_scripts/reference.R")
files <- list.files(c("r_scripts", "scripts", "benchmarks", "tests"), "[.]R$",
                    full.names = TRUE, recursive = TRUE)
lints <- Filter(length, lapply(files, lintr::lint))
for (found in lints) print(found)
quit(status = length(lints) > 0)
