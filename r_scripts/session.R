# The wrapper around every call from Python, and helpers that the other scripts see.

# Wrap `value` so that it reaches Python as a handle, not as a copy.
make_handle <- function(value) list2env(list(held = value), parent = emptyenv())

# Signal an error that reaches Python as an InputError, with its message unchanged.
stop_input <- function(...) stop(errorCondition(paste0(...), class = "refusal"))

# Return `dispatch` with `key` as its first argument, for Callback in rbridge/session.py.
bind_key <- function(dispatch, key) {
  force(dispatch)
  force(key)
  function(...) dispatch(key, ...)
}

# Whether `x` is a call to one of these functions, by its bare name.
is_call_to <- function(x, names) is.call(x) && is.name(x[[1]]) && as.character(x[[1]]) %in% names

get_names_or_blank <- function(x) if (is.null(names(x))) character(length(x)) else names(x)

# Return the names of a list, with the index in place of each missing name.
get_keys <- function(x) {
  keys <- get_names_or_blank(x)
  as.character(ifelse(is.na(keys) | keys == "", seq_along(x), keys))
}

# Return factor levels as strings. The NA level from addNA() is "NA", or "<NA>" if that is in use.
format_levels <- function(levels) {
  if (anyNA(levels)) levels[is.na(levels)] <- if ("NA" %in% levels) "<NA>" else "NA"
  levels
}

# Call `f(...)` and return its value, warnings and error as data. Restore the seed and the locale.
call_capturing_conditions <- function(f, ...) {
  seed <- globalenv()[[".Random.seed"]]
  on.exit(restore_seed(seed))
  if (!l10n_info()[["UTF-8"]]) {
    # In other locales, R mangles names that are not ASCII.
    locale <- Sys.getlocale("LC_CTYPE")
    on.exit(Sys.setlocale("LC_CTYPE", locale), add = TRUE)
    set_utf8_locale()
  }
  warnings <- character()
  reply <- tryCatch(
    withCallingHandlers(
      list(value = f(...)),
      warning = function(w) {
        warnings <<- union(warnings, conditionMessage(w))
        invokeRestart("muffleWarning")
      },
      message = function(m) invokeRestart("muffleMessage")
    ),
    refusal = function(e) list(refusal = conditionMessage(e)),
    error = function(e) make_error_reply(conditionMessage(e)),
    interrupt = function(e) list(error = "interrupted")
  )
  if (length(warnings)) reply$warnings <- warnings
  reply
}

# Report an out-of-memory error separately, so that no caller attributes it to corrupt input.
make_error_reply <- function(message) {
  if (!is_out_of_memory(message)) return(list(error = message))
  list(refusal = paste0("R ran out of memory (", message, "). Free some, or use a machine with ",
                        "more. With convert, fewer --jobs need less."))
}

is_out_of_memory <- function(message) {
  strip_sizes <- function(text) gsub("%[0-9.]*[fs]|[0-9.]+|[KMG]b", "", text, useBytes = TRUE)
  strip_sizes(message[1]) %in% strip_sizes(gettext(memory_errors, domain = "R"))
}

# Return `value`, or NULL if evaluating it fails. An out-of-memory error is signalled again.
try_or_null <- function(value) {
  tryCatch(value, error = function(e) if (is_out_of_memory(conditionMessage(e))) stop(e))
}

# R's messages for a lack of memory, which have no condition class and may be translated.
memory_errors <- c(
  paste("cannot allocate vector of size", c("%0.1f Gb", "%0.1f Mb", "%0.f Kb")),
  "cannot allocate memory block of size %0.1f Gb",
  "vector memory limit of %0.1f %s reached, see mem.maxVSize()",
  paste0(c("", "vector ", "cons "), "memory exhausted (limit reached?)")
)

restore_seed <- function(seed) {
  if (!is.null(seed)) {
    assign(".Random.seed", seed, envir = globalenv())
  } else if (!is.null(globalenv()[[".Random.seed"]])) {
    rm(".Random.seed", envir = globalenv())
  }
}

set_utf8_locale <- function() {
  for (locale in c("C.UTF-8", "en_US.UTF-8", "UTF-8")) {
    if (nzchar(suppressWarnings(Sys.setlocale("LC_CTYPE", locale)))) break
  }
}

get_versions <- function() {
  blas <- extSoftVersion()[["BLAS"]]
  list(R = as.character(getRversion()), "R's BLAS" = if (nzchar(blas)) blas else "internal")
}

call_and_pack <- function(f, ...) {
  # Compiling the scripts would take a second, and they are too vectorised to gain from it.
  jit_level <- compiler::enableJIT(0)
  on.exit(compiler::enableJIT(jit_level))
  pack_tree(call_capturing_conditions(f, ...))
}

# Flatten a nested list into three vectors, followed by the values that are not copied. rpy2 takes
# tens of microseconds per object, and several per string. A model with its terms has some sixty
# objects, and converting small models takes a seventh longer if they are passed one by one.
pack_tree <- function(tree) {
  nodes <- flatten_by_level(tree)
  sizes <- lengths(nodes)
  kinds <- vapply(nodes, typeof, "")
  kinds[(kinds == "double" | kinds == "integer") & sizes >= min_shared_length] <- "long"
  text <- vector("list", length(nodes))
  text[kinds == "character"] <- nodes[kinds == "character"]
  text[kinds == "list"] <- lapply(nodes[kinds == "list"], names)
  is_matrix <- vapply(nodes, is.matrix, NA)
  rows <- rep(-1L, length(nodes))
  rows[is_matrix] <- vapply(nodes[is_matrix], nrow, 0L)
  layout <- c(length(nodes), rbind(match(kinds, packed_kinds, 0L), sizes, rows, lengths(text)))
  integers <- c(list(as.integer(layout)), nodes[kinds == "integer" | kinds == "logical"])
  nodes[kinds == "environment"] <- lapply(nodes[kinds == "environment"], `[[`, "held")
  c(
    list(
      unlist(integers, use.names = FALSE),
      as.double(unlist(nodes[kinds == "double"], use.names = FALSE)),
      pack_text(unlist(text, use.names = FALSE))
    ),
    nodes[kinds == "environment" | kinds == "long"]
  )
}

# NumPy gets a view of a vector this long, and a copy of a shorter one.
min_shared_length <- 1e5

# In the order of _NodeKind in rbridge/session.py.
packed_kinds <- c("double", "integer", "logical", "character", "list", "environment", "long")

# Return the nodes of a nested list, breadth first. Classes are dropped, so no method is dispatched.
flatten_by_level <- function(tree) {
  nodes <- list()
  level <- list(tree)
  while (length(level)) {
    has_class <- vapply(level, is.object, NA)
    level[has_class] <- lapply(level[has_class], function(x) {
      if (is.atomic(x) || is.list(x)) unclass(x) else x
    })
    nodes <- c(nodes, level)
    level <- unlist(level[vapply(level, is.list, NA)], recursive = FALSE, use.names = FALSE)
  }
  nodes
}

# Encode strings as NUL-terminated UTF-8. call_capturing_conditions() makes that the native
# encoding.
pack_text <- function(x) {
  x <- as.character(x)
  latin1 <- Encoding(x) == "latin1"
  if (any(latin1)) x[latin1] <- enc2utf8(x[latin1])
  writeBin(x, raw(), useBytes = TRUE)
}
