# The models and R baseline of batch.py. Arguments: a step, a directory, and the step's arguments.
arguments <- commandArgs(TRUE)
directory <- arguments[2]
files <- list.files(directory, "[.]rds$", full.names = TRUE)

if (arguments[1] == "make") {
  set.seed(1)
  dir.create(directory)
  # A hundred distinct fits, copied: making them all would take longer than the benchmark.
  paths <- file.path(directory, paste0(seq_len(as.integer(arguments[3])), ".rds"))
  distinct <- head(paths, 100)
  for (k in seq_along(distinct)) {
    n <- 349 + k
    data <- data.frame(matrix(runif(5 * n), n))
    if (k %% 2) data$X5 <- cut(data$X5, 3)
    data$y <- rgamma(n, 4, 4 / exp(data$X1))
    saveRDS(glm(y ~ ., Gamma("log"), data), distinct[k])
  }
  invisible(file.copy(rep_len(distinct, length(paths))[-(1:100)], paths[-(1:100)]))
} else {
  source(arguments[3])
  dir.create(arguments[4])
  write_table <- function(path) {
    table <- file.path(arguments[4], sub("rds$", "csv", basename(path)))
    write.csv(corrected_residuals(readRDS(path))$table, table)
  }
  invisible(parallel::mclapply(files, write_table, mc.cores = as.integer(arguments[5])))
}
