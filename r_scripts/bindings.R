# Reading a stored environment without forcing a promise or calling an active binding.

# A file stores only a reference to each of these environments, and not its contents.
is_session_environment <- function(env) {
  isNamespace(env) || identical(env, globalenv()) || identical(env, baseenv()) ||
    identical(env, emptyenv()) || any(grepl("^package:", attr(env, "name")))
}

# Return the value of `name`, or NULL if it is absent or active. For an unforced promise, return
# its code in a list of class "unforced_promise".
read_binding <- function(name, env) {
  if (!exists(name, env, inherits = FALSE) || bindingIsActive(name, env)) return(NULL)
  # Unlike get(), substitute() returns a promise's code, whether or not it has been forced.
  substituted <- list(do.call(substitute, list(as.name(name), env)))
  if (!is.language(substituted[[1]])) return(substituted[[1]])
  switch(get_binding_type(name, env),
         missing = NULL,
         unforced = structure(list(code = substituted[[1]]), class = "unforced_promise"),
         value = get(name, env, inherits = FALSE)
  )
}

# Base R has no predicate for promises, so read the binding in its serialized form. A promise is
# written as its environment (the tag), its value and its code. A forced one has no environment,
# or the base environment once it has been read from a file.
get_binding_type <- function(name, env) {
  connection <- rawConnection(raw(), "wb")
  on.exit(close(connection))
  suppressWarnings(save(list = name, file = connection, envir = env, version = 2, ascii = FALSE,
                        eval.promises = FALSE, precheck = FALSE))
  bytes <- rawConnectionValue(connection)
  # The header and the flags of the pairlist and its tag take 31 bytes. The tag's text follows.
  name_length <- readBin(bytes[32:35], "integer", endian = "big")
  # Then come three words of flags, each ending in a type code: the binding's, its tag's if it has
  # one, and the next item's.
  flags <- matrix(as.integer(bytes[35 + name_length + 1:12]), nrow = 4)
  types <- flags[4, ]
  if (types[1] == type_codes$missing_argument) return("missing")
  if (types[1] != type_codes$promise || bitwAnd(flags[3, 1], has_tag_bit) == 0) return("value")
  is_forced <- types[2] == type_codes$base_environment && types[3] != type_codes$unbound_value
  if (is_forced) "value" else "unforced"
}

type_codes <- list(promise = 5, base_environment = 241, missing_argument = 251, unbound_value = 252)
has_tag_bit <- 4L

read_bindings <- function(env, names = ls(envir = env, all.names = TRUE)) {
  sapply(setdiff(names, "..."), read_binding, env, simplify = FALSE)
}
