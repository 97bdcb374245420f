# Times the methods of R's sn that compute the same as ours. The argument is a CSV file of rows.
# Each line of output has a method's name and its best microseconds a value, parted by a tab.
suppressMessages(library(sn))
rows <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
x <- rows[1:2000, 1]
levels <- pnorm(x / sd(x))
omega <- 0.3 + 0.7 * diag(3)
slant <- c(2, -1, 0.5)
report <- function(name, count, call) {
  seconds <- function() {
    repeats <- 0
    start <- proc.time()[["elapsed"]]
    while ((spent <- proc.time()[["elapsed"]] - start) < 0.1) {
      call()
      repeats <- repeats + 1
    }
    spent / repeats
  }
  cat(name, "\t", min(replicate(2, seconds())) / count * 1e6, "\n", sep = "")
}
report("skew-normal log_prob", length(rows), function() dmsn(rows, rep(0, 3), omega, slant, log = TRUE))
report("skew-normal sample", length(rows), function() rmsn(nrow(rows), rep(0, 3), omega, slant))
report("skew-normal cdf", 2000, function() psn(x, omega = sqrt(5), alpha = 2))
report("skew-normal icdf", 2000, function() qsn(levels, alpha = 2))
report("skew-normal conditional cdf", 200, function() psn(x[1:200], alpha = 2, tau = 0.5))
report("skew-normal conditional icdf", 50, function() qsn(levels[1:50], alpha = 2, tau = 0.5))
report("skew-normal conditional sample", nrow(rows), function() rsn(nrow(rows), alpha = 2, tau = 0.5))
report("skew-normal joint cdf", 50, function() pmsn(rows[1:50, ], rep(0, 3), omega, slant))
report("skew-t log_prob", length(rows), function() dmst(rows, rep(0, 3), omega, slant, 4.5, log = TRUE))
report("skew-t sample", length(rows), function() rmst(nrow(rows), rep(0, 3), omega, slant, 4.5))
report("skew-t cdf", 2000, function() pst(x, alpha = 2, nu = 4.5))
report("skew-t icdf", 200, function() qst(levels[1:200], alpha = 2, nu = 4.5))
# Its joint cdf takes only a whole number of degrees of freedom.
report("skew-t joint cdf", 50, function() apply(rows[1:50, ], 1, pmst, rep(0, 3), omega, slant, 5))
