"""R formula terms as plain data, evaluated on a data frame without R or code execution."""
