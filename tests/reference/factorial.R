# The unbalanced trial of factorial.csv, and what tables.R and sandwiches.R share.

rows <- read.csv(file.path(folder, "factorial.csv"), stringsAsFactors = TRUE)

named <- function(table) {
  names <- gsub("(arm|sex)([a-z])", "\\1[T.\\2]", rownames(table))
  rownames(table) <- sub("(Intercept)", "Intercept", names, fixed = TRUE)
  as.data.frame(table)
}

write_frozen <- function(name, packages, cases) {
  cases$versions <- sapply(packages, function(own) packageDescription(own)$Version, simplify = FALSE)
  jsonlite::write_json(cases, file.path(folder, name), auto_unbox = TRUE, digits = I(8))
}
