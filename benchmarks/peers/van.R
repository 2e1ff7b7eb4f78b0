# The van model in KFAS: Rscript van.R FILE VARIANCE ERROR. It prints JSON, for the draws that give that error.
#
# The first state has a proper prior, so no diffuse constant separates this likelihood from ours. A constant in
# the simulated part would, so the error is the deviation over seeds, and the mean is printed beside it.
suppressMessages(library(KFAS))
arguments <- commandArgs(trailingOnly = TRUE)
deaths <- read.csv(arguments[1])
variance <- as.numeric(arguments[2])
wanted <- as.numeric(arguments[3])

transition <- diag(c(1, rep(0, 11), 1))
transition[2, 2:12] <- -1
transition[cbind(3:12, 2:11)] <- 1
loadings <- array(0, c(1, 13, nrow(deaths)))
loadings[1, 1:2, ] <- 1
loadings[1, 13, ] <- deaths$law
counts <- deaths$van_killed
model <- SSModel(
  counts ~ -1 + SSMcustom(
    Z = loadings, T = transition, R = diag(13)[, 1, drop = FALSE], Q = matrix(variance),
    a1 = matrix(c(2, rep(0, 12))), P1 = diag(13), P1inf = matrix(0, 13, 13)
  ),
  distribution = "poisson"
)

value <- function(scale, draws, antithetics, seed) {
  model$Q[] <- scale^2
  as.numeric(logLik(model, nsim = draws, antithetics = antithetics, seed = seed, check.model = FALSE))
}

measure <- function(antithetics) {
  scale <- sqrt(variance)
  over_seeds <- function(draws, count) sapply(seq_len(count), function(s) value(scale, draws, antithetics, s))
  draws <- max(1, ceiling(32 * (sd(over_seeds(32, 100)) / wanted)^2))
  values <- over_seeds(draws, 20)
  # A value and a central difference are three evaluations.
  seconds <- sapply(1:7, function(seed) {
    system.time(for (step in c(0, 1e-3, -1e-3)) value(scale * (1 + step), draws, antithetics, seed))[["elapsed"]]
  })
  sprintf(
    '{"antithetics": %s, "draws": %d, "mean": %.6f, "error": %.6f, "seconds": %.6f}',
    tolower(antithetics), as.integer(draws), mean(values), sd(values), median(seconds)
  )
}

cat("[", measure(TRUE), ", ", measure(FALSE), "]\n", sep = "")
