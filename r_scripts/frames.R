# Data frames to and from Python. A column travels as doubles, with its type and any levels.

build_frame <- function(columns, n, row_names) {
  make_handle(structure(
    lapply(columns, build_column),
    class = "data.frame",
    row.names = if (is.null(row_names)) .set_row_names(n) else row_names
  ))
}

build_column <- function(column) {
  values <- column$values
  values[is.na(values)] <- NA
  switch(column$type,
         double = values,
         logical = as.logical(values),
         Date = .Date(values),
         POSIXct = .POSIXct(values, column$zone),
         character = column$levels[values],
         structure(
      as.integer(values),
      levels = column$levels,
      class = unique(c(column$type, "factor"))
    )
  )
}

is_frame <- is.data.frame

find_frames <- function(x) {
  if (is.data.frame(x)) return(list(data = x))
  if (typeof(x) != "list") return(NULL)
  x <- unclass(x)
  names(x) <- make.unique(get_keys(x), "~")
  Filter(is.data.frame, x)
}

list_frame_names <- function(x) as.character(names(find_frames(x)))

encode_frame <- function(x, which) {
  frame <- find_frames(x)[[which]]
  rows <- attr(frame, "row.names")
  plain <- Filter(function(column) is.atomic(column) && length(column) == length(rows), c(frame))
  list(
    rows = rows,
    names = names(plain),
    columns = unname(lapply(plain, encode_column)),
    nested = setdiff(names(frame), names(plain))
  )
}

encode_column <- function(column) {
  type <- c(intersect(class(column), c("ordered", "factor", "Date", "POSIXct")), typeof(column))[1]
  metadata <- attributes(column)[c("tzone", "units", "labels")]
  if ("haven_labelled_spss" %in% class(column)) column <- mask_declared_missing(column)
  if (is.character(column)) column <- factor(unclass(column))
  values <- if ("integer64" %in% class(column)) from_integer64(column) else unclass(column)
  list(type = type, values = as.double(values),
       levels = format_levels(as.character(levels(column))),
       zone = metadata$tzone, units = if (inherits(column, "difftime")) metadata$units,
       labels = names(metadata$labels),
       codes = if (is.atomic(metadata$labels)) as.vector(metadata$labels))
}

# haven keeps SPSS's user-defined missing values in the column, and declares them in attributes.
mask_declared_missing <- function(column) {
  values <- unclass(column)
  range <- attr(column, "na_range")
  values[values %in% attr(column, "na_values")] <- NA
  if (length(range)) values[which(values >= range[1] & values <= range[2])] <- NA
  values
}

# bit64, which data.table::fread uses for large integers, keeps their bits in a double vector.
from_integer64 <- function(column) {
  bytes <- writeBin(as.vector(unclass(column)), raw(), endian = "little")
  words <- readBin(bytes, "integer", length(bytes) / 2, size = 2, signed = FALSE, endian = "little")
  words <- matrix(words, 4)
  words[4, ] <- words[4, ] - 65536 * (words[4, ] >= 32768)
  values <- ((words[4, ] * 65536 + words[3, ]) * 65536 + words[2, ]) * 65536 + words[1, ]
  replace(values, values == -2^63, NA)
}

# Return the named columns, or all for NULL, of a frame from make_data_handles().
encode_stored_columns <- function(source, required_names, with_variables) {
  data <- source$data
  if (is.null(required_names)) required_names <- names(data)
  if (with_variables) required_names <- c(required_names, source$variables)
  columns <- .subset(data, intersect(required_names, names(data)))
  if (!length(columns)) return(NULL)
  encode_frame(structure(columns, class = "data.frame", row.names = attr(data, "row.names")), 1)
}
