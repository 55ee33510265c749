# Writes the files beside it: Rscript make.R
trial <- data.frame(
  arm = factor(c("low", "high", NA), c("low", "high", "unused")),
  grade = ordered(c("b", "a", "b"), c("b", "a")),
  cured = c(TRUE, NA, FALSE),
  count = c(1L, NA, 3L),
  down = 3:1,
  x = c(0.5, NA, 2),
  site = c("Z\u00fcrich", NA, "007"),
  digits = as.character(c(1L, NA, 3L)),
  day = as.Date(c("2024-01-15", NA, "9999-12-31")),
  at = as.POSIXct(c("2024-01-15 08:30", NA, NA), tz = "Europe/Zurich"),
  row.names = c("a", "b", "c")
)
trial$z <- scale(c(1, 2, 3))
trial$m <- cbind(u = 1:3, v = 4:6)
trial$sex <- structure(
  c(2, 1, 9), labels = c(male = 1, female = 2, refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
saveRDS(trial, "trial.rds")
saveRDS(trial, "text.rds", ascii = TRUE, version = 2)

tibble <- structure(data.frame(y = c(1, 0)), class = c("tbl_df", "tbl", "data.frame"))
subset <- data.frame(x = 1:3)[2:3, , drop = FALSE]
model <- y ~ x
twice <- function(x) 2 * x
save(tibble, subset, model, twice, file = "several.RData", compress = "xz")
saveRDS(1:3, "vector.rds")
