# A fit's terms as plain data, with a sample of rows to validate them. The formula is only read: no
# part of it is evaluated, and no function is called by a name that the fit holds.

max_expression_depth <- 64
max_constant_length <- 10000
even_sample_size <- 200
max_sampled_values <- 5000
max_recorded_levels <- 10000
stats_contrasts <- paste0("contr.", c("treatment", "poly", "sum", "helmert", "SAS"))
standard_packages <- c("base", "stats", "splines")
# Functions in which a positional T or F is more likely a logical constant than a column.
functions_of_logicals <- c("==", "!=", "&", "|", "%in%", "c", "cut", "ifelse")

# `labels` are the fit's row names, and `used` are the indices of the rows with positive weight. A
# wrapper's "origin" attribute overrides the terms of the fit inside it.
extract_terms <- function(fit, frame, labels, used) {
  origin <- attr(fit, "origin")
  workspace <- attr(fit, "workspace")
  if (!is.null(origin[["terms"]])) {
    fit <- origin
    frame <- NULL
  }
  terms <- if (is.call(fit[["terms"]])) fit[["terms"]] else attr(frame, "terms")
  calls <- attr(terms, "predvars")
  classes <- attr(terms, "dataClasses")[seq_len(max(length(calls) - 1, 0))]
  if (!length(classes) || anyNA(classes) || !identical(attr(terms, "response"), 1L)) return(NULL)
  calls <- stats::setNames(as.list(calls)[-1], names(classes))
  is_renamed <- names(calls)[1] %in% c("..y", ".outcome") && is.language(origin[["response"]])
  if (is_renamed) calls[[1]] <- origin[["response"]]
  extras <- get_offset_and_weights(fit, frame)
  if (classes[[1]] == "nmatrix.2") {
    parts <- build_proportion_calls(calls[[1]])
    calls[[1]] <- parts$proportion
    names(extras)[names(extras) == "weights"] <- "frequencies"
    extras$trials <- parts$trials
  }
  masked <- vapply(c(calls, extras), is_masked, NA, attr(terms, ".Environment"), workspace)
  calls <- lapply(calls, strip_contrast_call)
  # A workflow has precomputed these from the raw columns.
  is_precomputed <- function(x) length(origin[["raw"]]) && !all(all.vars(x) %in% origin[["raw"]])
  calls[c(FALSE, vapply(calls[-1], is_precomputed, NA))] <- list(call("made"))
  data <- get_stored_data(fit)
  coded <- classes %in% c("factor", "ordered", "character", "logical") & seq_along(classes) > 1
  list(
    names = c(names(calls), vapply(extras, deparse_one_line, "")),
    roles = c("response", replace(rep("", length(calls)), attr(terms, "offset"), "offset")[-1],
              names(extras)),
    expressions = vapply(c(calls, extras), encode_expression, "", columns = names(data)),
    masked = masked,
    formula_size = length(calls),
    table = attr(terms, "factors"),
    flags = c(attr(terms, "intercept") == 1, isTRUE(origin[["prepared"]])),
    changed = as.character(origin[["changed"]]),
    codings = sapply(names(classes)[coded], extract_factor_coding, fit, frame, classes,
                     simplify = FALSE),
    matrices = name_matrix_columns(classes[-1], frame),
    sample = extract_sample(data, frame, labels, used, c(calls, extras), names(calls))
  )
}

# An rms fit's terms lack the information needed to evaluate them.
extract_rms_parts <- function(fit) {
  terms <- unclass(fit[["terms"]])
  list(
    columns = fit[["Design"]][["mmcolnames"]],
    response_masked = is_masked(terms[[2]], attr(terms, ".Environment"), attr(fit, "workspace"))
  )
}

# Return the fit's data frame, or NULL. Without one, glm() stores an environment, which is mutable.
get_stored_data <- function(fit) if (is.data.frame(fit[["data"]])) fit[["data"]]

get_offset_and_weights <- function(fit, frame) {
  call <- if (is.call(fit[["call"]])) as.list(unclass(fit[["call"]]))
  extras <- list(offset = call[["offset"]], weights = call[["weights"]])
  if (is.null(extras$offset) && "(offset)" %in% names(frame)) extras$offset <- quote(`(offset)`)
  extras[lengths(extras) > 0]
}

# Deparse an expression to one line. A vector, or pc.fit's name for one, gets a placeholder.
deparse_one_line <- function(x) {
  text <- if (is.language(x) || length(x) == 1) deparse(x, 500, nlines = 1) else "(offset)"
  if (grepl("^([.]pearsoncorr_|[(]offset[)])", text)) "given as a vector" else text
}

# Expressions ----

# Encode an expression as JSON. An unsupported node becomes a call with an empty name.
encode_expression <- function(x, columns, depth = 1) {
  if (is.null(x)) return('{"null":true}')
  if (is.name(x)) return(encode_name(as.character(x), columns))
  if (depth >= max_expression_depth || length(x) > max_constant_length) return(encode_call(""))
  if (is.call(x)) {
    name <- get_function_name(x[[1]])
    arguments <- as.list(unclass(x))[-1]
    if (name == "poly") arguments <- drop_degree_argument(arguments)
    return(encode_call(name, arguments, columns, depth))
  }
  if (is.object(x)) return(encode_call(""))
  if (is.list(x)) encode_call("list", x, columns, depth) else encode_constant(x)
}

# Drop poly()'s degree if it is a workspace variable, since `coefs` determines it.
drop_degree_argument <- function(arguments) {
  is_implied <- "alpha" %in% names(arguments[["coefs"]]) && length(arguments) == 3
  is_variable <- is_implied && is.name(arguments[[2]]) && names(arguments)[2] != "x"
  if (is_variable) arguments[-2] else arguments
}

# Replace C(f, sum) with f. The fit stores the contrasts that C() set.
strip_contrast_call <- function(x) {
  is_coded <- is_call_to(x, "C") && length(x) > 1
  if (is_coded && !any(nzchar(names(x)[2]))) x[[2]] else x
}

get_function_name <- function(f) {
  is_qualified <- is_call_to(f, c("::", ":::")) && length(f) == 3 && is.name(f[[2]]) &&
    as.character(f[[2]]) %in% standard_packages
  if (is_qualified) f <- f[[3]]
  if (is.name(f)) as.character(f) else ""
}

encode_name <- function(name, columns) {
  if (name == "pi" && !name %in% columns) return(encode_constant(pi))
  if (nzchar(name)) paste0('{"column":', quote_json(name), "}") else encode_call("")
}

encode_call <- function(name, arguments = list(), columns = NULL, depth = 1) {
  keys <- get_names_or_blank(arguments)
  options <- nzchar(keys) | name %in% functions_of_logicals
  arguments[options] <- lapply(arguments[options], convert_t_or_f, columns)
  encoded_arguments <- vapply(arguments, encode_expression, "", columns, depth + 1)
  sprintf('{"call":%s,"arguments":[%s],"names":[%s]}', quote_json(name),
          toString(encoded_arguments),
          toString(quote_json(keys)))
}

convert_t_or_f <- function(x, columns) {
  if (is.name(x) && as.character(x) %in% setdiff(c("T", "F"), columns)) x == "T" else x
}

encode_constant <- function(x) {
  if (is.character(x) && !anyNA(x)) return(sprintf('{"text":[%s]}', toString(quote_json(x))))
  if (is.character(x) && all(is.na(x))) x <- as.logical(x)
  if (!is.numeric(x) && !is.logical(x)) return(encode_call(""))
  values <- sprintf("%.17g", as.double(x))
  values[is.infinite(x)] <- quote_json(values[is.infinite(x)])
  sprintf('{"%s":[%s]}', if (is.logical(x)) "logicals" else "numbers",
          toString(replace(values, is.na(x), "null")))
}

quote_json <- function(text) {
  sprintf('"%s"', gsub('"', '\\"', gsub("\\", "\\\\", text, fixed = TRUE), fixed = TRUE))
}

# Factors and matrices ----

# Whether every contrast function is R's own. model.matrix() would run any other from the workspace.
has_stats_contrasts <- function(fit) {
  function_names <- unlist(Filter(is.character, fit[["contrasts"]]))
  all(function_names %in% stats_contrasts) && !has_stored_contrast_function(fit)
}

has_stored_contrast_function <- function(fit) any(vapply(fit[["contrasts"]], is.function, NA))

# Return a factor's levels and contrasts: NULL for treatment, NA if they need a user's function.
extract_factor_coding <- function(name, fit, frame, classes) {
  levels <- if (classes[[name]] == "logical") c("FALSE", "TRUE") else fit[["xlevels"]][[name]]
  if (is.null(levels)) levels <- attr(.subset2(frame, name), "levels")
  levels <- format_levels(levels)
  contrasts <- fit[["contrasts"]][[name]]
  if (identical(contrasts, "contr.treatment")) return(list(levels = levels))
  if (is.character(contrasts) && contrasts %in% stats_contrasts) {
    contrasts <- getExportedValue("stats", contrasts)(length(levels))
  }
  list(levels = levels, contrasts = if (is.matrix(contrasts)) as.double(contrasts) else NA_real_)
}

# Return model.matrix()'s column names for each matrix-valued variable.
name_matrix_columns <- function(classes, frame) {
  wide <- classes[startsWith(classes, "nmatrix.") & classes != "nmatrix.1"]
  sapply(names(wide), simplify = FALSE, function(name) {
    column_labels <- attr(.subset2(frame, name), "dimnames")[[2]]
    column_count <- as.integer(substring(wide[[name]], 9))
    paste0(name, if (is.null(column_labels)) seq_len(column_count) else column_labels)
  })
}

# The sample ----

extract_sample <- function(data, frame, labels, used, calls, variables) {
  rows <- select_sample_rows(data, frame, labels, used, calls)
  required_names <- unique(c(unlist(lapply(calls, all.vars)), variables))
  columns <- read_stored_columns(data, frame, labels, used[rows], required_names)
  description <- Map(describe_column, columns, names(columns), MoreArgs = list(data, frame))
  encode_values <- function(x, parts) if (is.character(x)) match(x, parts$levels) else unclass(x)
  list(
    rows = rows,
    columns = description,
    values = as.double(unlist(Map(encode_values, columns, description), use.names = FALSE))
  )
}

# Return indices into `used`: an evenly spaced sample, and a row for each distinct input of a
# computed variable. With too many distinct inputs, add both boundaries of each discrete output.
select_sample_rows <- function(data, frame, labels, used, calls) {
  n <- length(used)
  if (n <= even_sample_size) return(seq_len(n))
  computed <- Filter(is.call, calls)
  required_names <- unique(unlist(lapply(computed, all.vars)))
  sources <- if (length(required_names)) {
    read_stored_columns(data, frame, labels, used, required_names)
  }
  sources <- lapply(sources, function(x) as.vector(unclass(x)))
  distinct <- lapply(sources, function(x) which(!duplicated(x)))
  high_cardinality <- names(sources)[lengths(distinct) > max_sampled_values]
  steps <- Map(function(call, name) {
    inputs <- sources[intersect(all.vars(call), high_cardinality)]
    if (length(inputs)) find_step_boundaries(slice_column(.subset2(frame, name), used), inputs)
  }, computed, names(computed))
  rows <- c(sample_evenly(seq_len(n), even_sample_size),
            lapply(distinct, sample_evenly, max_sampled_values))
  sort(unique(unlist(c(rows, steps), use.names = FALSE)))
}

sample_evenly <- function(x, max_count) {
  x[seq.int(1, length(x), length.out = min(length(x), max_count))]
}

# For each value of a discrete variable, return the rows with each input's minimum and maximum.
find_step_boundaries <- function(variable, inputs) {
  variable <- as.vector(unclass(variable))
  is_discrete <- function(x) length(unique(x)) <= even_sample_size
  if (!is_discrete(sample_evenly(variable, max_sampled_values)) || !is_discrete(variable)) {
    return(NULL)
  }
  lapply(inputs, function(x) {
    rows <- order(x, method = "radix")[seq_along(variable)]
    rows[!duplicated(variable[rows]) | !duplicated(variable[rows], fromLast = TRUE)]
  })
}

# Return a sampled column's type and metadata, with the levels of the full column.
describe_column <- function(x, name, data, frame) {
  parts <- list(type = get_column_type(x))
  if (parts$type == "numeric" && is.null(attributes(x))) return(parts)
  if (is.character(x)) {
    full_column <- c(unclass(.subset2(if (name %in% names(data)) data else frame, name)))
    values <- unique(c(unclass(x), if (is.character(full_column)) unique(full_column)))
    if (length(values) > max_recorded_levels) {
      values <- unique(unclass(x))
      parts$is_partial <- TRUE
    }
    parts$levels <- sort(values, method = "radix")
  } else if (!is.null(levels <- attr(x, "levels"))) {
    parts$levels <- format_levels(levels)
    if (anyNA(levels)) parts$na_level <- parts$levels[is.na(levels)]
  }
  if (parts$type == "POSIXct") parts$zone <- attr(x, "tzone")
  if (parts$type == "difftime") parts$units <- attr(x, "units")
  codes <- attr(x, "labels", exact = TRUE)
  if (is.atomic(codes) && !is.null(names(codes))) {
    codes <- codes[!is.na(codes)]
    parts[c("labels", "codes")] <- list(names(codes), as.vector(codes))
  }
  parts
}

# Return the supported columns among `required_names`, in the fit's rows `row_indices`.
read_stored_columns <- function(data, frame, labels, row_indices, required_names) {
  from_data <- slice_columns(data, find_rows(data, labels[row_indices]), required_names)
  from_frame <- slice_columns(frame, row_indices, required_names)
  # The data have the levels that the fit dropped, but only the frame's rows are surely the fit's.
  is_same <- function(a, b) identical(a, b) || all(as.vector(a) == as.vector(b), na.rm = TRUE)
  shared <- intersect(names(from_data), names(from_frame))
  if (!all(unlist(Map(is_same, from_data[shared], from_frame[shared])))) return(from_frame)
  c(from_data, from_frame[!names(from_frame) %in% names(from_data)])
}

slice_columns <- function(data, row_indices, required_names) {
  if (anyNA(row_indices)) return(list())
  # Of several columns with one name, R uses the first.
  columns <- lapply(.subset(data, match(required_names, names(data), 0)), slice_column, row_indices)
  columns[lengths(columns) > 0]
}

# Return `x[row_indices]` without method dispatch, or NULL if the type of `x` is unsupported.
slice_column <- function(x, row_indices) {
  if (is.double(x) && is.null(attributes(x))) return(x[row_indices])
  if (is.na(get_column_type(x))) return(NULL)
  retained <- attributes(x)[c("class", "levels", "tzone", "units", "labels")]
  `attributes<-`(.subset(x, row_indices), retained[lengths(retained) > 0])
}

find_rows <- function(data, labels) {
  rows <- attr(data, "row.names")
  if (is.integer(rows) && !is.integer(labels)) labels <- strtoi(labels, 10)
  if (.row_names_info(data) < 0) return(replace(labels, labels < 1 | labels > length(rows), NA))
  # Hashing the few labels is faster than hashing every row.
  matches <- which(rows %in% labels)
  matches[match(labels, rows[matches])]
}

get_column_type <- function(x) {
  classes <- attr(x, "class")
  if (isS4(x) || "integer64" %in% classes || prod(attr(x, "dim")[-1]) != 1) return(NA_character_)
  special <- c("ordered", "factor", "Date", "POSIXct", "difftime")
  plain <- switch(typeof(x), double = , integer = "numeric", logical = , character = typeof(x))
  if (is.null(plain)) NA_character_ else c(special[special %in% classes], plain)[1]
}

# Aliasing ----

# Express each aliased column as a linear combination of the others, using the stored QR.
compute_aliasing <- function(fit) {
  qr <- unclass(fit[["qr"]])
  if (!is.matrix(qr[["qr"]]) || !isTRUE(qr[["rank"]] %in% seq_len(ncol(qr[["qr"]]) - 1))) {
    return(NULL)
  }
  retained <- seq_len(qr[["rank"]])
  top <- qr[["qr"]][retained, , drop = FALSE]
  combinations <- backsolve(top[, retained, drop = FALSE], top[, -retained, drop = FALSE])
  combinations[order(qr[["pivot"]][retained]), order(qr[["pivot"]][-retained]), drop = FALSE]
}
