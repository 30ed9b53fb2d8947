# The forms that a binomial response takes in R: 0 and 1, a logical, a factor, a proportion, or a
# matrix of successes and failures.

binomial_names <- c("binomial", "quasibinomial", "mu(1-mu)")

has_two_columns <- function(fit) "nmatrix.2" %in% attr(fit[["terms"]], "dataClasses")[1]

is_cbind <- function(x) is_call_to(x, "cbind") && length(x) == 3

# Convert the response as glm() does: to proportions, with the trials in the weights.
as_proportions <- function(y, weights) {
  if (is.factor(y)) y <- as.integer(y) != 1
  if (NCOL(y) == 1) return(list(y = as.double(y), weights = weights))
  trials <- as.double(y[, 1]) + y[, 2]
  list(y = unname(ifelse(trials == 0, 0, y[, 1] / trials)), weights = unname(weights * trials))
}

# Return the outcomes' names, failure first, or NULL if they are unavailable.
get_outcome_names <- function(fit, frame, labels, y) {
  if (length(attr(fit, "outcomes"))) return(attr(fit, "outcomes"))
  code <- if (length(fit[["terms"]]) == 3) unclass(fit[["terms"]])[[2]]
  if (has_two_columns(fit)) {
    if (is_cbind(code)) return(rev(unname(vapply(as.list(code)[-1], deparse_one_line, ""))))
    return(rev(attr(.subset2(frame, 1), "dimnames")[[2]]))
  }
  values <- .subset2(frame, 1)
  if (is.null(values) && is.name(code)) values <- read_stored_column(fit, labels, code)
  if (is.logical(values)) return(c("FALSE", "TRUE"))
  if (!is.factor(values) || length(values) != length(y)) return(NULL)
  # A converter may have sorted the levels, so the fit's own y says which is failure.
  failure <- unique(as.integer(values)[which(y < 0.5)])
  events <- sort(unique(as.integer(values)[which(y > 0.5)]))
  if (length(failure) == 1 && !failure %in% events) {
    format_levels(levels(values))[c(failure, events)]
  }
}

# A two-column response holds the trials, so its weights can only be frequencies. The prior weights
# are the product of both, so the frequencies must come from the model frame or the data.
extract_frequencies <- function(fit, frame, labels) {
  if (!has_two_columns(fit)) return(NULL)
  code <- if (is.call(fit[["call"]])) as.list(unclass(fit[["call"]]))[["weights"]]
  values <- frame[["(weights)"]]
  if (is.null(frame) && is.name(code)) values <- try_or_null(read_stored_column(fit, labels, code))
  values <- find_numeric_of_length(length(labels), unclass(values))
  is_unrecoverable <- is.null(frame) && is.null(values) && !is.null(code)
  list(frequency_weights = is_unrecoverable || !all(values %in% 0:1), frequencies = values)
}

read_stored_column <- function(fit, labels, name) {
  columns <- read_stored_columns(get_stored_data(fit), NULL, labels, seq_along(labels),
                                 as.character(name))
  if (length(columns)) columns[[1]]
}

# Return the expressions for the proportion and the trials of a two-column response.
build_proportion_calls <- function(response) {
  if (!is_cbind(response)) return(list(proportion = call("made"), trials = call("made")))
  successes <- response[[2]]
  failures <- response[[3]]
  # New rows of cbind(dead, n - dead) can have n while dead is still unknown.
  is_complement <- is_call_to(failures, "-") && length(failures) == 3 &&
    identical(failures[[3]], successes)
  trials <- if (is_complement) failures[[2]] else call("+", successes, failures)
  list(proportion = call("/", successes, trials), trials = trials)
}
