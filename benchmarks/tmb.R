# TMB's fit of one model of mixed_models.py. Arguments: its name, the data folder, the cache folder.
# It prints the value, the seconds for the whole fit with errors, and those for a value and gradient.
given <- commandArgs(TRUE)
name <- given[1]
suppressMessages(library(glmmTMB))
seconds <- function(work) {
  start <- Sys.time()
  force(work)
  as.numeric(Sys.time() - start, units = "secs")
}

if (name == "lattice") {
  setwd(given[3])
  invisible(capture.output(TMB::compile("lattice_tmb.cpp", flags = "-O2")))
  dyn.load(TMB::dynlib("lattice_tmb"))
  y <- scan("lattice.txt", quiet = TRUE)
  fit <- function() {
    start <- list(u = 0 * y, mu = 0, log_tau = 0, log_kappa = 0)
    data <- list(y = y, side = sqrt(length(y)))
    obj <- TMB::MakeADFun(data, start, random = "u", DLL = "lattice_tmb", silent = TRUE)
    found <- nlminb(obj$par, obj$fn, obj$gr)
    list(obj = obj, fit = found, sdr = TMB::sdreport(obj))
  }
} else {
  d <- read.csv(file.path(given[2], paste0(name, ".csv.gz")))
  fit <- switch(name,
    cbpp = function() {
      glmmTMB(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), d, binomial)
    },
    sleepstudy = function() glmmTMB(Reaction ~ Days + (Days | Subject), d),
    grouseticks = function() {
      d$INDEX <- seq_len(nrow(d))
      fixed <- TICKS ~ factor(YEAR) + I((HEIGHT - 450) / 100)
      glmmTMB(update(fixed, ~ . + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)), d, poisson)
    },
    insteval = function() glmmTMB(y ~ service + (1 | s) + (1 | d) + (1 | dept), d)
  )
}

whole <- seconds(found <- fit())
errors <- sqrt(diag(found$sdr$cov.fixed))
each <- sapply(1:10, function(k) {
  theta <- found$fit$par + 0.1 * (-1)^k * errors
  seconds(c(found$obj$fn(theta), found$obj$gr(theta)))
})
cat("\n", sprintf("%.10f", c(found$fit$objective, whole, median(each))), "\n")
