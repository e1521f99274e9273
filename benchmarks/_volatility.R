# The R entrants of benchmarks.whole_path. Each prints one line of JSON.
arguments <- commandArgs(trailingOnly = TRUE)
y <- read.csv(file.path(Sys.getenv("SMCJAX_DATA"), "gbp_usd_1981_1985.csv"))$return_pct
y <- y - mean(y)

if (arguments[1] == "fit") {
  TMB::compile(arguments[2], framework = "TMBad")
  dyn.load(TMB::dynlib("_volatility"))
  start <- list(mean = 0, logit = qlogis(0.95), log_scale = log(0.3), h = 0 * y)
  tape <- function() TMB::MakeADFun(list(y = y), start, random = "h", DLL = "_volatility", silent = TRUE)
  fit <- function(model) {
    best <- nlminb(model$par, model$fn, model$gr)
    solve(optimHess(best$par, model$fn, model$gr))
    -best$objective
  }
  maximum <- fit(tape())
  answered <- as.numeric(Sys.time())
  # Taping is its compilation for these data, so it is left out of the compiled time.
  seconds <- median(replicate(9, { model <- tape(); system.time(fit(model))[["elapsed"]] }))
  cat(sprintf('\n{"answered": %.3f, "seconds": %f, "log_likelihood": %f}\n', answered, seconds, maximum))
} else {
  chains <- parallel::detectCores()
  seconds <- system.time(found <- stochvol::svsample(
    y, draws = 20000 / chains, burnin = 1000, priormu = c(0, 10), priorphi = c(20, 1.5), priorsigma = 1,
    keeptime = "last", n_chains = chains, parallel = "multicore", n_cpus = chains, quiet = TRUE
  ))[["elapsed"]]
  answered <- as.numeric(Sys.time())
  draws <- as.matrix(found$para)[, c("mu", "phi", "sigma")]
  write.table(draws, arguments[2], sep = ",", row.names = FALSE, col.names = FALSE)
  cat(sprintf('\n{"answered": %.3f, "seconds": %f, "chains": %d}\n', answered, seconds, chains))
}
