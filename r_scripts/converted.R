# Reconstructing fits that rpy2's converters have reduced to plain lists. The result is
# checked afterwards, like any fit, against the stored linear predictor and deviance.

restore_list <- function(description) make_handle(rebuild_node(description))

rebuild_node <- function(node) {
  if (node$type == "kept") return(node$values)
  if (node$type == "integer") return(as_integers(node$values))
  if (!node$type %in% c("list", "frame")) return(build_column(node))
  x <- stats::setNames(lapply(node$values, rebuild_node), node$names)
  if (node$type == "list") return(restore_class(x))
  rows <- if (is.numeric(node$rows)) as.integer(node$rows) else node$rows
  structure(x, class = "data.frame", has_row_names = !is.null(rows),
            row.names = if (is.null(rows)) seq_len(max(0, lengths(x))) else rows)
}

as_integers <- function(x) {
  x[x == -2^31] <- NA
  storage.mode(x) <- "integer"
  x
}

# Classes ----

# The components that identify each class. Many of these fits also have all those of a glm.
identifying_components <- list(
  fit.mult.impute = c("variance.inflation.impute", "missingInfo"),
  mira = c("analyses", "nmis"),
  mipo = c("pooled", "m"),
  MIresult = c("nimp", "missinfo"),
  workflow = c("pre", "fit", "trained"),
  model_fit = c("spec", "fit", "preproc"),
  train = c("finalModel", "modelInfo"),
  gam = c("smooth", "edf"),
  Gam = c("additive.predictors", "rank"),
  svyglm = c("survey.design", "rank"),
  geeglm = c("geese", "rank"),
  negbin = c("theta", "twologlik"),
  brglmFit = c("transformed_dispersion", "type"),
  brglm = c("penalized.deviance", "rank"),
  bayesglm = c("prior.scale", "rank"),
  stanreg = c("stanfit", "coefficients"),
  glmnet = c("lambda", "beta", "nulldev"),
  ridgelm = c("lambda", "kHKB"),
  rlm = c("psi", "k2"),
  lmrob = c("rweights", "rank"),
  glmrob = c("w.r", "w.x"),
  lme = c("modelStruct", "groups", "fixDF"),
  gls = c("modelStruct", "varBeta"),
  nls = c("m", "convInfo"),
  aovlist = c("(Intercept)", "Within"),
  speedglm = c("XTX", "coefficients"),
  orm = c("non.slopes", "freq", "trans"),
  lrm = c("non.slopes", "freq", "Design"),
  rms = c("Design", "sformula")
)

restore_class <- function(x) {
  classes <- names(Filter(function(parts) all(parts %in% names(x)), identifying_components))
  # The strata of an aov, and the results of glm.fit(), have a rank but are not whole fits.
  is_fit <- any(c("rank", "Design") %in% names(x)) && any(c("call", "xlevels") %in% names(x))
  if (!is_fit) return(if (length(classes)) structure(x, class = classes) else x)
  is_glm <- any(c("family", "prior.weights", "null.deviance") %in% names(x))
  if (NCOL(x[["coefficients"]]) > 1) classes <- "mlm"
  if (!length(classes)) classes <- get_nonstandard_fitter(x)
  for (name in intersect(c("qr", "family"), names(Filter(is.list, x)))) class(x[[name]]) <- name
  fit <- restore_row_names(restore_column_names(restore_model_frame(x)))
  structure(fit, class = c(classes, if (is_glm) "glm", "lm"))
}

# Return the name of the fitting function or method, unless it is a standard one.
get_nonstandard_fitter <- function(fit) {
  plain <- c("glm", "lm", "aov", "glm2", "glm.fit", "glm.fit2", "dummy_call")
  called <- if (is.call(fit[["call"]])) fit[["call"]][[1]]
  if (is_call_to(called, "::")) called <- called[[3]]
  method <- if (is.function(fit[["method"]])) fit[["call"]][["method"]] else fit[["method"]]
  names <- lapply(list(called, method), function(x) if (is.name(x) || is.character(x)) c(x))
  setdiff(as.character(unlist(names)), plain)
}

# Frames and names ----

restore_model_frame <- function(fit) {
  frame <- fit[["model"]]
  if (!is.data.frame(frame)) return(fit)
  classes <- attr(fit[["terms"]], "dataClasses")
  for (name in intersect(names(frame), names(classes))) {
    frame[[name]] <- as_class(frame[[name]], classes[[name]], fit[["xlevels"]][[name]])
  }
  fit[["model"]] <- structure(frame, terms = fit[["terms"]])
  fit
}

# The numpy converter makes text of a factor, and integers of TRUE and FALSE.
as_class <- function(x, class, levels) {
  if (class == "logical") return(as.logical(x))
  if (!class %in% c("factor", "ordered") || is.factor(x)) return(x)
  factor(x, if (is.null(levels)) sort(unique(x)) else levels, ordered = class == "ordered")
}

restore_column_names <- function(fit) {
  for (name in intersect(names(fit[["contrasts"]]), names(fit[["xlevels"]]))) {
    fit$contrasts[[name]] <- name_contrasts(fit$contrasts[[name]], fit$xlevels[[name]])
  }
  columns <- try_or_null(derive_column_names(fit))
  if (length(columns) == length(fit[["coefficients"]])) names(fit[["coefficients"]]) <- columns
  fit
}

restore_row_names <- function(fit) {
  labels <- get_stored_row_names(fit)
  if (!is.null(labels)) return(structure(fit, row_labels = labels))
  labels <- list_row_numbers(fit, max(lengths(fit[row_components])))
  if (NROW(fit[["model"]]) == length(labels)) row.names(fit[["model"]]) <- labels
  # After a subset, these numbers would point to the wrong rows of the data.
  if (is.data.frame(fit[["data"]]) && "subset" %in% names(fit[["call"]])) fit$data <- fit$data[0]
  structure(fit, row_labels = labels, traits = "unnamed rows")
}

# Name each indicator column after its level, as contr.treatment() does.
name_contrasts <- function(contrasts, levels) {
  if (!is.matrix(contrasts) || nrow(contrasts) != length(levels)) return(contrasts)
  is_indicator <- all(contrasts %in% 0:1) && all(colSums(contrasts) == 1)
  structure(contrasts,
            dimnames = list(levels, if (is_indicator) levels[row(contrasts)[contrasts == 1]]))
}

# Derive the model matrix's column names from an empty frame, since model = FALSE stores none.
derive_column_names <- function(fit) {
  if (length(fit[["Design"]])) return(c("Intercept", fit[["Design"]][["colnames"]]))
  if (!has_stats_contrasts(fit)) return(NULL)
  classes <- attr(fit[["terms"]], "dataClasses")
  columns <- Map(function(class, levels) {
    if (length(levels)) return(factor(character(), levels))
    if (class == "logical") return(logical())
    if (startsWith(class, "nmatrix.")) matrix(0, 0, as.integer(substring(class, 9))) else numeric()
  }, classes, lapply(names(classes), function(name) fit[["xlevels"]][[name]]))
  frame <- structure(columns, class = "data.frame", row.names = integer(), terms = fit[["terms"]])
  colnames(stats::model.matrix.default(fit[["terms"]], frame, fit[["contrasts"]]))
}

get_stored_row_names <- function(fit) {
  get_row_names <- function(frame) {
    if (isTRUE(attr(frame, "has_row_names"))) attr(frame, "row.names")
  }
  if (length(fit[["model"]])) return(get_row_names(fit[["model"]]))
  if ("subset" %in% names(fit[["call"]])) return(NULL)
  rows <- get_row_names(fit[["data"]])
  rows <- rows[!seq_along(rows) %in% get_na_rows(fit)]
  if (length(rows) == length(fit[["residuals"]])) rows
}
