# One small table as R and haven save it. From the repository's root:
#
#     Rscript tests/reference/saved.R

library(haven)
at <- function(name) file.path("tests/reference/saved", name)
d <- data.frame(
  id = c("007", "7", "12", NA), y = c(1.5, NA, -0.125, 4), count = c(3L, 0L, NA, 15L),
  seen = as.Date(c("2020-03-31", NA, "2021-01-02", "1999-12-13")),
  town = c("Zürich", "Besançon", "Zürich", "Bern")
)
d$code <- c(1, 2, tagged_na("A"), 1)
attr(d$code, "format.sas") <- "SITEFMT"
write_sas(d, at("table.sas7bdat"))
write_xpt(d, at("table.xpt"), version = 5)

d$code <- labelled_spss(c(1, 2, 9, 1), c(south = 2, north = 1, refused = 9), na_values = 9)
d$dose <- factor(c("mid", "low", NA, "mid"), c("none", "low", "mid"), ordered = TRUE)
d$flag <- c(TRUE, NA, FALSE, TRUE)
d$when <- as.POSIXct("2021-03-28 00:30", "Europe/Berlin") + 3600 * c(0, 2, NA, 5)
d$took <- as.difftime(c(1, 36, NA, 12), units = "hours")
d$scaled <- scale(c(1, 2, 3, 4), scale = FALSE)
d$nested <- list(1, 2:3, "a", NULL)
saveRDS(tibble::as_tibble(d), at("table.rds"))
visits <- d[1:5]
subjects <- data.frame(id = 1:3, row.names = c("a", "b", "c"))
double <- function(x) 2 * x
line <- lm(y ~ 1, visits)
save(visits, double, line, subjects, file = at("tables.RData"), compress = "xz")
saveRDS(1:3, at("vector.rds"))
