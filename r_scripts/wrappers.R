# The glm or lm inside a tidymodels or caret object. A wrapper passes its glm derived columns, so
# the fit gets an attribute "origin", which tells terms.R how they were made.

unwrap_fit <- function(x) {
  classes <- get_classes(x)
  if ("workflow" %in% classes) return(unwrap_workflow(x))
  if ("model_fit" %in% classes) return(unwrap_parsnip(x))
  if ("train" %in% classes) return(unwrap_caret(x))
  if (is_binary_lrm(x)) return(convert_lrm(x))
  if ("brglmFit" %in% classes && identical(get_component(x, "type"), "ML")) {
    class(x) <- c("glm", "lm")
    x$method <- "glm.fit"
  }
  x
}

is_binary_lrm <- function(x) {
  get_classes(x)[1] == "lrm" && isTRUE(get_component(x, "non.slopes") == 1)
}

# With two outcomes, rms's lrm is a binomial glm with different component names.
convert_lrm <- function(x) {
  fit <- unclass(x)
  if (!length(fit[["x"]]) || !length(fit[["y"]])) attr(fit, "traits") <- "no rows"
  if (length(attr(fit[["terms"]], "offset"))) attr(fit, "traits") <- "lost offset"
  outcome <- factor(fit[["y"]])
  # A converter makes text of a factor. The event is the outcome with the higher predictors.
  if (is.character(fit[["y"]])) outcome <- stats::reorder(outcome, fit[["linear.predictors"]])
  fit$y <- as.integer(outcome) - 1
  fit$family <- stats::binomial()
  fit$prior.weights <- fit[["weights"]]
  fit$converged <- !isTRUE(fit[["fail"]] == 1)
  structure(fit, class = c("rms", "glm", "lm"), outcomes = levels(outcome))
}

unwrap_workflow <- function(x) {
  fit <- unwrap_fit(get_component(get_component(x, "fit"), "fit"))
  if (is.list(fit)) attr(fit, "origin") <- get_workflow_origin(get_component(x, "pre"))
  weights <- get_component(get_component(x, "pre"), "case_weights")
  if (is.list(fit) && "hardhat_importance_weights" %in% get_classes(weights)) {
    attr(fit, "traits") <- c(attr(fit, "traits"), "importance weights")
  }
  if (is.list(fit) && "hardhat_frequency_weights" %in% get_classes(weights) &&
        has_counts_above_one(weights)) {
    attr(fit, "traits") <- c(attr(fit, "traits"), "frequency weights")
  }
  fit
}

# parsnip passes hardhat's frequency weights to glm() as integers, and other weights as doubles.
unwrap_parsnip <- function(x) {
  fit <- get_component(x, "fit")
  weights <- Find(length, list(get_component(fit, "prior.weights"), get_component(fit, "weights")))
  if (is.integer(weights) && has_counts_above_one(weights)) {
    attr(fit, "traits") <- c(attr(fit, "traits"), "frequency weights")
  }
  fit
}

# caret applies make.names() to the row names; its copy of the data has the originals.
unwrap_caret <- function(x) {
  fit <- get_component(x, "finalModel")
  original_names <- as.character(attr(get_component(x, "trainingData"), "row.names"))
  syntactic_names <- Find(length,
                          list(attr(fit, "row_labels"), names(get_component(fit, "residuals"))))
  row_indices <- match(syntactic_names, make.names(original_names, unique = TRUE))
  if (length(row_indices) && !anyNA(row_indices)) {
    attr(fit, "row_labels") <- original_names[row_indices]
  }
  attr(fit, "origin") <- get_caret_origin(x)
  fit
}

get_caret_origin <- function(x) {
  terms <- get_component(x, "terms")
  if (length(get_component(x, "recipe"))) return(get_recipe_origin(get_component(x, "recipe")))
  if (length(get_component(x, "preProcess"))) {
    methods <- get_component(get_component(x, "preProcess"), "method")
    changed <- unlist(methods[!names(methods) %in% c("ignore", "remove")], use.names = FALSE)
    return(list(prepared = is.null(methods) || length(changed) > 0, changed = changed,
                response = if (is.call(terms)) unclass(terms)[[2]]))
  }
  if (!is.call(terms)) return(NULL)
  attr(terms, "offset") <- NULL # caret leaves it out of the fit.
  list(terms = terms, xlevels = get_component(x, "xlevels"),
       contrasts = get_component(x, "contrasts"),
       data = get_component(x, "trainingData"))
}

get_workflow_origin <- function(pre) {
  blueprint <- get_component(get_component(pre, "mold"), "blueprint")
  actions <- get_component(pre, "actions")
  # The blueprint's recipe is the trained one, whose steps name their columns.
  recipe <- Find(length, list(get_component(blueprint, "recipe"),
                              get_component(get_component(actions, "recipe"), "recipe")))
  # butcher removes the mold's own outcomes, but leaves these prototypes of the raw columns.
  raw <- lapply(get_component(blueprint, "ptypes"), names)
  outcome <- c(names(get_component(get_component(pre, "mold"), "outcomes")), raw$outcomes)[1]
  formula <- unclass(get_component(get_component(actions, "formula"), "formula"))
  origin <- if ("recipe" %in% names(actions)) get_recipe_origin(recipe) else list(raw = unlist(raw))
  if (length(outcome)) origin$response <- as.name(outcome)
  if (length(formula) == 3) origin$response <- formula[[2]]
  origin
}

# Recipes ----

# These drop rows or columns, add columns under new names, or recode a factor with the same labels.
value_preserving_steps <- paste0("step_", c(
  "arrange", "filter", "naomit", "sample", "slice",
  "corr", "filter_missing", "lincomb", "nzv", "rm", "select", "zv",
  "bs", "date", "dummy", "harmonic", "holiday", "indicate_na", "interact", "intercept", "lag", "ns",
  "pca", "poly", "ratio", "spline_b", "spline_natural", "time",
  "factor2string", "novel", "relevel", "string2factor", "unorder"
))

get_recipe_origin <- function(recipe) {
  raw <- get_component(recipe, "var_info")
  if (is.null(raw)) return(list(prepared = TRUE))
  tables <- lapply(c("var_info", "term_info", "last_term_info"), get_component, x = recipe)
  columns <- unique(unlist(lapply(tables, get_component, "variable")))
  changed <- unique(unlist(lapply(get_component(recipe, "steps"), list_changed_columns, columns)))
  final <- get_component(recipe, "term_info")
  outcome <- get_component(final, "variable")[get_component(final, "role") %in% "outcome"]
  list(prepared = length(changed) > 0, changed = changed, raw = get_component(raw, "variable"),
       response = if (length(outcome)) as.name(outcome[1]))
}

# Return the columns whose values `step` may have changed: all `columns`, if it names none.
list_changed_columns <- function(step, columns) {
  kind <- get_classes(step)
  if (kind[1] %in% value_preserving_steps || "check" %in% kind) return(NULL)
  if (kind[1] %in% c("step_mutate", "step_rename")) {
    targets <- names(get_component(step, "inputs"))
    return(if (length(targets) && all(targets %in% columns)) targets else columns)
  }
  # A trained step lists its columns, or names its estimates after them.
  fields <- unclass(step)[setdiff(names(step), c("terms", "role", "id"))]
  list_names <- function(x) if (is.character(x)) x else c(names(x), attr(x, "dimnames")[[2]])
  named <- intersect(columns, unlist(lapply(fields, list_names)))
  if (length(named) && kind[1] != "step_rename_at") named else columns
}
