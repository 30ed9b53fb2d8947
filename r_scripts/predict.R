# R's own predict(), to cross-validate against. It evaluates the formula, so the caller first
# checks that every term is in the allowlist.

# Return the linear predictors of `rows`, which index the fit's rows of positive weight.
# For the means, predict() would call the inverse link that the fit stores.
predict_eta <- function(fit, rows) {
  is_glm <- "glm" %in% class(fit)
  fit <- unclass(fit)
  if (!is.null(attr(fit, "origin")[["terms"]])) stop_input("the formula belongs to a wrapper")
  if (!has_stats_contrasts(fit)) stop_input("R would run a contrast function that is not its own")
  required_names <- union(all.vars(attr(fit[["terms"]], "predvars")),
                          all.vars(fit[["call"]][["offset"]]))
  frame <- get_model_frame(fit)
  n <- count_rows(fit, frame)
  row_indices <- which(get_prior_weights(fit, frame, is_glm, n) > 0)[rows]
  columns <- read_stored_columns(get_stored_data(fit), frame, get_row_labels(fit, frame, n),
                                 row_indices, required_names)
  # The other arguments of C() have not been validated, and must not run.
  functions <- list(ns = splines::ns, bs = splines::bs, C = function(object, ...) object)
  environment(fit$terms) <- list2env(functions, parent = asNamespace("stats"))
  class(fit) <- c(if (is_glm) "glm", "lm")
  data <- structure(columns, class = "data.frame", row.names = seq_along(rows))
  as.double(stats::predict(fit, data))
}
