# For each CSV file that is named on standard input, prints the seconds that R's sn takes for a
# skew-t with its information, and the log-likelihood. A fit that fails gives NaN.
suppressMessages(library(sn))
input <- file("stdin", "r")
while (length(path <- readLines(input, 1))) {
  y <- as.matrix(read.csv(path, header = FALSE))
  x <- matrix(1, nrow(y))
  loglik <- NaN
  seconds <- system.time(capture.output(try(silent = TRUE, suppressWarnings(suppressMessages({
    fit <- mst.mple(x, y)
    loglik <- fit$logL
    st.infoMv(fit$dp, x, y)
  })))), gcFirst = FALSE)[["elapsed"]]
  cat(seconds, format(loglik, digits = 12), "\n")
  flush(stdout())
}
