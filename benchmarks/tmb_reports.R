# Prints TMB's profile intervals and bias-corrected totals, which tests/laplace/test_intervals.py and
# test_corrected.py hold. Arguments: the data folder, and a folder with a copy of intercepts_tmb.cpp.
given <- commandArgs(TRUE)
data_in <- function(name) read.csv(file.path(normalizePath(given[1]), paste0(name, ".csv.gz")))
cbpp <- data_in("cbpp")
ticks <- data_in("grouseticks")
setwd(given[2])
invisible(capture.output(TMB::compile("intercepts_tmb.cpp", flags = "-O1")))
dyn.load(TMB::dynlib("intercepts_tmb"))

report <- function(y, size, design, groups) {
  labels <- sapply(groups, function(g) as.integer(factor(g)) - 1L)
  counts <- apply(labels, 2, max) + 1L
  data <- list(
    y = y, size = size, design = design, groups = sweep(labels, 2, cumsum(counts) - counts, "+"),
    owner = rep(seq_along(counts) - 1L, counts)
  )
  start <- list(u = numeric(sum(counts)), slopes = numeric(ncol(design)), log_sd = 0 * counts)
  obj <- TMB::MakeADFun(data, start, random = "u", DLL = "intercepts_tmb", silent = TRUE)
  found <- nlminb(obj$par, obj$fn, obj$gr)
  print(summary(TMB::sdreport(obj, bias.correct = TRUE), "report"), digits = 9)
  for (k in seq_along(found$par)) {
    profile <- TMB::tmbprofile(obj, k, ystep = 0.02, trace = FALSE)
    cat(k, sprintf("%.5f", confint(profile)), "\n")
  }
}

report(cbpp$incidence, cbpp$size, model.matrix(~ factor(period), cbpp), list(cbpp$herd))
design <- model.matrix(~ factor(YEAR) + I((HEIGHT - 450) / 100), ticks)
report(ticks$TICKS, numeric(0), design, list(ticks$BROOD, seq_len(nrow(ticks)), ticks$LOCATION))
