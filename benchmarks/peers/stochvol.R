# stochvol's posterior for demeaned returns, under the default priors of jaxfilter's volatility models.
# Arguments: the data file, the number of draws, and 1 for leverage. It prints JSON.
suppressMessages(library(stochvol))
given <- commandArgs(trailingOnly = TRUE)
y <- read.csv(given[1])[[2]]
y <- y - mean(y)
priors <- specify_priors(
  mu = sv_normal(log(mean(y^2)), 2), phi = sv_beta(5, 1.5), sigma2 = sv_gamma(0.5, 0.5),
  rho = if (given[3] == "1") sv_beta(4, 4) else sv_constant(0)
)
set.seed(0)
spent <- system.time(
  found <- svsample(y, draws = as.integer(given[2]), priorspec = priors, keeptime = "last", quiet = TRUE)
)
draws <- as.matrix(para(found))
draws <- cbind(draws[, sampled_parameters(found)], beta = exp(draws[, "mu"] / 2))
columns <- vapply(
  setdiff(colnames(draws), "mu"),
  function(name) sprintf('"%s": [%s]', name, paste(signif(draws[, name], 7), collapse = ",")), ""
)
cat(sprintf('{"seconds": %f, "draws": {%s}}\n', spent[[1]] + spent[[2]], paste(columns, collapse = ",")))
