# Writes the files that test_from_r.py reads. From the repository's root: Rscript tests/inputs/r/tables.R
# trial.xls holds the same table, and was written by the Python package xlwt.
trial <- data.frame(
  id = rep(101:103, each = 2),
  dose = c(1.5, NA, -2.25, 1e-7, 0.5, 12),
  note = c("a; b", "c, d; e", '5" pipe', "Zürich", "two\nlines", "f; g"),
  ok = c(TRUE, FALSE, NA, TRUE, TRUE, FALSE)
)
path <- function(name) file.path("tests/inputs/r", name)
write.csv(trial, path("trial.csv"))
write.csv2(trial, path("trial_csv2.csv"))
write.table(trial, path("trial_spaces.txt"), dec = ",")
write.table(trial, path("trial_bars.txt"), sep = "|", dec = ",")
write.table(trial, path("trial_tabs.txt"), sep = "\t", na = "", col.names = NA)
arrow::write_feather(trial, path("trial.feather"))
suppressWarnings(haven::write_sas(trial, path("trial.sas7bdat")))
trial$at <- as.POSIXct("2020-01-01 10:30:00", tz = "UTC")
twice <- function(x) 2 * x
fitted <- lm(dose ~ id, trial)
save(twice, fitted, trial, file = path("trial.RData"))

awkward <- data.frame(day = as.Date(c("2020-01-02", NA, "1969-12-31")))
awkward$m <- matrix(1:6, 3)
awkward$age <- structure(c(30, -8, 40), na_range = c(-9, -1),
                         class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
saveRDS(awkward, path("awkward.rds"))
